"""Random queries with state: windows, OVER and joins, on the tables of events.

Each query tests one thing, such as an aggregate or the type of a key, and keeps the rest plain.
"""

from collections.abc import Iterator
from random import Random

from aggregates import COMPUTED_FLOATS, FRAMED, GROUPED, KEYS, SCALARS, Aggregate
from cases import Case, Sql, sql
from values import Tolerance
from windows import WINDOWS, cumulate, hop, minutes, session, tumble

BOUNDS = "window_start, window_end"
FILTERS = ("", "", " WHERE bool", " WHERE id % 3 <> 0")
FLOAT_KEYS = ("f32", "f64", *COMPUTED_FLOATS)

STREAM_FRAMES = (
    "",
    "ROWS UNBOUNDED PRECEDING",
    "ROWS 2 PRECEDING",
    "ROWS BETWEEN 3 PRECEDING AND 1 PRECEDING",
    f"RANGE {minutes(120)} PRECEDING",
    f"RANGE BETWEEN {minutes(180)} PRECEDING AND {minutes(30)} PRECEDING",
)
WINDOW_FRAMES = (
    *STREAM_FRAMES,
    "ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING",
    "ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING",
    f"RANGE BETWEEN CURRENT ROW AND {minutes(90)} FOLLOWING",
    "GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW",
)


def query_cases(random: Random) -> list[Case]:
    return [case for shape in (bare_rows, aggregates, keys, frames, rankings, joins) for case in shape(random)]


def some_keys(random: Random, count: int, among: tuple[str, ...] = KEYS) -> list[str]:
    """Always includes a float, because floats that are equal can have different bits."""
    return [random.choice(FLOAT_KEYS), *random.sample(among, count - 1)]


def windowed(kind: str, query: str, window: Sql) -> Case:
    """Returns a case whose query selects the window's bounds and an `id` first, and reads the window as `{0}`."""
    return Case(kind, sql(query).fill(window), key_columns=3, table="e", tolerance=Tolerance.SIGN_OF_ZERO)


def aggregating(kind: str, query: Sql, key_columns: int, aggregate: Aggregate) -> Case:
    kind = f"{aggregate.template.weir} of {aggregate.arguments[0]} and the like, {kind}"
    return Case(kind, query, key_columns, "e", tolerance=aggregate.tolerance, differences=aggregate.differences)


def bare_rows(random: Random) -> Iterator[Case]:
    for window in WINDOWS:
        for value in ("ts >= window_start AND ts < window_end", "ts - window_start"):
            query = f"SELECT {BOUNDS}, id, {value} AS v FROM {{0}}{random.choice(FILTERS)}"
            yield windowed(f"{value} in a {window.__name__} window", query, window(random))


def aggregates(random: Random) -> Iterator[Case]:
    for aggregate in GROUPED:
        call = aggregate.template.fill(x=random.choice(aggregate.arguments))
        query = sql(f"SELECT {BOUNDS}, min(id) AS id, {{0}} AS v FROM {{1}}{{where}} GROUP BY {BOUNDS}, k")
        window, where = random.choice(WINDOWS), random.choice(FILTERS)
        query = query.fill(call, session(random, where=where) if window is session else window(random), where=where)
        yield aggregating("by group", query, 3, aggregate)


def keys(random: Random) -> Iterator[Case]:
    def counts(key: str) -> str:
        return f"SELECT {BOUNDS}, min(id) AS id, {key} AS g, count(*) AS n FROM {{0}} GROUP BY {BOUNDS}, {key}"

    for key in KEYS:
        yield windowed(f"GROUP BY {key}", counts(key), random.choice(WINDOWS)(random))
    for key in some_keys(random, 5):
        if key not in COMPUTED_FLOATS:
            yield windowed(f"SESSION by {key}", counts(key), session(random, key))
    for key in some_keys(random, 5):
        query = sql(f"SELECT id, count(*) OVER (PARTITION BY {key} ORDER BY ts) AS v FROM e")
        yield Case(f"OVER by {key} on a stream", query, table="e")
    for key in some_keys(random, 5):
        query = sql(f"SELECT {BOUNDS}, id, count(*) OVER (PARTITION BY {BOUNDS}, {key}) AS v FROM {{0}}")
        yield windowed(f"OVER by {key} in a window", query.weir, random.choice(WINDOWS)(random))


def frames(random: Random) -> Iterator[Case]:
    for aggregate in FRAMED:
        call = over(random, aggregate, "k", STREAM_FRAMES)
        yield aggregating("OVER a stream", sql("SELECT id, {0} AS v FROM e").fill(call), 1, aggregate)
        call = over(random, aggregate, f"{BOUNDS}, k", WINDOW_FRAMES)
        query = sql(f"SELECT {BOUNDS}, id, {{0}} AS v FROM {{1}}").fill(call, random.choice(WINDOWS)(random))
        yield aggregating("OVER in a window", query, 3, aggregate)


def over(random: Random, aggregate: Aggregate, partition: str, frames: tuple[str, ...]) -> Sql:
    # A function that picks one row needs an order without ties, which a frame by value cannot have.
    picks_a_row = aggregate.tolerance is Tolerance.NONE
    frame = random.choice([frame for frame in frames if frame.startswith("ROWS") or not picks_a_row])
    # Weir breaks ties in the order of arrival, which is by `id`.
    order = sql("ts", oracles="ts, id" if frame.startswith("ROWS") else "ts")
    call = aggregate.template.fill(x=random.choice(aggregate.arguments))
    return sql(f"{{0}} OVER (PARTITION BY {partition} ORDER BY {{1}} {frame})").fill(call, order)


def rankings(random: Random) -> Iterator[Case]:
    def ranked(call: str, key: str, ties: str = "") -> str:
        direction = random.choice(("", " DESC", " NULLS FIRST", " DESC NULLS LAST"))
        order = f"PARTITION BY {BOUNDS} ORDER BY {key}{direction}{ties}"
        return f"SELECT {BOUNDS}, id, {call} OVER ({order}) AS v FROM {{0}}"

    for key in some_keys(random, 6, SCALARS):
        call = random.choice(("rank()", "dense_rank()", "percent_rank()", "cume_dist()"))
        yield windowed(f"ranks by {key}", ranked(call, key), random.choice(WINDOWS)(random))
    for key in some_keys(random, 3, SCALARS):
        call = random.choice(("row_number()", "ntile(3)", "lead(id)"))
        yield windowed(f"positions by {key}", ranked(call, key, ", id"), random.choice(WINDOWS)(random))
    for key in some_keys(random, 6, SCALARS):
        inner = random.choice((ranked("rank()", key), ranked("dense_rank()", key), ranked("row_number()", key, ", id")))
        query = f"SELECT * FROM ({inner}) AS r WHERE v <= 2"
        yield windowed(f"Top-N by {key}", query, random.choice(WINDOWS)(random))


def joins(random: Random) -> Iterator[Case]:
    # Keys of two types must meet in a common one.
    mixed = [("i32", "i64"), ("i64", "u64"), ("i16", "dec10_2"), ("dec10_2", "dec38_10"), ("f32", "f64")]
    mixed += [("date", "stamp"), ("stamp", "stamptz")]
    columns = [key for key in KEYS if key not in COMPUTED_FLOATS]
    pairs = [(key, key) for key in ("f64", *random.sample(columns, 5))] + random.sample(mixed, 3)
    for left, right in pairs:
        join = random.choice(("JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"))
        before, after = minutes(random.choice((0, 60, 300))), minutes(random.choice((30, 240)))
        bounds = (
            f"f.ts {random.choice(('>', '>='))} e.ts - {before} AND f.ts {random.choice(('<', '<='))} e.ts + {after}"
        )
        query = f"SELECT f.id AS other, e.id, f.{right} AS v FROM e {join} f ON e.{left} = f.{right} AND {bounds}"
        yield Case(f"an interval join of {left} and {right}", sql(query), key_columns=2, table="e")
    for key in ("f64", *random.sample(columns, 3)):
        same_window = "a.window_start = b.window_start AND a.window_end = b.window_end"
        query = (
            "SELECT a.window_start, a.window_end, a.id, count(b.id) AS v"
            " FROM (SELECT * FROM {0}) AS a LEFT JOIN (SELECT * FROM {0}) AS b"
            f" ON {same_window} AND a.{key} = b.{key} GROUP BY a.window_start, a.window_end, a.id"
        )
        yield windowed(f"a join on {key} in a window", query, random.choice((tumble, hop, cumulate))(random))
