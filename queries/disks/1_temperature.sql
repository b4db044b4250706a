-- The mean and the standard deviation of each vault's temperature.

SET VARIABLE first_vault = 1000;
SET VARIABLE last_vault = 1020;

-- A view has no results of its own. It runs as a part of each query that reads it.
CREATE VIEW temperatures AS
SELECT date, vault_id, s194_temperature_celsius AS celsius
FROM disks
WHERE vault_id BETWEEN $first_vault AND $last_vault AND s194_temperature_celsius IS NOT NULL;

-- TUMBLE gives each row a window_start and a window_end. ORDER BY applies to each window.
CREATE QUERY temperature_1d AS
SELECT window_start, window_end, vault_id,
       count(*) AS count, avg(celsius) AS mean_s194, welford_stddev(celsius) AS stddev_s194
FROM TUMBLE(temperatures, date, INTERVAL '1' DAY)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;

-- Without an origin, windows are counted from 1970.
CREATE QUERY temperature_3d AS
SELECT window_start, window_end, vault_id,
       count(*) AS count, avg(celsius) AS mean_s194, welford_stddev(celsius) AS stddev_s194
FROM TUMBLE(temperatures, date, INTERVAL '3' DAY, origin => $first_day)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;

-- CUMULATE without a size never starts over: after each day, it reports all days so far.
CREATE QUERY temperature_all AS
SELECT window_start, window_end, vault_id,
       count(*) AS count, avg(celsius) AS mean_s194, welford_stddev(celsius) AS stddev_s194
FROM CUMULATE(temperatures, date, INTERVAL '1' DAY)
GROUP BY window_start, window_end, vault_id
ORDER BY vault_id;
