"""Weir's window functions, and the same windows in the batch SQL of the oracles."""

from random import Random

from cases import Sql, sql
from differences import translated

ZONES = ("Europe/Paris", "America/New_York", "Asia/Kathmandu")

# The oracles bin the event time as a TIMESTAMP in UTC, whichever type the column has.
BIN = sql(
    "",
    postgres="date_bin({length}, CAST(ts AS TIMESTAMP), TIMESTAMP '1970-01-01' + {offset})",
    duckdb="time_bucket({length}, CAST(ts AS TIMESTAMP), TIMESTAMP '1970-01-01' + {offset})",
)


def minutes(count: int) -> str:
    return f"INTERVAL '{count}' MINUTE"


def window(call: str, start: str, end: str, copies: int = 1, **parts: Sql | str) -> Sql:
    """Returns the table `w`. An oracle tries `copies` windows for each row, which it numbers with `i`."""
    bounds = (
        f"SELECT e.*, {start} AS window_start, {end} AS window_end FROM e, generate_series(0, {copies - 1}) AS g(i)"
    )
    return sql(f"{call} AS w", oracles=f"(SELECT * FROM ({bounds}) AS b WHERE ts < window_end) AS w").fill(**parts)


def tumble(random: Random) -> Sql:
    size, offset = minutes(random.choice((60, 210, 420, 1440))), minutes(random.choice((0, 0, 25)))
    first = BIN.fill(length=size, offset=offset)
    return window(f"TUMBLE(e, ts, {size}, {offset})", "{first}", f"{{first}} + {size}", first=first)


def hop(random: Random) -> Sql:
    slide, size = random.choice(((60, 180), (120, 300), (360, 1440), (180, 60)))
    start = f"{{last}} - i * {minutes(slide)}"
    call = f"HOP(e, ts, {minutes(slide)}, {minutes(size)})"
    last = BIN.fill(length=minutes(slide), offset=minutes(0))
    return window(call, start, f"{start} + {minutes(size)}", size // slide + 1, last=last)


def cumulate(random: Random) -> Sql:
    step, size = random.choice(((120, 360), (360, 1440)))
    call = f"CUMULATE(e, ts, {minutes(step)}, {minutes(size)})"
    first = BIN.fill(length=minutes(size), offset=minutes(0))
    return window(call, "{first}", f"{{first}} + (i + 1) * {minutes(step)}", size // step, first=first)


def calendar(random: Random) -> Sql:
    unit = random.choice(("week", "month", "year"))
    size = f"INTERVAL '1 {unit}'"
    start = f"date_trunc('{unit}', ts)"
    return window(f"TUMBLE(e, ts, {size})", start, f"{start} + {size}")


def zoned(random: Random) -> Sql:
    unit, zone = random.choice(("day", "day", "week", "month")), random.choice(ZONES)
    size = f"INTERVAL '1 {unit}'"
    local = f"date_trunc('{unit}', CAST(ts AS TIMESTAMPTZ) AT TIME ZONE '{zone}')"
    call = f"TUMBLE(e, ts, {size}, time_zone => '{zone}')"
    return window(call, f"{local} AT TIME ZONE '{zone}'", f"({local} + {size}) AT TIME ZONE '{zone}'")


def session(random: Random, key: str = "k", where: str = "") -> Sql:
    """The oracles mark each row that follows a gap, and number the sessions by a running count of those marks.

    They apply `where` first, as Weir does to the WHERE of an aggregate.
    """
    gap = minutes(random.choice((30, 60, 150)))
    order = f"(PARTITION BY {key} ORDER BY ts, id)"
    marked = f"SELECT *, CASE WHEN ts <= lag(ts) OVER {order} + {gap} THEN 0 ELSE 1 END AS starts FROM e{where}"
    numbered = f"SELECT *, sum(starts) OVER {order} AS number FROM ({marked}) AS m"
    bounded = (
        f"SELECT *, min(ts) OVER s AS window_start, max(ts) OVER s + {gap} AS window_end"
        f" FROM ({numbered}) AS n WINDOW s AS (PARTITION BY {key}, number)"
    )
    weir, oracles = f"SESSION(e, ts, {gap}, partition_by => {key}) AS w", f"({bounded}) AS w"
    return translated("session-filter", weir, oracles) if where else sql(weir, oracles=oracles)


WINDOWS = (tumble, hop, cumulate, calendar, zoned, session)
