-- A task waits for a machine longer, or less long, than any of its priority has before.

SET VARIABLE training_end = TIMESTAMP '1970-01-01 04:00:00';
SET VARIABLE trailing_period = INTERVAL '1' HOUR;

-- MATCH_ROWTIME() gives a match an event time of its own.
CREATE VIEW delays AS
SELECT job_id, task_index, priority, scheduled_at, delay_ms
FROM (SELECT * FROM tasks WHERE event_type IN (0, 1))
MATCH_RECOGNIZE (
  PARTITION BY job_id, task_index
  ORDER BY ts
  MEASURES schedule.priority AS priority, MATCH_ROWTIME() AS scheduled_at,
           timestampdiff(MICROSECOND, submit.ts, schedule.ts) / 1000.0 AS delay_ms
  AFTER MATCH SKIP PAST LAST ROW
  PATTERN (submit schedule)
  DEFINE submit AS event_type = 0, schedule AS event_type = 1
);

-- The bounds are learned once. A frame without a start keeps two numbers for each priority, not its rows.
CREATE QUERY delay_alerts AS
SELECT * FROM delays
WINDOW so_far AS (PARTITION BY priority ORDER BY scheduled_at)
QUALIFY scheduled_at >= $training_end
    AND delay_ms NOT BETWEEN min(delay_ms) FILTER (WHERE scheduled_at < $training_end) OVER so_far
                         AND max(delay_ms) FILTER (WHERE scheduled_at < $training_end) OVER so_far;

-- The bounds are learned again for each task, from the period just before it.
CREATE QUERY trailing_delay_alerts AS
SELECT * FROM delays
WINDOW lately AS (
  PARTITION BY priority ORDER BY scheduled_at
  RANGE BETWEEN $trailing_period PRECEDING AND INTERVAL '1 microsecond' PRECEDING
)
QUALIFY scheduled_at >= $training_end AND delay_ms NOT BETWEEN min(delay_ms) OVER lately AND max(delay_ms) OVER lately;
