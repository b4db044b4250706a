"""The aggregate calls that windows and OVER are tested with."""

from collections.abc import Iterator
from dataclasses import dataclass

from cases import Sql, sql
from differences import translated
from operators import LISTS
from sqltypes import TYPES, Family
from values import Tolerance

# Negation and arithmetic make NaNs and zeros with other bits than those of the input.
COMPUTED_FLOATS = ("(- f64)", "(f64 * 0)")
SCALARS = (*(type.name for type in TYPES if type.family not in LISTS), *COMPUTED_FLOATS)
KEYS = (*SCALARS, *(type.name for type in TYPES if type.family in LISTS))
INTEGERS = tuple(type.name for type in TYPES if type.family is Family.INTEGER)
DECIMALS = tuple(type.name for type in TYPES if type.family is Family.DECIMAL)
READINGS = ("reading", "CAST(reading AS REAL)")


@dataclass(frozen=True)
class Aggregate:
    # The call, in which `{x}` stands for one of the arguments.
    template: Sql
    arguments: tuple[str, ...]
    tolerance: Tolerance = Tolerance.SIGN_OF_ZERO
    differences: tuple[str, ...] = ()


def framed() -> Iterator[Aggregate]:
    """Yields the aggregates that all three engines also take with OVER."""
    yield Aggregate(sql("count({x})"), KEYS)
    yield Aggregate(sql("count(*) FILTER (WHERE {x})"), ("bool", "reading > 1"))
    for function in ("min", "max"):
        yield Aggregate(sql(f"{function}({{x}})"), SCALARS)
        yield Aggregate(sql(f"{function}({{x}})"), ("reading", "f32", "f64", *COMPUTED_FLOATS))
    yield Aggregate(sql("sum({x})"), INTEGERS, differences=("sum-overflow",))
    yield Aggregate(sql("sum({x})"), DECIMALS)
    yield Aggregate(sql("sum({x})"), READINGS, Tolerance.ROUNDING)
    # Values that a DOUBLE rounds must not cancel each other.
    mean = "avg({x}) FILTER (WHERE {x} > -1000000000000)"
    yield Aggregate(translated("avg-of-integers", mean, mean), INTEGERS, Tolerance.ROUNDING)
    yield Aggregate(sql("avg({x})"), DECIMALS, differences=("decimal-quotient",))
    yield Aggregate(sql("avg({x})"), READINGS, Tolerance.ROUNDING)
    for function in ("stddev", "stddev_pop", "var_samp", "var_pop"):
        yield Aggregate(sql(f"{function}({{x}})"), ("reading", "i16", "dec10_2"), Tolerance.ROUNDING)
    for function in ("bool_and", "bool_or"):
        yield Aggregate(sql(f"{function}({{x}})"), ("bool",))
    for function in ("bit_and", "bit_or", "bit_xor"):
        yield Aggregate(sql(f"{function}({{x}})"), INTEGERS)


def grouped() -> Iterator[Aggregate]:
    yield from framed()
    yield Aggregate(sql("count(DISTINCT {x})"), KEYS)
    yield Aggregate(sql("count(DISTINCT {x})"), ("f32", "f64", *COMPUTED_FLOATS))
    yield Aggregate(sql("sum(DISTINCT {x})"), ("i16", "i32", "dec10_2", "reading"), Tolerance.ROUNDING)
    yield Aggregate(sql("array_agg(id ORDER BY {x} DESC, id)"), SCALARS)
    # Without an order Weir takes the rows as they arrived, which is by `id`.
    yield Aggregate(sql("array_agg({x})", oracles="array_agg({x} ORDER BY id)"), SCALARS)
    yield Aggregate(sql("string_agg({x}, '|')", oracles="string_agg({x}, '|' ORDER BY id)"), ("text",))
    yield Aggregate(sql("first_value({x})", oracles="(array_agg({x} ORDER BY id))[1]"), SCALARS)
    yield Aggregate(sql("last_value({x})", oracles="(array_agg({x} ORDER BY id DESC))[1]"), SCALARS)
    for arguments in (("reading",), INTEGERS, DECIMALS):
        median = sql("median({x})", postgres="percentile_cont(0.5) WITHIN GROUP (ORDER BY {x})")
        quantile = sql("quantile_cont({x}, 0.37)", postgres="percentile_cont(0.37) WITHIN GROUP (ORDER BY {x})")
        yield Aggregate(median, arguments, Tolerance.ROUNDING, ("decimal-quotient",))
        yield Aggregate(quantile, arguments, Tolerance.ROUNDING, ("decimal-quotient",))


def positional() -> Iterator[Aggregate]:
    """Yields the functions of OVER that pick the value of one row."""
    for call in ("first_value({x})", "last_value({x})", "nth_value({x}, 2)", "lag({x})", "lag({x}, 2, {x})"):
        yield Aggregate(sql(call), KEYS, Tolerance.NONE)


FRAMED = (*framed(), *positional())
GROUPED = tuple(grouped())
