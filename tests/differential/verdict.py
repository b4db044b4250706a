"""Decides, for each result row of a case, whether Weir is wrong."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from cases import Answer, Answers, Case, NoValue, Outcome, Result, Row, ended
from differences import RULES
from values import Tolerance, equal

ERRORS = (Outcome.REFUSED, Outcome.FAILED)


class Verdict(Enum):
    AGREES = "agree"
    FAILS_ALIKE = "fail alike"
    LISTED = "differ as listed"
    # The oracles give no answer that Weir could be held to.
    UNDECIDED = "are undecided"
    WRONG = "are wrong"


@dataclass(frozen=True)
class Results:
    """What the three engines answer to the cases of one seed."""

    weir: dict[Case, Result]
    postgres: dict[Case, Result]
    duckdb: dict[Case, Result]

    def answers(self, case: Case, key: Row) -> Answers:
        return Answers(self.weir[case][key], self.postgres[case][key], self.duckdb[case][key])

    def verdicts(self, case: Case) -> Iterator[tuple[Row, Verdict]]:
        keys = self.weir[case].answers | self.postgres[case].answers | self.duckdb[case].answers
        # A case for which no engine has a row can still end in an internal error.
        for key in keys or [()]:
            verdict = judge(case, self.answers(case, key))
            if verdict is Verdict.WRONG and (self.refusal_is_fair(case) or not self.operands_agree(case, key)):
                verdict = Verdict.UNDECIDED
            yield key, verdict

    def refusal_is_fair(self, case: Case) -> bool:
        """Whether Weir refuses a query that an oracle cannot run on the whole table either."""
        answers = (answer for oracle in (self.postgres, self.duckdb) for answer in oracle[case].answers.values())
        return ended(self.weir[case].otherwise, Outcome.REFUSED) and any(ended(each, *ERRORS) for each in answers)

    def operands_agree(self, case: Case, key: Row) -> bool:
        """Whether the engines applied the operator to the same values. If not, any blame lies with an operand."""
        for operand in case.operands:
            answers = self.answers(operand, key)
            # SQL leaves open whether an operand that is not needed can fail the expression.
            if isinstance(answers.weir, NoValue) or not self.operands_agree(operand, key):
                return False
            if not all(alike(answers.weir, oracle, Tolerance.NONE) for oracle in answers.oracles):
                return False
        return True


def judge(case: Case, answers: Answers) -> Verdict:
    weir = answers.weir
    if ended(weir, Outcome.INTERNAL, Outcome.DUPLICATE):
        return Verdict.WRONG
    if any(alike(weir, oracle, case.tolerance) for oracle in answers.oracles):
        return Verdict.FAILS_ALIKE if ended(weir, *ERRORS) else Verdict.AGREES
    if any(RULES[name](answers) for name in case.differences):
        return Verdict.LISTED
    if any(ended(oracle, Outcome.UNKNOWN) for oracle in answers.oracles):
        return Verdict.UNDECIDED
    if all(ended(oracle, Outcome.REFUSED) for oracle in answers.oracles):
        return Verdict.UNDECIDED
    # It takes both oracles to rule out an error, and PostgreSQL cannot tell what unsigned types allow.
    if ended(weir, *ERRORS) and (case.unsigned or not alike(answers.postgres, answers.duckdb, case.tolerance)):
        return Verdict.UNDECIDED
    return Verdict.WRONG


def alike(a: Answer, b: Answer, tolerance: Tolerance) -> bool:
    """Whether both are the same value, both are errors, or both lack the row."""
    if isinstance(a, NoValue) or isinstance(b, NoValue):
        return any(ended(a, *outcomes) and ended(b, *outcomes) for outcomes in (ERRORS, (Outcome.NO_ROW,)))
    return equal(a, b, tolerance)
