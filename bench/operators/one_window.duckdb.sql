SELECT date_trunc('day', ts)::TIMESTAMP AS window_start, k, count(*) AS n, avg(x) AS mean
FROM events
GROUP BY ALL
HAVING count(*) >= 6
