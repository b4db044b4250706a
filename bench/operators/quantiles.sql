CREATE QUERY quantiles AS
SELECT window_start, page, tdigest_quantile(x, 0.5) AS p50, tdigest_quantile(x, 0.99) AS p99, welford_stddev(x) AS spread
FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '1' HOUR))
GROUP BY window_start, window_end, page;
