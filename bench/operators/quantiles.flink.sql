-- Flink has no sketch for quantiles, so it computes them exactly, both from one state.
CREATE QUERY quantiles AS
SELECT window_start, page, p[1] AS p50, p[2] AS p99, spread
FROM (
  SELECT window_start, page, PERCENTILE(x, ARRAY[0.5, 0.99]) AS p, STDDEV_SAMP(x) AS spread
  FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '1' HOUR))
  GROUP BY window_start, window_end, page
);
