SELECT date_trunc('hour', ts) AS window_start, page, count(DISTINCT k) AS n
FROM events
GROUP BY ALL
