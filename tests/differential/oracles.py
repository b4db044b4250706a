"""PostgreSQL and DuckDB, which run each case as a batch query."""

import socket
import struct
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import psycopg
from arrow_rows import rows_of
from cases import Case, NoValue, Outcome, Result, Row, Sql
from psycopg.abc import Buffer
from psycopg.adapt import Loader
from psycopg.pq import Format
from tables import ROWS, Table
from values import DAY, Instant, Span, Value

POSTGRES_SCRIPT = Path(__file__).parents[2] / "scripts" / "postgres"


class Oracle(ABC):
    @abstractmethod
    def spelling(self, sql: Sql) -> str: ...

    @abstractmethod
    def execute(self, statement: str) -> list[Row] | NoValue: ...

    def run(self, tables: list[Table], cases: list[Case]) -> dict[Case, Result]:
        for table in tables:
            self.load(table)
        return {case: self.result(case) for case in cases}

    def load(self, table: Table) -> None:
        rows = (
            ", ".join(self.spelling(type.constant(row[name])) for name, type in table.columns.items())
            for row in table.rows
        )
        for statement in (
            f"DROP TABLE IF EXISTS {table.name}",
            f"CREATE TABLE {table.name} ({self.spelling(table.column_definitions())})",
            f"INSERT INTO {table.name} VALUES ({'), ('.join(rows)})",
        ):
            if isinstance(error := self.execute(statement), NoValue):
                raise RuntimeError(f"{type(self).__name__} cannot load {table.name}: {error}")

    def result(self, case: Case) -> Result:
        query = self.spelling(case.query)
        result = Result()
        rows = self.execute(query)
        if not isinstance(rows, NoValue):
            result.add(case, rows)
        elif rows.outcome is Outcome.REFUSED:
            result.otherwise = rows
        elif not case.per_row:
            result.otherwise = NoValue(Outcome.UNKNOWN, rows.message)
        else:
            # One bad row fails the statement here, where Weir loses only that row.
            for id in range(ROWS):
                rows = self.execute(f"{query} WHERE id = {id}")
                if isinstance(rows, NoValue):
                    result.answers[(id,)] = rows
                else:
                    result.add(case, rows)
        return result


class DuckDb(Oracle):
    def __init__(self) -> None:
        self.connection = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
        self.connection.execute("SET TimeZone = 'UTC'")
        # Weir and PostgreSQL sort NULL as the highest value.
        self.connection.execute("SET default_null_order = 'nulls_last_on_asc_first_on_desc'")

    def spelling(self, sql: Sql) -> str:
        return sql.duckdb

    def execute(self, statement: str) -> list[Row] | NoValue:
        try:
            relation = self.connection.sql(statement)
            table = None if relation is None else relation.to_arrow_table()
        except (duckdb.ParserException, duckdb.BinderException, duckdb.CatalogException) as error:
            return NoValue(Outcome.REFUSED, str(error))
        except (duckdb.Error, OSError) as error:
            # A failure that comes while the result is being read is Arrow's `OSError`.
            return NoValue(Outcome.FAILED, str(error))
        return [] if table is None else rows_of(table)


class Postgres(Oracle):
    def __init__(self, connection: psycopg.Connection[tuple[Any, ...]]) -> None:
        self.connection = connection
        for name in TimeLoader.TYPES:
            connection.adapters.register_loader(name, TimeLoader)

    def spelling(self, sql: Sql) -> str:
        return sql.postgres

    def execute(self, statement: str) -> list[Row] | NoValue:
        try:
            cursor = self.connection.execute(statement.encode(), binary=True)
        except psycopg.Error as error:
            if self.connection.broken:
                raise
            # These two classes are for wrong SQL and for features that PostgreSQL lacks.
            refused = (error.sqlstate or "").startswith(("42", "0A"))
            return NoValue(Outcome.REFUSED if refused else Outcome.FAILED, str(error))
        return [tuple(map(frozen, row)) for row in cursor] if cursor.description else []


def frozen(value: Any) -> Value:
    return tuple(map(frozen, value)) if isinstance(value, list) else value


class TimeLoader(Loader):
    """Reads PostgreSQL's binary times, of which many do not fit Python's types."""

    TYPES = ("date", "time", "timestamp", "timestamptz", "interval")
    # PostgreSQL counts from 2000-01-01.
    EPOCH = 10_957 * DAY
    format = Format.BINARY

    def load(self, data: Buffer) -> Value:
        match psycopg.postgres.types[self.oid].name:
            case "date":
                return Instant(self.EPOCH + int.from_bytes(data, signed=True) * DAY)
            case "time":
                return Span(0, int.from_bytes(data))
            case "interval":
                micros, days, months = struct.unpack("!qii", data)
                return Span(months, days * DAY + micros)
            case _:
                return Instant(self.EPOCH + int.from_bytes(data, signed=True))


@contextmanager
def start_postgres() -> Iterator[Postgres]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    command = [str(POSTGRES_SCRIPT), str(port), "jit=off", "log_min_messages=fatal"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            _, ready, url = server.stdout.readline().partition("is ready at ")
            if not ready:
                raise RuntimeError("PostgreSQL did not start")
            with psycopg.connect(url.strip(), autocommit=True, prepare_threshold=None) as connection:
                yield Postgres(connection)
        finally:
            server.terminate()
