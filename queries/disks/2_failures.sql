-- The ten vaults with most failures, each with the disks that failed.

CREATE VIEW failed_disks AS
SELECT date, vault_id, model, serial_number FROM disks WHERE failure = 1 AND vault_id IS NOT NULL;

-- top_failures gives one list for the window, and unnest makes a row of each of its items.
CREATE QUERY failures_1d AS
SELECT window_start, window_end, vault.rank, vault.vault_id, vault.failures, vault.disks
FROM (
  SELECT window_start, window_end, unnest(top_failures(vault_id, model, serial_number)) AS vault
  FROM TUMBLE(failed_disks, date, INTERVAL '1' DAY)
  GROUP BY window_start, window_end
);

CREATE QUERY failures_3d AS
SELECT window_start, window_end, vault.rank, vault.vault_id, vault.failures, vault.disks
FROM (
  SELECT window_start, window_end, unnest(top_failures(vault_id, model, serial_number)) AS vault
  FROM TUMBLE(failed_disks, date, INTERVAL '3' DAY, origin => $first_day)
  GROUP BY window_start, window_end
);

CREATE QUERY failures_all AS
SELECT window_start, window_end, vault.rank, vault.vault_id, vault.failures, vault.disks
FROM (
  SELECT window_start, window_end, unnest(top_failures(vault_id, model, serial_number)) AS vault
  FROM CUMULATE(failed_disks, date, INTERVAL '1' DAY)
  GROUP BY window_start, window_end
);
