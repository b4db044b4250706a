WITH marked AS (
  SELECT ts, k, coalesce(ts - lag(ts) OVER (PARTITION BY k ORDER BY ts) > INTERVAL 10 MINUTE, true) AS begins FROM events
), numbered AS (
  SELECT ts, k, sum(begins::INT) OVER (PARTITION BY k ORDER BY ts) AS session FROM marked
)
SELECT min(ts) AS window_start, max(ts) + INTERVAL 10 MINUTE AS window_end, k, count(*) AS n
FROM numbered
GROUP BY k, session
HAVING count(*) >= 9
