CREATE QUERY distinct_keys AS
SELECT window_start, page, count(DISTINCT k) AS n
FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '1' HOUR))
GROUP BY window_start, window_end, page;
