CREATE QUERY sessions AS
SELECT window_start, window_end, k, count(*) AS n
FROM TABLE(SESSION(TABLE events PARTITION BY k, DESCRIPTOR(ts), INTERVAL '10' MINUTE))
GROUP BY window_start, window_end, k
HAVING count(*) >= 9;
