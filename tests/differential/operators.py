"""The operators and functions that expressions are built from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

from cases import Sql, sql
from differences import translated
from sqltypes import TYPES, Family, SqlType
from values import Tolerance

BOOLEAN, INTEGER, FLOAT, DECIMAL, TEXT = Family.BOOLEAN, Family.INTEGER, Family.FLOAT, Family.DECIMAL, Family.TEXT
DATE, TIME, TIMESTAMP, TIMESTAMPTZ = Family.DATE, Family.TIME, Family.TIMESTAMP, Family.TIMESTAMPTZ
INTERVAL = Family.INTERVAL

NUMBERS = (INTEGER, FLOAT, DECIMAL)
INSTANTS = (DATE, TIMESTAMP, TIMESTAMPTZ)
LISTS = {Family.INTEGER_LIST: INTEGER, Family.FLOAT_LIST: FLOAT, Family.TEXT_LIST: TEXT}

# Each use of an operator fills a placeholder such as `{unit}` with one of these words.
WORDS = {
    "compare": ("=", "<>", "<", "<=", ">", ">="),
    "not": ("", "NOT "),
    "extreme": ("greatest", "least"),
    "places": ("-1", "0", "1", "2", "4"),
    "n": ("-2", "-1", "0", "1", "2", "3", "10"),
    "count": ("0", "1", "2", "5"),
    "part": ("-2", "-1", "1", "2", "10"),
    "like": ("'a%'", "'%c'", "'_'", "'%'", "''", "'a_c'", "'%é%'", "'two%'", "'%b%'"),
    "regex": ("'a'", "'^a.c$'", "'[0-9]+'", "'b|c'", "'^$'", "'.'"),
    "unit": ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "milliseconds"),
    "date_field": ("year", "quarter", "month", "week", "day", "dow", "doy", "isodow"),
    "time_field": ("hour", "minute", "second", "milliseconds", "microseconds"),
    "zone": ("UTC", "Europe/Paris", "America/New_York", "Asia/Kathmandu", "Australia/Lord_Howe"),
    "stride": ("INTERVAL '15' MINUTE", "INTERVAL '7' HOUR", "INTERVAL '1' DAY"),
}


@dataclass(frozen=True)
class Operator:
    template: Sql
    operands: tuple[Family, ...]
    # Without a family, the operator stands only at the root, because the engines give its result different types.
    result: Family | None
    tolerance: Tolerance
    differences: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.template.weir} of {', '.join(family.name for family in self.operands)}"


def op(
    template: str | Sql,
    operands: list[Family],
    result: Family | None = None,
    *differences: str,
    tolerance: Tolerance = Tolerance.NONE,
) -> Operator:
    template = sql(template) if isinstance(template, str) else template
    return Operator(template, tuple(operands), result, tolerance, differences)


def logic() -> Iterator[Operator]:
    yield op("({0} AND {1})", [BOOLEAN, BOOLEAN], BOOLEAN)
    yield op("({0} OR {1})", [BOOLEAN, BOOLEAN], BOOLEAN)
    yield op("(NOT {0})", [BOOLEAN], BOOLEAN)
    yield op("({0} IS {not}TRUE)", [BOOLEAN], BOOLEAN)
    yield op("({0} IS {not}FALSE)", [BOOLEAN], BOOLEAN)


def comparisons() -> Iterator[Operator]:
    mixed = [(a, b) for kin in (NUMBERS, INSTANTS) for a, b in product(kin, kin) if a is not b]
    for a, b in [(family, family) for family in Family] + mixed:
        yield op("({0} {compare} {1})", [a, b], BOOLEAN)
    for a in Family:
        # These differences arise where operands must share a type.
        common = ["decimal-digits"] if a is DECIMAL else []
        yield op("({0} IS {not}NULL)", [a], BOOLEAN)
        yield op("({0} IS {not}DISTINCT FROM {1})", [a, a], BOOLEAN)
        yield op("(CASE WHEN {0} THEN {1} ELSE {2} END)", [BOOLEAN, a, a], a, *common)
        yield op("coalesce({0}, {1})", [a, a], a, *common)
        if a not in LISTS:
            yield op("({0} {not}BETWEEN {1} AND {2})", [a, a, a], BOOLEAN)
            yield op("({0} {not}IN ({1}, {2}))", [a, a, a], BOOLEAN)
            yield op("(CASE {0} WHEN {1} THEN 'first' WHEN {2} THEN 'second' END)", [a, a, a], TEXT)
            yield op("nullif({0}, {1})", [a, a], a, *common)
            yield op("{extreme}({0}, {1})", [a, a], a, *common, tolerance=Tolerance.SIGN_OF_ZERO)
    for a, b in mixed:
        yield op(
            "coalesce({0}, {1})", [a, b], None, *(["real-beside-decimal"] if FLOAT in (a, b) else ["decimal-digits"])
        )
    # A long list of constants is looked up in a hash set, which has its own idea of equality.
    yield op("({0} {not}IN (0, 1, 2, 3, 100, -1))", [INTEGER], BOOLEAN)
    yield op("({0} {not}IN (0.0, 0.5, 1.5, 2.5, 100, -1))", [FLOAT], BOOLEAN)
    yield op("({0} {not}IN (0, 0.1, 1.15, 19.99, 12345678901234567890))", [DECIMAL], BOOLEAN)
    yield op("({0} {not}IN ('', 'a', 'é', 'abc', '12', NULL))", [TEXT], BOOLEAN)


def arithmetic() -> Iterator[Operator]:
    for a, b in product(NUMBERS, NUMBERS):
        result = FLOAT if FLOAT in (a, b) else DECIMAL if DECIMAL in (a, b) else INTEGER
        digits = ["decimal-digits"] if result is DECIMAL else []
        for sign in "+-":
            yield op(f"({{0}} {sign} {{1}})", [a, b], result, *digits)
        yield op("({0} * {1})", [a, b], result, *digits, "decimal-product")
        if result is DECIMAL:
            yield op("({0} / {1})", [a, b], None, "decimal-quotient", *digits)
        elif result is INTEGER:
            # A BIGINT UNSIGNED and a signed integer are divided as decimals.
            yield op(sql("({0} / {1})", duckdb="({0} // {1})"), [a, b], result, "decimal-quotient")
        else:
            yield op("({0} / {1})", [a, b], result)
        yield op("({0} % {1})", [a, b], result, *digits)
    for a in NUMBERS:
        yield op("(- {0})", [a], a)
        yield op("abs({0})", [a], a)
        yield op("sign({0})", [a], None, "sign-of-nan", tolerance=Tolerance.SIGN_OF_ZERO)
        for function in ("round", "trunc", "floor", "ceil"):
            yield op(f"{function}({{0}})", [a], None if a is INTEGER else a)
        yield op("round({0}, {places})", [a], a if a is DECIMAL else None)
        yield op("trunc({0}, {places})", [a], a if a is DECIMAL else None)
    yield op("round({0} * {1}, 2)", [DECIMAL, DECIMAL], DECIMAL, "decimal-digits")
    for sign in "&|":
        yield op(f"({{0}} {sign} {{1}})", [INTEGER, INTEGER], INTEGER)
    yield op("gcd({0}, {1})", [INTEGER, INTEGER])
    yield op(sql("isnan({0})", postgres="({0} = 'NaN')"), [FLOAT], BOOLEAN)
    for a in NUMBERS:
        for function in ("sqrt", "ln", "log10", "exp"):
            yield op(f"{function}({{0}})", [a], None, "real-functions", tolerance=Tolerance.ROUNDING)
        yield op("power({0}, {n})", [a], tolerance=Tolerance.ROUNDING)
    yield op("power({0}, {1})", [FLOAT, FLOAT], tolerance=Tolerance.ROUNDING)


def casts() -> Iterator[Operator]:
    sources = {
        BOOLEAN: (INTEGER, TEXT),
        INTEGER: (*NUMBERS, BOOLEAN, TEXT),
        FLOAT: (*NUMBERS, TEXT),
        DECIMAL: (*NUMBERS, TEXT),
        TEXT: (*NUMBERS, *INSTANTS, BOOLEAN, TIME),
        DATE: (*INSTANTS, TEXT),
        TIME: (TIMESTAMP, TEXT),
        TIMESTAMP: (*INSTANTS, TEXT),
        TIMESTAMPTZ: (*INSTANTS, TEXT),
    }
    for target in TYPES:
        for source in sources.get(target.family, ()):
            # PostgreSQL would read the text as a DECIMAL, which takes more spellings than an integer does.
            if not (source is TEXT and target.name == "u64"):
                yield cast(source, target)


def cast(source: Family, target: SqlType) -> Operator:
    operand = sql("{0}")
    if target.family is INTEGER and source in (FLOAT, DECIMAL):
        operand = translated("cast-truncates", "{0}", "trunc({0})")
    if target.family in (DATE, TIMESTAMP) and source is TEXT:
        operand = translated("offset-in-text", "{0}", "CAST({0} AS TIMESTAMPTZ)")
    if target.family is TIME and source is TEXT:
        in_utc = "CAST(CAST(CAST({0} AS TIMESTAMPTZ) AS TIMESTAMP) AS TEXT)"
        operand = translated("offset-in-text", "{0}", f"CASE WHEN {{0}} LIKE '____-%:%' THEN {in_utc} ELSE {{0}} END")
    differences = []
    if source is TEXT and target.family in (TIME, *INSTANTS):
        differences.append("short-year")
    if target.family is TEXT and source is DECIMAL:
        differences.append("text-of-decimals")
    if target.family is TEXT and source is FLOAT:
        differences.append("text-of-floats")
    if target.family is TEXT and source in (TIME, *INSTANTS):
        differences.append("text-of-times")
    return op(sql("CAST({0} AS {1})").fill(operand, target.spelling), [source], target.family, *differences)


def text() -> Iterator[Operator]:
    yield op("({0} || {1})", [TEXT, TEXT], TEXT)
    yield op("({0} || {1})", [TEXT, INTEGER], TEXT)
    yield op("concat({0}, {1})", [TEXT, TEXT], TEXT)
    yield op("concat_ws({0}, {1}, {2})", [TEXT, TEXT, TEXT], TEXT)
    yield op("upper({0})", [TEXT], TEXT, "full-case-mapping")
    for function in ("lower", "trim", "ltrim", "rtrim", "reverse", "md5"):
        yield op(f"{function}({{0}})", [TEXT], TEXT)
    for function in ("length", "bit_length", "ascii"):
        yield op(f"{function}({{0}})", [TEXT], INTEGER)
    for function in ("left", "right", "substr", "repeat"):
        yield op(f"{function}({{0}}, {{n}})", [TEXT], TEXT)
    for function in ("lpad", "rpad"):
        yield op(f"{function}({{0}}, {{n}}, {{1}})", [TEXT, TEXT], TEXT)
    for function in ("replace", "translate"):
        yield op(f"{function}({{0}}, {{1}}, {{2}})", [TEXT, TEXT, TEXT], TEXT)
    yield op("substr({0}, {n}, {count})", [TEXT], TEXT)
    yield op("trim(BOTH {1} FROM {0})", [TEXT, TEXT], TEXT)
    yield op("split_part({0}, {1}, {part})", [TEXT, TEXT], TEXT)
    yield op("strpos({0}, {1})", [TEXT, TEXT], INTEGER)
    yield op("starts_with({0}, {1})", [TEXT, TEXT], BOOLEAN)
    yield op("({0} {not}LIKE {1})", [TEXT, TEXT], BOOLEAN)
    yield op("({0} {not}LIKE {like})", [TEXT], BOOLEAN)
    yield op("({0} {not}ILIKE {like})", [TEXT], BOOLEAN)
    yield op(sql("({0} ~ {regex})", duckdb="regexp_matches({0}, {regex})"), [TEXT], BOOLEAN)
    yield op("regexp_replace({0}, {regex}, 'x')", [TEXT], TEXT)
    yield op("regexp_replace({0}, {regex}, 'x', 'g')", [TEXT], TEXT)


def times() -> Iterator[Operator]:
    for a in INSTANTS:
        moved = None if a is DATE else a
        yield op("date_trunc('{unit}', {0})", [a], moved)
        yield op("extract({date_field} FROM {0})", [a])
        yield op("extract(epoch FROM {0})", [a], tolerance=Tolerance.ROUNDING)
        yield op("({0} + {1})", [a, INTERVAL], moved)
        yield op("({0} - {1})", [a, INTERVAL], moved)
    for a in (TIMESTAMP, TIMESTAMPTZ):
        yield op("({0} - {1})", [a, a], INTERVAL)
        yield op("({0} - {1} {compare} {2})", [a, a, INTERVAL], BOOLEAN)
        yield op("extract({time_field} FROM {0})", [a])
        binned = "({stride}, {0}, TIMESTAMP '2001-01-01')"
        yield op(sql("date_bin" + binned, duckdb="time_bucket" + binned), [a], a)
    yield op("({0} - {1})", [TIMESTAMP, TIMESTAMPTZ], INTERVAL)
    yield op("({0} - {1})", [TIMESTAMP, DATE], INTERVAL)
    yield op("({0} - {1})", [DATE, DATE], INTEGER)
    yield op("({0} + {n})", [DATE], DATE)
    yield op("({0} + {1})", [TIME, INTERVAL], TIME)
    yield op("extract({time_field} FROM {0})", [TIME])
    yield op("({0} + {1})", [INTERVAL, INTERVAL], INTERVAL)
    yield op("({0} - {1})", [INTERVAL, INTERVAL], INTERVAL)
    yield op("(- {0})", [INTERVAL], INTERVAL, "negated-difference")
    yield op("({0} * {n})", [INTERVAL], INTERVAL)
    yield op("extract(epoch FROM {0})", [INTERVAL], tolerance=Tolerance.ROUNDING)
    yield op("extract(day FROM {0})", [INTERVAL])
    yield op("extract({time_field} FROM {0})", [INTERVAL])
    yield op("to_timestamp({0})", [FLOAT])
    yield op("to_timestamp({0})", [INTEGER])
    yield op("make_date({0}, 2, 29)", [INTEGER], DATE)


def zones() -> Iterator[Operator]:
    """Yields the operators with a zone, on the times for which Weir knows its rules. December's hold for ever."""
    known = "(CASE WHEN {0} < '2100-01-01' OR extract(month FROM {0}) = 12 THEN {0} END)"
    time = translated("far-summer-time", known, known)
    for operator in zone_operators():
        parts = zip(operator.template, time, strict=True)
        yield replace(operator, template=Sql(*(template.replace("{0}", operand) for template, operand in parts)))


def zone_operators() -> Iterator[Operator]:
    yield op("({0} AT TIME ZONE '{zone}')", [TIMESTAMP])
    yield op("({0} AT TIME ZONE '{zone}')", [TIMESTAMPTZ], TIMESTAMP)
    yield op("(({0} AT TIME ZONE 'UTC') AT TIME ZONE '{zone}')", [TIMESTAMP], TIMESTAMP)
    yield op("(({0} AT TIME ZONE '{zone}') {compare} {1})", [TIMESTAMP, TIMESTAMPTZ], BOOLEAN)
    zoned = "({0} AT TIME ZONE '{zone}')"
    local = f"({zoned} AT TIME ZONE '{{zone}}')"
    for field in ("{date_field}", "hour"):
        yield op(
            translated("zone-of-value", f"extract({field} FROM {zoned})", f"extract({field} FROM {local})"), [TIMESTAMP]
        )
    midnight = f"(date_trunc('day', {local}) AT TIME ZONE '{{zone}}')"
    yield op(translated("zone-of-value", f"date_trunc('day', {zoned})", midnight), [TIMESTAMP])


def lists() -> Iterator[Operator]:
    for a, item in LISTS.items():
        yield op("({0})[{count}]", [a], item)
        yield op("({0})[{count}:3]", [a], a)
        yield op(sql("cardinality({0})", duckdb="len({0})"), [a])
        yield op("array_length({0}, 1)", [a])
        yield op("ARRAY[{0}, {1}]", [item, item])
        yield op("array_append({0}, {1})", [a, item])
        yield op("array_cat({0}, {1})", [a, a], a)
        yield op("array_position({0}, {1})", [a, item])
        yield op("({1} = ANY({0}))", [a, item], BOOLEAN)
        yield op("({1} {compare} ANY({0}))", [a, item], BOOLEAN)
        yield op("({1} {compare} ALL({0}))", [a, item], BOOLEAN)
        yield op("({0} @> {1})", [a, a], BOOLEAN)
    yield op("array_to_string({0}, ',')", [Family.TEXT_LIST], TEXT)
    yield op("string_to_array({0}, ',')", [TEXT], Family.TEXT_LIST)


OPERATORS = (*logic(), *comparisons(), *arithmetic(), *casts(), *text(), *times(), *zones(), *lists())
