"""Counts the verdicts, and describes the mismatches."""

import re
from collections import Counter
from dataclasses import dataclass, field

from cases import Answer, Case, NoValue, Outcome, Row
from sqltypes import quote
from tables import Table
from values import show
from verdict import Results, Verdict

# A test that compares little passes for no reason, as it would if an engine refused most of the SQL.
LEAST_SHARE_COMPARED = 0.8


@dataclass
class Report:
    rows: Counter[Verdict] = field(default_factory=Counter)
    # These count the cases by their table, so that the many expressions cannot make up for the queries.
    generated: Counter[str] = field(default_factory=Counter)
    compared: Counter[str] = field(default_factory=Counter)
    # A kind of case can be wrong in several ways: with a value, which is `None` here, or with each other outcome.
    mismatches: set[tuple[str, Outcome | None]] = field(default_factory=set)

    def add(self, seed: int, tables: list[Table], results: Results) -> None:
        """Counts the verdicts of one seed, and prints the shortest mismatch of each new kind."""
        by_name = {table.name: table for table in tables}
        for case in sorted(results.weir, key=lambda case: (case.kind, len(case.query.weir))):
            verdicts = dict(results.verdicts(case))
            self.rows.update(verdicts.values())
            self.generated[case.table] += 1
            self.compared[case.table] += any(
                verdict in (Verdict.AGREES, Verdict.WRONG) and is_value(results.weir[case][key])
                for key, verdict in verdicts.items()
            )
            wrong = [key for key, verdict in verdicts.items() if verdict is Verdict.WRONG]
            for key in wrong:
                answer = results.weir[case][key]
                mismatch = (case.kind, answer.outcome if isinstance(answer, NoValue) else None)
                if mismatch not in self.mismatches:
                    self.mismatches.add(mismatch)
                    print(f"\nseed {seed}: {case.kind}: {len(wrong)} of {len(verdicts)} rows are wrong")
                    print(describe(case, key, by_name[case.table], results), flush=True)

    def summary(self) -> str:
        rows = ", ".join(f"{self.rows[verdict]:,} {verdict.value}" for verdict in Verdict)
        return f"{self.compared.total():,} of {self.generated.total():,} cases were compared. Of their rows, {rows}."

    def problems(self) -> list[str]:
        problems = [f"{len(self.mismatches)} kinds of mismatch"] if self.mismatches else []
        for table, generated in self.generated.items():
            if self.compared[table] < LEAST_SHARE_COMPARED * generated:
                problems.append(f"only {self.compared[table]} of {generated} cases on {table} were compared")
        return problems if self.generated else ["no case was generated"]


def is_value(answer: Answer) -> bool:
    return answer is not None and not isinstance(answer, NoValue)


def show_answer(answer: Answer) -> str:
    return str(answer) if isinstance(answer, NoValue) else show(answer)


def describe(case: Case, key: Row, table: Table, results: Results) -> str:
    lines = [("query", case.query.weir)]
    if not case.per_row:
        lines.append(("result row", show(key)))
    if key and isinstance(id := key[-1], int):
        named = set(re.findall(r"\w+", case.query.weir))
        cells = (f"{name} = {quote(cell)}" for name, cell in table.rows[id].items() if name in named)
        lines.append(("input row", ", ".join(cells)))
    if any(operand.operands for operand in case.operands):
        lines.append(("operands", ", ".join(show_answer(results.weir[operand][key]) for operand in case.operands)))
    lines += zip(("Weir", "PostgreSQL", "DuckDB"), map(show_answer, results.answers(case, key)), strict=True)
    return "\n".join(f"  {label:<11} {text}" for label, text in lines)
