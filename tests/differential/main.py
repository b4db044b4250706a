"""Compares Weir with PostgreSQL and DuckDB on random expressions and windowed queries."""

import argparse
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from cases import Case
from expressions import expression_cases
from manual import check_manual
from oracles import DuckDb, Oracle, start_postgres
from report import Report
from subject import start_weir
from tables import Table, edge_table, event_tables
from verdict import Results

from queries import query_cases


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=".ci/differential", description=__doc__)
    parser.add_argument("weir", type=Path, help="the binary to test")
    parser.add_argument("--seed", type=int, default=os.environ.get("WEIR_SEED", "1"), help="the first seed")
    parser.add_argument("--seeds", type=int, default=os.environ.get("WEIR_SEEDS", "3"), help="how many seeds to try")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the cases whose kind or SQL has this text")
    return parser.parse_args()


def generate(seed: int, only: str) -> tuple[list[Table], list[Case]]:
    random = Random(seed)
    tables = [edge_table(random), *event_tables(random)]
    cases = [*expression_cases(random), *query_cases(random)]
    return tables, with_operands([case for case in cases if only in case.kind or only in case.query.weir])


def with_operands(cases: list[Case]) -> list[Case]:
    return list(dict.fromkeys(found for case in cases for found in (*with_operands(list(case.operands)), case)))


def run(binary: Path, postgres: Oracle, duckdb: Oracle, tables: list[Table], cases: list[Case]) -> Results:
    with ThreadPoolExecutor() as threads, start_weir(binary) as weir:
        of_postgres = threads.submit(postgres.run, tables, cases)
        of_duckdb = threads.submit(duckdb.run, tables, cases)
        return Results(weir.run(tables, cases), of_postgres.result(), of_duckdb.result())


def main() -> int:
    arguments = parse_arguments()
    # The generated SQL earns warnings on purpose.
    logging.getLogger("weir").setLevel(logging.ERROR)
    report = Report()
    duckdb = DuckDb()
    with start_postgres() as postgres:
        with start_weir(arguments.weir) as weir:
            problems = list(check_manual(weir, postgres, duckdb))
        for seed in range(arguments.seed, arguments.seed + arguments.seeds):
            tables, cases = generate(seed, arguments.only)
            report.add(seed, tables, run(arguments.weir, postgres, duckdb, tables, cases))
    print(f"\n{report.summary()}")
    problems += report.problems()
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
