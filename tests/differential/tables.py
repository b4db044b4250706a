"""Random input: a table of edge values for expressions, and tables of events for windows."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from random import Random

from cases import Sql, sql
from sqltypes import DOUBLE, INT, TIMESTAMP, TIMESTAMPTZ, TYPES, Cell, Family, SqlType

ROWS = 48

# The events of a table lie around one ordinary time and one far one. Clocks change at the first three.
ORDINARY_TIMES = ("2024-03-31 01:00", "2024-10-27 01:00", "2024-11-03 06:00", "2024-03-01 00:00")
FAR_TIMES = ("0001-02-01 00:00", "1600-01-01 00:00", "1970-01-01 00:00", "2300-01-01 00:00")

# No event comes later than this, so none is late.
DISORDER_HOURS = 3

# A sum of these is exact or dominated by the spike, so the order of summation changes only its last digits.
READINGS = (*(str(eighths / 8) for eighths in range(-20, 60, 3)), "0.0", "-0.0", "1e18", "NaN", "Infinity", None, None)


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, SqlType]
    # A row's `id` is its index, which is also its place in the order of arrival.
    rows: list[dict[str, Cell]]

    def column_definitions(self) -> Sql:
        definitions = ", ".join(f"{name} {{{index}}}" for index, name in enumerate(self.columns))
        return sql(definitions).fill(*(type.spelling for type in self.columns.values()))


def edge_table(random: Random) -> Table:
    """Returns `t`, which has two columns of each type, such as `i32_a` and `i32_b`."""
    columns = {f"{type.name}_{side}": type for type in TYPES for side in "ab"}
    cells: dict[str, list[Cell]] = {"id": [str(id) for id in range(ROWS)]}
    for name, type in columns.items():
        cells[name] = spread(random, (*type.edges, *[None] * (1 + len(type.edges) // 10)))
    return Table("t", {"id": INT, **columns}, transpose(cells))


def event_tables(random: Random) -> list[Table]:
    """Returns `e` and `f`, whose columns draw on the same few values, so that keys repeat and joins match."""
    centres = [datetime.fromisoformat(random.choice(times)) for times in (ORDINARY_TIMES, FAR_TIMES)]
    columns = {"id": INT, "ts": random.choice((TIMESTAMP, TIMESTAMPTZ)), "k": INT, "reading": DOUBLE}
    columns |= {type.name: type for type in TYPES}
    pools = {"k": ("1", "2"), "reading": READINGS} | {type.name: few_values(random, type) for type in TYPES}

    def table(name: str) -> Table:
        cells: dict[str, list[Cell]] = {"id": [str(id) for id in range(ROWS)], "ts": event_times(random, centres)}
        cells |= {column: spread(random, pool) for column, pool in pools.items()}
        return Table(name, columns, transpose(cells))

    return [table("e"), table("f")]


def few_values(random: Random, type: SqlType) -> tuple[Cell, ...]:
    always = ("0.0", "-0.0", "NaN") if type.family is Family.FLOAT else ()
    return (None, *always, *random.sample(type.edges, min(4, len(type.edges))))


def event_times(random: Random, centres: list[datetime]) -> list[Cell]:
    """Returns times that often tie, or lie on the bound of a window or a microsecond beside it."""
    times = [
        random.choice(centres)
        + timedelta(minutes=30 * round(random.gauss(0, 12)), microseconds=random.choice((0, 0, 0, 0, 1, -1)))
        for _ in range(ROWS)
    ]
    times.sort(key=lambda time: time + timedelta(hours=random.uniform(0, DISORDER_HOURS)))
    return [str(time) for time in times]


def spread(random: Random, values: tuple[Cell, ...]) -> list[Cell]:
    """Fills a column so that each value comes about equally often."""
    cells = random.sample(values, len(values)) * (ROWS // len(values) + 1)
    return random.sample(cells[:ROWS], ROWS)


def transpose(cells: dict[str, list[Cell]]) -> list[dict[str, Cell]]:
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]
