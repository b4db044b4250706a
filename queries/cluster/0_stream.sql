-- The task events of Google's cluster trace. Its files have no header, so the columns are read by position.
CREATE STREAM tasks (
  ts                TIMESTAMP,
  missing_info      INT,
  job_id            BIGINT,
  task_index        INT,
  machine_id        BIGINT,
  event_type        INT,  -- 0 submit, 1 schedule, 2 evict, 3 fail, 4 finish, 5 kill, 6 lost, 7 and 8 update
  username          TEXT,
  scheduling_class  INT,
  priority          INT,
  cpu               DOUBLE,
  memory            DOUBLE,
  disk              DOUBLE,
  different_machine BOOLEAN,
  -- Many events share a time. Among those, the order of arrival counts.
  WATERMARK FOR ts AS ts
) WITH (epoch_unit = 'us');
