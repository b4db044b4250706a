-- Three types of event in a row, within a short time. By default: a task is submitted, scheduled and killed.

SET VARIABLE e1 = 0;
SET VARIABLE e2 = 1;
SET VARIABLE e3 = 5;
SET VARIABLE max_span = INTERVAL '30' SECOND;

-- The rows of a pattern follow each other, so the filter decides which events may come between them.
CREATE QUERY rule_alerts AS
SELECT *
FROM (SELECT * FROM tasks WHERE event_type IN ($e1, $e2, $e3))
MATCH_RECOGNIZE (
  PARTITION BY job_id, task_index
  ORDER BY ts
  MEASURES a.ts AS first_at, b.ts AS second_at, c.ts AS third_at
  AFTER MATCH SKIP TO NEXT ROW
  PATTERN (a b c) WITHIN $max_span
  DEFINE a AS event_type = $e1, b AS event_type = $e2, c AS event_type = $e3
);
