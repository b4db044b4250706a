"""The three alerts of the cluster pack in DuckDB, with their default variables: one scan, then three queries.

duckdb_cluster.py run FILE...            prints the seconds that the SQL took, without Python's start
duckdb_cluster.py check RESULTS FILE...  compares its answers with Weir's results in that folder
"""

import sys
import time
from pathlib import Path

import duckdb

# The table keeps the order of the files, so `rowid` is the order of arrival.
SCAN = """
CREATE TEMPORARY TABLE events AS
SELECT ts, job_id, task_index, machine_id, type, priority, cpu
FROM read_csv($files, header = false, auto_detect = false, columns = {
    'ts': 'BIGINT', 'missing': 'INTEGER', 'job_id': 'BIGINT', 'task_index': 'INTEGER', 'machine_id': 'BIGINT',
    'type': 'INTEGER', 'user': 'VARCHAR', 'class': 'INTEGER', 'priority': 'INTEGER', 'cpu': 'DOUBLE',
    'memory': 'DOUBLE', 'disk': 'DOUBLE', 'different': 'BOOLEAN'})
WHERE type IN (0, 1, 5)
"""

QUERIES = {
    "rule_alerts": """
        SELECT job_id, task_index, make_timestamp(ts) AS first_at, make_timestamp(lead(ts) OVER task) AS second_at,
               make_timestamp(lead(ts, 2) OVER task) AS third_at
        FROM events
        WINDOW task AS (PARTITION BY job_id, task_index ORDER BY rowid)
        QUALIFY type = 0 AND lead(type) OVER task = 1 AND lead(type, 2) OVER task = 5
            AND lead(ts, 2) OVER task - ts < 30_000_000""",
    "cpu_alerts": """
        WITH minutes AS (
            SELECT machine_id, ts // 60_000_000 AS minute, sum(cpu) AS total, count(*) AS n
            FROM events WHERE type = 1 AND cpu > 0 GROUP BY ALL),
        windows AS (
            SELECT machine_id, minute + ahead AS last, sum(total) / sum(n) AS cpu
            FROM minutes, range(1, 6) AS t(ahead) GROUP BY ALL)
        SELECT machine_id, make_timestamp(last * 60_000_000) AS window_end, cpu, avg(cpu) OVER recent AS moving_avg
        FROM windows
        WINDOW recent AS (PARTITION BY machine_id ORDER BY last RANGE 2 PRECEDING)
        QUALIFY count(*) OVER recent = 3 AND 2 * abs(cpu - moving_avg) / (cpu + moving_avg) > 1.1""",
    "delay_alerts": """
        WITH delays AS MATERIALIZED (
            SELECT job_id, task_index, priority, ts, (ts - lag(ts) OVER task) / 1000 AS delay_ms
            FROM events WHERE type IN (0, 1)
            WINDOW task AS (PARTITION BY job_id, task_index ORDER BY rowid)
            QUALIFY type = 1 AND lag(type) OVER task = 0),
        bounds AS (SELECT priority, min(delay_ms) AS low, max(delay_ms) AS high
                   FROM delays WHERE ts < 14_400_000_000 GROUP BY ALL)
        SELECT job_id, task_index, priority, make_timestamp(ts) AS scheduled_at, delay_ms
        FROM delays JOIN bounds USING (priority)
        WHERE ts >= 14_400_000_000 AND delay_ms NOT BETWEEN low AND high""",
}


def answer(files: list[str]) -> duckdb.DuckDBPyConnection:
    """Leaves each answer in a table that is named like Weir's query."""
    database = duckdb.connect()
    database.execute("SET enable_progress_bar = false")
    database.execute(SCAN, {"files": files})
    database.execute("SET preserve_insertion_order = false")
    for name, query in QUERIES.items():
        database.execute(f"CREATE TEMPORARY TABLE {name} AS {query}")
    return database


def check(database: duckdb.DuckDBPyConnection, results: Path) -> int:
    """Returns the number of rows that agree. Any that does not ends the program."""
    agreed = 0
    for name in QUERIES:
        database.execute(f"CREATE OR REPLACE TEMPORARY TABLE weirs AS FROM {name} LIMIT 0")
        database.execute("INSERT INTO weirs FROM read_csv($file, header = true)", {"file": f"{results / name}.csv"})
        ours, theirs = (database.sql(f"FROM {table} ORDER BY ALL").fetchall() for table in ("weirs", name))
        if len(ours) != len(theirs):
            sys.exit(f"{name}: Weir has {len(ours)} rows, and DuckDB {len(theirs)}")
        for our_row, their_row in zip(ours, theirs, strict=True):
            if not all(
                a == b or isinstance(a, float) and abs(a - b) < 1e-9 for a, b in zip(our_row, their_row, strict=True)
            ):
                sys.exit(f"{name}: Weir has {our_row}, and DuckDB {their_row}")
        agreed += len(ours)
    return agreed


def main() -> None:
    if sys.argv[1] == "check":
        print(check(answer(sys.argv[3:]), Path(sys.argv[2])))
        return
    began = time.perf_counter()
    database = answer(sys.argv[2:])
    print(time.perf_counter() - began)
    database.close()


if __name__ == "__main__":
    main()
