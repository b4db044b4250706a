"""A query to compare, and what an engine can answer to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, TypeAlias

from values import Tolerance, Value


class Sql(NamedTuple):
    """One piece of SQL, as each engine spells it."""

    weir: str
    postgres: str
    duckdb: str

    def fill(self, *operands: "Sql", **named: "Sql | str") -> "Sql":
        """Replaces `{0}` and `{name}` in each spelling, as `str.format` does."""

        def spelling(engine: int) -> str:
            words = {name: part if isinstance(part, str) else part[engine] for name, part in named.items()}
            return self[engine].format(*(operand[engine] for operand in operands), **words)

        return Sql(spelling(0), spelling(1), spelling(2))


def sql(text: str, *, oracles: str = "", postgres: str = "", duckdb: str = "") -> Sql:
    """Returns `text` for every engine that is not given a spelling of its own."""
    return Sql(text, postgres or oracles or text, duckdb or oracles or text)


@dataclass(frozen=True, eq=False)
class Case:
    # What is being tested. The report shows one mismatch of each kind.
    kind: str
    query: Sql
    # How many of the first columns identify a result row. The last of them is the `id` of an input row.
    key_columns: int = 1
    # The table that this `id` refers to.
    table: str = "t"
    # Whether each input row has one result of its own, so that an oracle can be asked about it alone.
    per_row: bool = False
    # The cases of an expression's direct subexpressions.
    operands: tuple["Case", ...] = ()
    # Whether an expression has unsigned integers, which PostgreSQL holds in wider types.
    unsigned: bool = False
    tolerance: Tolerance = Tolerance.NONE
    # The names of the listed differences that can show in this case.
    differences: tuple[str, ...] = ()


class Outcome(Enum):
    REFUSED = "refused"
    FAILED = "failed"
    INTERNAL = "internal error"
    NO_ROW = "no row"
    DUPLICATE = "several rows"
    # An oracle failed the whole statement, perhaps because of another row.
    UNKNOWN = "statement failed"


@dataclass(frozen=True)
class NoValue:
    outcome: Outcome
    message: str = ""

    def __str__(self) -> str:
        return f"{self.outcome.value}: {self.message.splitlines()[0][:200]}" if self.message else self.outcome.value


Row: TypeAlias = tuple[Value, ...]
Answer: TypeAlias = "Value | NoValue"


@dataclass
class Result:
    """What one engine answers to one case, by the key of each result row."""

    answers: dict[Row, Answer] = field(default_factory=dict)
    # The answer for every other key.
    otherwise: NoValue = NoValue(Outcome.NO_ROW)

    def add(self, case: Case, rows: Iterable[Row]) -> None:
        for row in rows:
            key, rest = row[: case.key_columns], row[case.key_columns :]
            value = rest[0] if len(rest) == 1 else rest
            self.answers[key] = NoValue(Outcome.DUPLICATE) if key in self.answers else value

    def __getitem__(self, key: Row) -> Answer:
        return self.answers.get(key, self.otherwise)


class Answers(NamedTuple):
    """What the three engines answer for one result row."""

    weir: Answer
    postgres: Answer
    duckdb: Answer

    @property
    def oracles(self) -> tuple[Answer, Answer]:
        return self.postgres, self.duckdb


def ended(answer: Answer, *outcomes: Outcome) -> bool:
    return isinstance(answer, NoValue) and answer.outcome in outcomes
