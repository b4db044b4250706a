-- The same ranking, where each vault counts only its worst single day: the earliest, if several are as bad.
--
-- Only the first aggregate takes rows as they come. The two rankings above it are plain SQL on each closed window.

CREATE QUERY worst_day_3d AS
WITH days AS (
  SELECT window_start, window_end, vault_id, date_trunc('day', date) AS day, count(*) AS failures,
         array_agg({model: model, serial_number: serial_number} ORDER BY serial_number) AS disks
  FROM TUMBLE(failed_disks, date, INTERVAL '3' DAY, origin => $first_day)
  GROUP BY window_start, window_end, vault_id, day
), worst_days AS (
  SELECT * FROM days
  QUALIFY row_number() OVER (PARTITION BY window_end, vault_id ORDER BY failures DESC, day) = 1
)
SELECT window_start, window_end,
       row_number() OVER (PARTITION BY window_end ORDER BY failures DESC, vault_id) AS rank, vault_id, failures, disks
FROM worst_days
ORDER BY rank
LIMIT 10;

CREATE QUERY worst_day_all AS
WITH days AS (
  SELECT window_start, window_end, vault_id, date_trunc('day', date) AS day, count(*) AS failures,
         array_agg({model: model, serial_number: serial_number} ORDER BY serial_number) AS disks
  FROM CUMULATE(failed_disks, date, INTERVAL '1' DAY)
  GROUP BY window_start, window_end, vault_id, day
), worst_days AS (
  SELECT * FROM days
  QUALIFY row_number() OVER (PARTITION BY window_end, vault_id ORDER BY failures DESC, day) = 1
)
SELECT window_start, window_end,
       row_number() OVER (PARTITION BY window_end ORDER BY failures DESC, vault_id) AS rank, vault_id, failures, disks
FROM worst_days
ORDER BY rank
LIMIT 10;
