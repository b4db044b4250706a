-- A machine's mean CPU request leaves its own moving average.

SET VARIABLE length = INTERVAL '5' MINUTE;
SET VARIABLE slide = INTERVAL '1' MINUTE;
SET VARIABLE windows = 3;
SET VARIABLE threshold = 1.1;

CREATE VIEW machine_cpu AS
SELECT window_end, window_time, machine_id, avg(cpu) AS cpu
FROM HOP(tasks, ts, $slide, $length)
WHERE event_type = 1 AND cpu > 0
GROUP BY window_end, window_time, machine_id;

-- window_time is the event time of a window's results, so OVER can look back over earlier windows.
CREATE QUERY cpu_alerts AS
SELECT machine_id, window_end, cpu, moving_avg
FROM (
  SELECT *, avg(cpu) OVER recent AS moving_avg, count(*) OVER recent AS windows
  FROM machine_cpu
  WINDOW recent AS (PARTITION BY machine_id ORDER BY window_time RANGE $slide * ($windows - 1) PRECEDING)
)
-- An empty window has no row, so a full count means that none was empty.
WHERE windows = $windows AND 2 * abs(cpu - moving_avg) / (cpu + moving_avg) > $threshold;
