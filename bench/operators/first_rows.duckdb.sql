SELECT ts, k, x
FROM (SELECT ts, k, x, row_number() OVER (PARTITION BY k ORDER BY ts) AS place FROM events)
WHERE place = 1 AND x > 0.999
