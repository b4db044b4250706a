CREATE OR REPLACE QUERY named AS SELECT name, v FROM e JOIN names USING (k);
INSERT INTO e VALUES (15, 'a', 6), (5, 'a', 9), (17, 'b', 8);
-- These leave amended streams, queries with an earlier revision, and a pause.
ALTER STREAM f ADD COLUMN note TEXT;
ALTER STREAM f DROP COLUMN note;
ALTER STREAM e SET (retention = '1000 days');
ALTER QUERY tumbling AS SELECT window_end, k, sum(v) FROM tens WHERE v <> 4 GROUP BY window_end, ROLLUP (k);
ALTER QUERY named AS SELECT name, v + 1 AS v FROM e JOIN names USING (k);
PAUSE QUERY top;
SHOW QUERIES;
