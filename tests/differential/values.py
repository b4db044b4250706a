"""Values in a form that is the same for all three engines, and when two of them are equal."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum, auto
from typing import TypeAlias

DAY = 86_400_000_000
# The Gregorian calendar repeats every 400 years.
ERA = 146_097 * DAY


@dataclass(frozen=True, order=True)
class Instant:
    """A date or a timestamp, in microseconds since 1970. Python's own types end at the year 9999."""

    micros: int

    def __str__(self) -> str:
        eras, micros = divmod(self.micros, ERA)
        time = datetime(1970, 1, 1) + timedelta(microseconds=micros)
        return f"{time.year + 400 * eras:04}{str(time)[4:]}".removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Span:
    """An interval, a duration or a time of day. A day counts as 24 hours, as it does in UTC."""

    months: int
    micros: int

    def __str__(self) -> str:
        days, micros = divmod(abs(self.micros), DAY)
        sign = "-" if self.micros < 0 else ""
        parts = [
            (self.months, f"{self.months} months"),
            (days, f"{sign}{days} days"),
            (micros, f"{sign}{timedelta(microseconds=micros)}"),
        ]
        return " ".join(text for amount, text in parts if amount) or "0:00:00"


Value: TypeAlias = "None | bool | int | float | Decimal | str | Instant | Span | tuple[Value, ...]"


class Tolerance(Enum):
    """How far two floats may be apart. Other values are always compared exactly."""

    NONE = auto()
    # SQL does not say which of 0.0 and -0.0 stands for both, as in a group's key or a maximum.
    SIGN_OF_ZERO = auto()
    # The result depends on the order of summation, or on the library that computes it.
    ROUNDING = auto()


def equal(a: Value, b: Value, tolerance: Tolerance = Tolerance.NONE) -> bool:
    """Compares numbers by value, since each engine has its own rules for the type of a result."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(equal(x, y, tolerance) for x, y in zip(a, b, strict=True))
    if isinstance(a, bool) != isinstance(b, bool):
        return False
    if isinstance(a, float) and isinstance(b, int | float | Decimal):
        return float_equals(a, b, tolerance)
    if isinstance(b, float) and isinstance(a, int | Decimal):
        return float_equals(b, a, tolerance)
    return a == b


def float_equals(a: float, b: int | float | Decimal, tolerance: Tolerance) -> bool:
    if math.isnan(a) or math.isnan(b):
        return math.isnan(a) and math.isnan(b)
    if tolerance is Tolerance.ROUNDING:
        return math.isclose(a, b, rel_tol=1e-12)
    if not isinstance(b, float):
        # The float 0.1 passes for the decimal 0.1, but a float that has lost digits of a number does not.
        return b in (Decimal(a), Decimal(repr(a)))
    return a == b and (tolerance is Tolerance.SIGN_OF_ZERO or math.copysign(1, a) == math.copysign(1, b))


def show(value: Value) -> str:
    match value:
        case None:
            return "NULL"
        case bool():
            return str(value).lower()
        case float() if math.isnan(value):
            return "NaN"
        case Decimal():
            return f"{value:f}"
        case str():
            return repr(value)
        case tuple():
            return f"[{', '.join(map(show, value))}]"
        case _:
            return str(value)
