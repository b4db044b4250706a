"""The input of the operators' benchmark, DuckDB's batch answers, and the comparison of results.

duckdb_operators.py write FILE ROWS KEYS        makes three hours of events, as Parquet or CSV by the name's ending
duckdb_operators.py run QUERY FILE              prints the seconds of the query
duckdb_operators.py check WEIRS QUERY FILE      compares Weir's results with DuckDB's, and prints the number of rows
duckdb_operators.py flink:QUERY WEIRS FLINKS    does the same with Flink's
"""

import math
import sys
import time
from pathlib import Path
from typing import Any

import duckdb

QUERIES = Path(__file__).resolve().parent / "operators"
EVENTS = """
SELECT TIMESTAMP '2024-01-01' + to_milliseconds(i * 10800000 // {rows}) AS ts,
       'user-' || hash(i, 1) % {keys} AS k,
       (hash(i::VARCHAR) % 1000)::INT AS page,
       hash(i * 7 + 3) % 1000000007 / 1000000007 AS x
FROM range({rows}) AS t (i)
"""
# The values lie evenly from 0 to 1, so a sketch's error in rank is one in value. Each engine may have 1%, and the
# engines interpolate differently between the values of a small group.
QUANTILE_ERROR = 0.02

Rows = list[tuple[Any, ...]]


def answer(query: str, file: str) -> Rows:
    database = duckdb.connect()
    database.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
    database.read_parquet(file).create_view("events")
    return database.sql((QUERIES / f"{query}.duckdb.sql").read_text()).fetchall()


def compare(query: str, weirs: duckdb.DuckDBPyRelation, others: Rows) -> None:
    def is_same(column: str, ours: object, theirs: object) -> bool:
        if isinstance(ours, float) and isinstance(theirs, float):
            return math.isclose(ours, theirs, abs_tol=QUANTILE_ERROR if column in ("p50", "p99") else 1e-9)
        return ours == theirs

    rows = sorted(weirs.fetchall())
    if not rows or len(rows) != len(others):
        sys.exit(f"{query}: Weir has {len(rows)} rows, and its peer {len(others)}")
    for ours, theirs in zip(rows, sorted(others), strict=True):
        if not all(map(is_same, weirs.columns, ours, theirs)):
            sys.exit(f"{query}: Weir has the row {ours}, and its peer {theirs}")
    print(len(rows))


def main() -> None:
    match sys.argv[1:]:
        case ["write", file, rows, keys]:
            duckdb.execute(f"SET enable_progress_bar = false; COPY ({EVENTS.format(rows=rows, keys=keys)}) TO '{file}'")
        case ["run", query, file]:
            began = time.perf_counter()
            answer(query, file)
            print(time.perf_counter() - began)
        case ["check", weirs, query, file]:
            compare(query, duckdb.read_csv(f"{weirs}/{query}.csv"), answer(query, file))
        case [peer, weirs, flinks] if peer.startswith("flink:"):
            query = peer.removeprefix("flink:")
            ours = duckdb.read_csv(f"{weirs}/{query}.csv")
            columns = {name: str(kind) for name, kind in zip(ours.columns, ours.types, strict=True)}
            theirs = f"""FROM read_csv('{flinks}/{query}/part-*', quote = '"', header = false, columns = {columns})"""
            compare(query, ours, duckdb.execute(theirs).fetchall())
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
