-- The quartiles of the power-on hours of each vault's disks.

CREATE VIEW disk_ages AS
SELECT date, vault_id, serial_number, s9_power_on_hours AS hours
FROM disks
WHERE vault_id BETWEEN 1090 AND 1120 AND s9_power_on_hours IS NOT NULL;

-- The inner aggregate keeps each disk's last reading in the window, so that the outer one counts the disk once.
CREATE QUERY power_on_hours_1d AS
SELECT window_start, window_end, vault_id, min(hours) AS min, tdigest_quantile(hours, 0.25) AS p25,
       tdigest_quantile(hours, 0.5) AS p50, tdigest_quantile(hours, 0.75) AS p75, max(hours) AS max, count(*) AS count
FROM (
  SELECT window_start, window_end, vault_id, last_value(hours ORDER BY date) AS hours
  FROM TUMBLE(disk_ages, date, INTERVAL '1' DAY)
  GROUP BY window_start, window_end, vault_id, serial_number
)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;

CREATE QUERY power_on_hours_3d AS
SELECT window_start, window_end, vault_id, min(hours) AS min, tdigest_quantile(hours, 0.25) AS p25,
       tdigest_quantile(hours, 0.5) AS p50, tdigest_quantile(hours, 0.75) AS p75, max(hours) AS max, count(*) AS count
FROM (
  SELECT window_start, window_end, vault_id, last_value(hours ORDER BY date) AS hours
  FROM TUMBLE(disk_ages, date, INTERVAL '3' DAY, origin => $first_day)
  GROUP BY window_start, window_end, vault_id, serial_number
)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;

CREATE QUERY power_on_hours_all AS
SELECT window_start, window_end, vault_id, min(hours) AS min, tdigest_quantile(hours, 0.25) AS p25,
       tdigest_quantile(hours, 0.5) AS p50, tdigest_quantile(hours, 0.75) AS p75, max(hours) AS max, count(*) AS count
FROM (
  SELECT window_start, window_end, vault_id, last_value(hours ORDER BY date) AS hours
  FROM CUMULATE(disk_ages, date, INTERVAL '1' DAY)
  GROUP BY window_start, window_end, vault_id, serial_number
)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;
