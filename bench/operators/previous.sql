CREATE QUERY previous AS
SELECT ts, k, x, earlier
FROM (SELECT ts, k, x, lag(x) OVER (PARTITION BY k ORDER BY ts) AS earlier FROM events)
WHERE x - earlier > 0.98;
