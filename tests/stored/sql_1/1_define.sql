-- Definitions whose types or state differ between SQL versions 1 and 2.
CREATE STREAM e (
  ts TIMESTAMP, k TEXT, price DECIMAL(10, 2), x DOUBLE, day DATE, seen TIMESTAMPTZ,
  gross AS price * 1.5,
  WATERMARK FOR ts AS ts - INTERVAL '2' SECOND
) WITH (epoch_unit = 's', partitions = 2);

CREATE VIEW priced AS SELECT ts, k, x, price * 1.25 AS taxed, price / 4 AS quarter FROM e;

CREATE QUERY plain AS
SELECT gross, price * 1.25 AS taxed, 1 / price AS inverse, coalesce(price, 0.5) AS known, to_timestamp(x) AS at,
       date_trunc('month', day) AS month, day + INTERVAL '24' HOUR AS next, 100000000000000000000 AS big
FROM e;

CREATE QUERY tumbling AS
SELECT window_end, sum(taxed) AS taxed, avg(quarter) AS mean, median(quarter) AS middle,
       array_agg(k ORDER BY -x) AS keys, first_value(k ORDER BY x) AS first
FROM TUMBLE(priced, ts, INTERVAL '10' SECOND) GROUP BY window_end;

CREATE QUERY sessions AS
SELECT window_start, window_end, price FROM SESSION(e, ts, INTERVAL '5' SECOND) WHERE k = 'a';

CREATE QUERY frames AS SELECT ts, avg(price) OVER (ORDER BY ts ROWS 1 PRECEDING) AS mean FROM e;

CREATE QUERY pairs AS
SELECT a.ts, b.k FROM e AS a JOIN e AS b ON a.day = b.seen AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '3' SECOND;
