-- Visits a day to each cell of the western sea, by class of ship, over the last week and the last four.

CREATE VIEW western_classes AS
SELECT timestamp, cell, visit,
       CASE WHEN shiptype = 35 THEN 'military'
            WHEN shiptype BETWEEN 60 AND 69 THEN 'passenger'
            WHEN shiptype BETWEEN 70 AND 79 THEN 'cargo'
            ELSE 'other' END AS class
FROM positions
WHERE sea = 'west';

CREATE QUERY ships_per_cell_7d AS
SELECT window_start, window_end, cell,
       count(DISTINCT visit) FILTER (WHERE class = 'military') / 7.0 AS military,
       count(DISTINCT visit) FILTER (WHERE class = 'passenger') / 7.0 AS passenger,
       count(DISTINCT visit) FILTER (WHERE class = 'cargo') / 7.0 AS cargo,
       count(DISTINCT visit) FILTER (WHERE class = 'other') / 7.0 AS other
FROM HOP(western_classes, timestamp, INTERVAL '1' DAY, INTERVAL '7' DAY)
GROUP BY window_start, window_end, cell
ORDER BY cell;

CREATE QUERY ships_per_cell_28d AS
SELECT window_start, window_end, cell,
       count(DISTINCT visit) FILTER (WHERE class = 'military') / 28.0 AS military,
       count(DISTINCT visit) FILTER (WHERE class = 'passenger') / 28.0 AS passenger,
       count(DISTINCT visit) FILTER (WHERE class = 'cargo') / 28.0 AS cargo,
       count(DISTINCT visit) FILTER (WHERE class = 'other') / 28.0 AS other
FROM HOP(western_classes, timestamp, INTERVAL '1' DAY, INTERVAL '28' DAY)
GROUP BY window_start, window_end, cell
ORDER BY cell;
