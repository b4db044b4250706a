"""Checks that docs/differences.md lists exactly the differences that the test allows, and that its examples hold."""

import re
from collections.abc import Iterator
from pathlib import Path

from cases import NoValue, Outcome, Row
from differences import EXAMPLES_ONLY, RULES, TRANSLATIONS
from oracles import Oracle
from subject import Weir
from values import show

PAGE = Path(__file__).parents[2] / "docs" / "differences.md"


def entries() -> Iterator[list[str]]:
    """Yields the name, the example and the three answers of each row of the page's tables."""
    for line in PAGE.read_text().splitlines():
        if line.startswith("| `"):
            cells = re.split(r"(?<!\\)\|", line)[1:-1][:5]
            yield [cell.strip().strip("`").replace(r"\|", "|") for cell in cells]


def as_in_manual(rows: list[Row] | NoValue) -> str:
    if not isinstance(rows, NoValue):
        return ", ".join(show(value) for row in rows for value in row)
    return str(rows) if rows.outcome is Outcome.INTERNAL else "error"


def check_manual(weir: Weir, postgres: Oracle, duckdb: Oracle) -> Iterator[str]:
    """Yields what is wrong with the page."""
    listed = set()
    for name, *cells in entries():
        listed.add(name)
        # The table of windows has no examples, as the databases have no such functions.
        if len(cells) < len(("example", "Weir", "PostgreSQL", "DuckDB")):
            continue
        example, *stated = cells
        actual = [as_in_manual(engine.execute(f"SELECT {example}")) for engine in (weir, postgres, duckdb)]
        if actual != stated:
            yield f"{PAGE.name}: the example of {name} gives {actual}, not {stated}"
        elif actual[0] in actual[1:]:
            yield f"{PAGE.name}: the example of {name} shows no difference"
    allowed = {*RULES, *TRANSLATIONS, *EXAMPLES_ONLY}
    for name in sorted(allowed - listed):
        yield f"{PAGE.name} does not list {name}, which the test allows"
    for name in sorted(listed - allowed):
        yield f"{PAGE.name} lists {name}, which the test does not know"
