SELECT date_trunc('hour', ts) AS window_start, k, count(*) AS n, avg(x) AS mean
FROM events
GROUP BY ALL
HAVING count(*) >= 12
