-- Every kind of operator state, and every aggregate.
CREATE STREAM e (ts TIMESTAMP, k TEXT, v BIGINT, x AS v / 2.0, d AS v::DECIMAL(9, 2), WATERMARK FOR ts AS ts - INTERVAL '2' SECOND) WITH (epoch_unit = 's');
CREATE STREAM f (ts TIMESTAMP, k TEXT, WATERMARK FOR ts AS ts) WITH (epoch_unit = 's');
CREATE TABLE names (k TEXT, name TEXT) WITH (connector = 'file', path = 'names.csv');
CREATE VIEW tens AS SELECT * FROM TUMBLE(e, ts, INTERVAL '10' SECOND);

CREATE QUERY aggregates AS
SELECT k, count(*), count(DISTINCT v), sum(v), sum(x), sum(d), avg(v), avg(d), min(v), max(x), min(k),
       max(ts), median(v), bit_and(v), bit_or(v), bit_xor(v), bool_and(v > 1), bool_or(v > 1), first_value(v),
       last_value(v ORDER BY ts), nth_value(v, 2), array_agg(v ORDER BY v), array_agg(DISTINCT v), string_agg(k, '-'),
       round(stddev(v), 6), round(stddev_pop(v), 6), round(var(v), 6), round(var_pop(v), 6), round(corr(v, x * x), 6),
       round(covar(v, x), 6), round(covar_pop(v, x), 6), round(regr_slope(v, x), 6), approx_distinct(v), approx_median(x),
       approx_percentile_cont(x, 0.5), percentile_cont(0.5) WITHIN GROUP (ORDER BY x), round(welford_stddev(v), 6),
       round(welford_stddev_pop(v), 6), tdigest_quantile(v, 0.5), top_failures(v, k, k)
FROM CUMULATE(e, ts, INTERVAL '10' SECOND) GROUP BY window_end, k;

CREATE QUERY tumbling AS SELECT window_end, k, sum(v) FROM tens GROUP BY window_end, ROLLUP (k);
CREATE QUERY hopping AS SELECT window_time, count(*) AS n FROM HOP(e, ts, INTERVAL '3' SECOND, INTERVAL '10' SECOND) GROUP BY window_time;
CREATE QUERY sessions AS
SELECT window_start, k, sum(v) FROM SESSION(e, ts, INTERVAL '5' SECOND, partition_by => (k)) GROUP BY window_start, k;
CREATE QUERY top AS SELECT window_end, v FROM tens ORDER BY v DESC LIMIT 2;
CREATE QUERY window_join AS
SELECT a.v, b.ts FROM tens AS a JOIN TUMBLE(f, ts, INTERVAL '10' SECOND) AS b USING (window_start, window_end, k);
CREATE QUERY frames AS
SELECT ts, sum(v) OVER keyed, lag(v) OVER keyed, avg(v) OVER (ORDER BY ts RANGE INTERVAL '6' SECOND PRECEDING)
FROM e WINDOW keyed AS (PARTITION BY k ORDER BY ts);
CREATE QUERY rises AS SELECT * FROM e MATCH_RECOGNIZE (
  PARTITION BY k ORDER BY ts MEASURES MATCH_ROWTIME() AS at, sum(v) AS total PATTERN (a b+) DEFINE b AS v > PREV(v));
CREATE QUERY pairs AS SELECT e.v, f.ts FROM e FULL JOIN f ON e.k = f.k AND f.ts BETWEEN e.ts AND e.ts + INTERVAL '9' SECOND;
CREATE QUERY named AS SELECT name FROM e JOIN names USING (k);
CREATE QUERY chained AS SELECT sum(n) OVER (ORDER BY window_time) FROM hopping;

INSERT INTO e VALUES (1, 'a', 1), (2, 'b', 5), (4, 'a', 2), (8, 'b', 3), (11, 'a', 3), (13, 'b', 7), (14, 'a', 4);
INSERT INTO f VALUES (3, 'a'), (9, 'b');
SHOW QUERIES;
