-- The three cells with most visits, in each sea and each half of the day.

CREATE QUERY busiest_cells_7d AS
SELECT window_start, window_end, sea, half_day,
       row_number() OVER (PARTITION BY window_end, sea, half_day ORDER BY ships DESC, cell) AS rank, cell, ships
FROM (
  SELECT window_start, window_end, sea, cell, count(DISTINCT visit) AS ships,
         CASE WHEN hour(timestamp) < 12 THEN 'am' ELSE 'pm' END AS half_day
  FROM HOP(positions, timestamp, INTERVAL '1' DAY, INTERVAL '7' DAY)
  GROUP BY window_start, window_end, sea, half_day, cell
)
QUALIFY rank <= 3
ORDER BY sea, half_day, rank;

CREATE QUERY busiest_cells_28d AS
SELECT window_start, window_end, sea, half_day,
       row_number() OVER (PARTITION BY window_end, sea, half_day ORDER BY ships DESC, cell) AS rank, cell, ships
FROM (
  SELECT window_start, window_end, sea, cell, count(DISTINCT visit) AS ships,
         CASE WHEN hour(timestamp) < 12 THEN 'am' ELSE 'pm' END AS half_day
  FROM HOP(positions, timestamp, INTERVAL '1' DAY, INTERVAL '28' DAY)
  GROUP BY window_start, window_end, sea, half_day, cell
)
QUALIFY rank <= 3
ORDER BY sea, half_day, rank;
