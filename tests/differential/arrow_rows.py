"""Turns the Arrow tables of Weir and DuckDB into rows of values."""

from typing import Any

import pyarrow as pa
from cases import Row
from values import DAY, Instant, Span, Value

NANOS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def rows_of(table: pa.Table) -> list[Row]:
    return list(zip(*([value_of(scalar) for scalar in column] for column in table.columns), strict=True))


def value_of(scalar: Any) -> Value:
    if not scalar.is_valid:
        return None
    match scalar:
        case pa.TimestampScalar():
            return Instant(micros(scalar))
        case pa.Date32Scalar():
            return Instant(count(scalar) * DAY)
        case pa.Date64Scalar():
            return Instant(count(scalar) * 1000)
        case pa.DurationScalar() | pa.Time32Scalar() | pa.Time64Scalar():
            return Span(0, micros(scalar))
        case pa.MonthDayNanoIntervalScalar():
            months, days, nanos = scalar.as_py()
            return Span(months, days * DAY + nanos // 1000)
        case pa.ListScalar():
            return tuple(value_of(item) for item in scalar)
    value: Value = scalar.as_py()
    return value


def count(scalar: Any) -> int:
    """Returns the number that a temporal value is stored as."""
    return int(scalar.value)


def micros(scalar: Any) -> int:
    return count(scalar) * NANOS[scalar.type.unit] // 1000
