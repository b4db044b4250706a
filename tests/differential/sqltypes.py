"""The column types, each with the values at which implementations tend to go wrong."""

from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto
from typing import TypeAlias

from cases import Sql, sql

# Input is written as text, so that each engine parses it and Python rounds nothing.
Cell: TypeAlias = str | tuple[str | None, ...] | None


class Family(Enum):
    """Types that take the same operators, and mix in them."""

    BOOLEAN = auto()
    INTEGER = auto()
    FLOAT = auto()
    DECIMAL = auto()
    TEXT = auto()
    DATE = auto()
    TIME = auto()
    TIMESTAMP = auto()
    TIMESTAMPTZ = auto()
    INTERVAL = auto()
    INTEGER_LIST = auto()
    FLOAT_LIST = auto()
    TEXT_LIST = auto()


@dataclass(frozen=True)
class SqlType:
    # The stem of the names of its columns.
    name: str
    family: Family
    spelling: Sql
    edges: tuple[Cell, ...]

    def constant(self, cell: Cell) -> Sql:
        return sql("CAST({value} AS {0})").fill(self.spelling, value=quote(cell))


def quote(cell: Cell) -> str:
    if cell is None:
        return "NULL"
    if isinstance(cell, tuple):
        return f"ARRAY[{', '.join(map(quote, cell))}]"
    return "'" + cell.replace("'", "''") + "'"


def signed(bits: int, spelling: Sql) -> SqlType:
    most = 2 ** (bits - 1) - 1
    # A float of the same width cannot hold this number.
    inexact = {32: 2**24 + 1, 64: 2**53 + 1}.get(bits, 12)
    edges = (0, 1, -1, 2, 3, -7, 10, 25, 100, inexact, most, most - 1, -most, -most - 1)
    return SqlType(f"i{bits}", Family.INTEGER, spelling, tuple(map(str, edges)))


def unsigned(bits: int, name: str, postgres: str) -> SqlType:
    """PostgreSQL has no unsigned types, so it holds the values in a wider one."""
    edges = (0, 1, 2, 3, 7, 10, 100, 2 ** (bits - 1), 2**bits - 2, 2**bits - 1)
    spelling = Sql(f"{name} UNSIGNED", postgres, f"U{name}")
    return SqlType(f"u{bits}", Family.INTEGER, spelling, tuple(map(str, edges)))


def decimal(precision: int, scale: int) -> SqlType:
    most = Decimal((0, (9,) * precision, -scale))
    least = Decimal((0, (1,), -scale))
    edges = ["0", "1", "-1", "3", "7", "100", "-25", f"{most:f}", f"-{most:f}", f"{least:f}", f"-{least:f}"]
    if scale >= 2:
        edges += ["0.1", "0.5", "1.15", "2.5", "-2.5", "19.99", "0.30", "1234.55"]
    if precision - scale >= 20:
        edges += ["12345678901234567890", "12345678901234567891", "9007199254740993"]
    return SqlType(f"dec{precision}_{scale}", Family.DECIMAL, sql(f"DECIMAL({precision}, {scale})"), tuple(edges))


FLOATS = ("0.0", "-0.0", "NaN", "Infinity", "-Infinity", "1", "-1", "0.1", "0.5", "1.5", "2.5", "-2.5", "3", "100")
REALS = (*FLOATS, "16777216", "2147483648", "3.4028235e38", "-3.4028235e38", "1e-45")
DOUBLES = (
    *FLOATS,
    *("0.49999999999999994", "1.005", "1706693415.123", "9007199254740992", "9223372036854775808"),
    *("1.7976931348623157e308", "-1.7976931348623157e308", "5e-324"),
)
TEXTS = (
    *("", " ", "a", "A", "b", "abc", "ABC", " a b ", "a,b,,c", "a%c", "a_c", "it's", "back\\slash", "two\nlines"),
    *("é", "e\u0301", "Straße", "日本語", "😀x", "0", "12", " 12 ", "-7", "1.5", "1e3", "NaN", "true", "300"),
    *("2024-02-29", "2023-02-29", "2024-03-31 02:30:00", "9999-12-31 23:59:59", "2024-01-01 00:30:00+02:00"),
)
# Nanoseconds in 64 bits reach from 1677 to 2262.
DATES = (
    *("0001-01-01", "1582-10-10", "1677-09-20", "1900-02-28", "1969-12-31", "1970-01-01", "2000-02-29", "2021-01-03"),
    *("2024-01-31", "2024-02-29", "2024-03-31", "2024-12-30", "2262-04-12", "9999-12-31"),
)
TIMESTAMPS = (
    *("0001-01-01 00:00:00", "1677-09-20 12:00:00", "1969-12-31 23:59:59.999999", "1969-06-15 10:20:30.5"),
    *("1970-01-01 00:00:00", "2000-02-29 12:34:56.789012", "2021-01-03 23:00:00", "2024-01-31 00:00:00"),
    *("2024-02-10 00:00:00", "2024-02-29 00:00:00", "2024-12-30 18:45:00", "2262-04-12 00:00:00"),
    *("2500-07-01 12:00:00", "9999-12-31 23:59:59.999999"),
    # Clocks in Paris and New York change around these times, whether they are read as local or as UTC.
    *("2024-03-31 01:00:00", "2024-03-31 02:30:00", "2024-10-27 00:30:00", "2024-10-27 02:30:00"),
    *("2024-03-10 02:30:00", "2024-11-03 01:30:00", "2024-11-03 06:00:00"),
)
TIMES = ("00:00:00", "00:00:00.000001", "09:30:15.25", "12:00:00", "23:59:59.999999")

INT = signed(32, sql("INT"))
DOUBLE = SqlType("f64", Family.FLOAT, sql("DOUBLE", postgres="DOUBLE PRECISION"), DOUBLES)
TIMESTAMP = SqlType("stamp", Family.TIMESTAMP, sql("TIMESTAMP"), TIMESTAMPS)
TIMESTAMPTZ = SqlType("stamptz", Family.TIMESTAMPTZ, sql("TIMESTAMPTZ"), (*TIMESTAMPS, "2024-01-01 00:30:00+05:45"))

TYPES = (
    SqlType("bool", Family.BOOLEAN, sql("BOOLEAN"), ("true", "false")),
    signed(8, sql("TINYINT", postgres="SMALLINT")),
    signed(16, sql("SMALLINT")),
    INT,
    signed(64, sql("BIGINT")),
    unsigned(8, "TINYINT", "SMALLINT"),
    unsigned(16, "SMALLINT", "INT"),
    unsigned(32, "INTEGER", "BIGINT"),
    unsigned(64, "BIGINT", "DECIMAL(20, 0)"),
    SqlType("f32", Family.FLOAT, sql("REAL"), REALS),
    DOUBLE,
    decimal(10, 2),
    decimal(18, 6),
    decimal(20, 0),
    decimal(38, 10),
    SqlType("text", Family.TEXT, sql("TEXT"), TEXTS),
    SqlType("date", Family.DATE, sql("DATE"), DATES),
    SqlType("time", Family.TIME, sql("TIME"), TIMES),
    TIMESTAMP,
    TIMESTAMPTZ,
    SqlType(
        "ints",
        Family.INTEGER_LIST,
        sql("INT[]"),
        ((), (None,), ("1",), ("1", "2"), ("1", "2", "3"), ("3", None, "1", "1"), ("-2147483648", "2147483647")),
    ),
    SqlType(
        "floats",
        Family.FLOAT_LIST,
        sql("DOUBLE[]", postgres="DOUBLE PRECISION[]"),
        ((), ("0.0",), ("-0.0",), ("NaN",), ("1.5", None), ("NaN", "Infinity", "-1", "0.0")),
    ),
    SqlType("texts", Family.TEXT_LIST, sql("TEXT[]"), ((), ("",), ("a",), ("b", "a", "b"), ("é", None, "abc"))),
)
