SELECT date_trunc('hour', ts) AS window_start, page,
       approx_quantile(x, 0.5) AS p50, approx_quantile(x, 0.99) AS p99, stddev_samp(x) AS spread
FROM events
GROUP BY ALL
