"""Weir, the subject of the test, which runs each case as a continuous query on a server of its own."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from arrow_rows import rows_of
from cases import Case, NoValue, Outcome, Result, Row
from tables import DISORDER_HOURS, Table

import weir
from weir import errors

# Several batches make operators carry state from one to the next.
BATCH_ROWS = 16

# These words give away a bug, even where it is reported as wrong SQL or as a failed row.
INTERNAL = re.compile(r"internal error|\bbug\b|panic|optimizer rule", re.IGNORECASE)


class Weir:
    def __init__(self, client: weir.Client) -> None:
        self.client = client

    def execute(self, statement: str) -> list[Row] | NoValue:
        try:
            [result] = self.client.execute(statement)
        except (errors.InvalidArgument, errors.Unsupported, errors.NotFound) as error:
            return classify(Outcome.REFUSED, str(error))
        except errors.InternalError as error:
            return NoValue(Outcome.INTERNAL, str(error))
        return [] if isinstance(result, str) else rows_of(result)

    def run(self, tables: list[Table], cases: list[Case]) -> dict[Case, Result]:
        for table in tables:
            self.create_stream(table)
        results = {}
        names = {}
        for number, case in enumerate(cases):
            created = self.execute(f"CREATE QUERY q{number} AS {case.query.weir}")
            if isinstance(created, NoValue):
                results[case] = Result(otherwise=created)
            else:
                names[case] = f"q{number}"
        self.send(tables)
        return results | {case: self.result(case, name) for case, name in names.items()}

    def create_stream(self, table: Table) -> None:
        watermark = f", WATERMARK FOR ts AS ts - INTERVAL '{DISORDER_HOURS}' HOUR" if "ts" in table.columns else ""
        options = " WITH (max_future = INTERVAL '200000' DAY)" if watermark else ""
        self.client.execute(f"CREATE STREAM {table.name} ({table.column_definitions().weir}{watermark}){options}")

    def send(self, tables: list[Table]) -> None:
        for start in range(0, max(len(table.rows) for table in tables), BATCH_ROWS):
            for table in tables:
                receipt = self.client.ingest(table.name, table.rows[start : start + BATCH_ROWS])
                if receipt.rejected:
                    raise RuntimeError(f"Weir rejects rows of {table.name}: {receipt.rejected_rows}")
        for table in tables:
            self.client.execute(f"FINISH STREAM {table.name}")

    def result(self, case: Case, name: str) -> Result:
        result = Result()
        try:
            result.add(case, self.read(name))
            dropped = self.client.subscribe(f"dropped.{name}").read_all() if self.client.query(name).failed else None
        except (errors.QueryFaulted, errors.InternalError) as error:
            return Result(otherwise=NoValue(Outcome.INTERNAL, str(error)))
        for row in dropped.to_pylist() if dropped else []:
            failure = classify(Outcome.FAILED, row["reason"])
            if case.per_row and row["data"]:
                result.answers[(json.loads(row["data"])["id"],)] = failure
            elif result.otherwise.outcome is not Outcome.INTERNAL:
                # A failed group or pair does not say which it was, so it stands for every missing row.
                result.otherwise = failure
        return result

    def read(self, name: str) -> list[Row]:
        with self.client.subscribe(name) as subscription:
            return rows_of(subscription.read_all())


def classify(outcome: Outcome, message: str) -> NoValue:
    return NoValue(Outcome.INTERNAL if INTERNAL.search(message) else outcome, message)


@contextmanager
def start_weir(binary: Path) -> Iterator[Weir]:
    command = [str(binary), "serve", "--in-memory", "--listen", "127.0.0.1:0"]
    # The server would take flags from these variables.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("WEIR_")}
    with TemporaryDirectory() as folder:
        log = Path(folder, "log")
        with log.open("w") as output, subprocess.Popen(command, stderr=output, env=environment) as server:
            try:
                while not (listening := re.search(r"listening on (http://[\d.:]+)\D", log.read_text())):
                    if server.poll() is not None:
                        raise RuntimeError(f"Weir did not start:\n{log.read_text()}")
                    time.sleep(0.02)
                with weir.Client(listening[1], wait=10) as client:
                    yield Weir(client)
            except errors.Unavailable as error:
                raise RuntimeError(f"Weir has stopped:\n{log.read_text()[-2000:]}") from error
            finally:
                server.kill()
