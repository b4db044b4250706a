CREATE QUERY by_key AS
SELECT window_start, k, count(*) AS n, avg(x) AS mean
FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '1' HOUR))
GROUP BY window_start, window_end, k
HAVING count(*) >= 12;
