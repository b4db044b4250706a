-- The five trips that have come furthest, in degrees, from where they began.

-- A trip outlasts any window, so OVER remembers its first position. The rows keep their event time.
CREATE VIEW progress AS
SELECT timestamp, trip_id,
       sqrt(power(lon - first_value(lon) OVER trip, 2) + power(lat - first_value(lat) OVER trip, 2)) AS distance
FROM positions
WINDOW trip AS (PARTITION BY trip_id ORDER BY timestamp);

CREATE QUERY longest_trips_1h AS
SELECT window_start, window_end,
       row_number() OVER (PARTITION BY window_end ORDER BY distance DESC, trip_id) AS rank, trip_id, distance
FROM (
  SELECT window_start, window_end, trip_id, last_value(distance ORDER BY timestamp) AS distance
  FROM HOP(progress, timestamp, INTERVAL '1' HOUR, INTERVAL '1' HOUR, offset => INTERVAL '15' MINUTE)
  GROUP BY window_start, window_end, trip_id
)
ORDER BY rank
LIMIT 5;

CREATE QUERY longest_trips_2h AS
SELECT window_start, window_end,
       row_number() OVER (PARTITION BY window_end ORDER BY distance DESC, trip_id) AS rank, trip_id, distance
FROM (
  SELECT window_start, window_end, trip_id, last_value(distance ORDER BY timestamp) AS distance
  FROM HOP(progress, timestamp, INTERVAL '1' HOUR, INTERVAL '2' HOUR, offset => INTERVAL '15' MINUTE)
  GROUP BY window_start, window_end, trip_id
)
ORDER BY rank
LIMIT 5;
