"""Random typed expressions over the table of edge values.

Every subexpression is a case too, so the verdict can blame the smallest one that is wrong without shrinking.
"""

from collections import defaultdict
from dataclasses import dataclass
from random import Random

from cases import Case, Sql, sql
from differences import translated
from operators import OPERATORS, WORDS, Operator
from sqltypes import DATES, TEXTS, TIMESTAMPS, TYPES, Family, quote
from values import Tolerance

DEPTH = 3

INTEGERS = ("0", "1", "(-1)", "2", "7", "100", "2147483647", "9223372036854775807")
FLOATS = ("0.0", "0.1", "1.0", "1.5", "(-2.5)", "1e300")
DECIMALS = ("0.0", "0.1", "1.0", "1.15", "(-2.5)", "0.075", "12345678901234567890", "0.12345678901234567891")
INTERVALS = ("'0' SECOND", "'1' SECOND", "'90' MINUTE", "'24' HOUR", "'1' DAY", "'-10' DAY", "'1' MONTH", "'1' YEAR")

LITERALS = {
    Family.BOOLEAN: [sql("TRUE"), sql("FALSE")],
    Family.INTEGER: [translated("integer-literal", text, f"CAST({text} AS BIGINT)") for text in INTEGERS],
    Family.FLOAT: [translated("float-literal", text, f"CAST('{text.strip('()')}' AS FLOAT8)") for text in FLOATS],
    Family.DECIMAL: [sql(text) for text in DECIMALS],
    Family.TEXT: [sql(quote(text)) for text in TEXTS],
    Family.DATE: [sql(f"DATE '{text}'") for text in DATES],
    Family.TIMESTAMP: [sql(f"TIMESTAMP '{text}'") for text in TIMESTAMPS],
    Family.INTERVAL: [sql(f"INTERVAL {text}") for text in INTERVALS],
}


@dataclass(frozen=True)
class Expression:
    sql: Sql
    # A literal has no case, because its type can depend on what stands beside it.
    case: Case | None = None


class Generator:
    def __init__(self, random: Random) -> None:
        self.random = random
        # A case comes after those of its operands.
        self.cases: dict[Sql, Case] = {}
        self.producers: dict[Family | None, list[Operator]] = defaultdict(list)
        for operator in OPERATORS:
            self.producers[operator.result].append(operator)

    def apply(self, operator: Operator, depth: int) -> Expression:
        # One operand is no literal, and gives the literals their type.
        anchor = self.random.randrange(len(operator.operands))
        anchor_family = operator.operands[anchor]
        anchored = self.expression(anchor_family, depth - 1)
        operands = [
            anchored if place == anchor else self.beside(anchored, anchor_family, family, depth - 1)
            for place, family in enumerate(operator.operands)
        ]
        words = {name: self.random.choice(choices) for name, choices in WORDS.items()}
        text = operator.template.fill(*(operand.sql for operand in operands), **words)
        cases = tuple(operand.case for operand in operands if operand.case)
        result = self.record(str(operator), text, cases, operator.tolerance, operator.differences)
        # Without a cast, an expression such as `n + 0.5` would be exact beside a DECIMAL.
        if operator.result is Family.FLOAT and anchor_family is not Family.FLOAT and len(cases) < len(operands):
            return Expression(sql("CAST({0} AS FLOAT8)").fill(text), result.case)
        return result

    def beside(self, anchor: Expression, anchor_family: Family, family: Family, depth: int) -> Expression:
        """Returns a further operand. The optimizer has rules for NULL, literals and repeats, so those come often."""
        chance = self.random.random()
        if family is anchor_family and chance < 0.05:
            return anchor
        if family is anchor_family and chance < 0.07:
            return Expression(sql("NULL"))
        # A literal with a point is a DECIMAL beside a DECIMAL, and a DOUBLE beside anything else.
        mistyped = Family.FLOAT if anchor_family is Family.DECIMAL else Family.DECIMAL
        if family in LITERALS and family is not mistyped and chance < 0.35:
            return Expression(self.random.choice(LITERALS[family]))
        return self.expression(family, depth)

    def expression(self, family: Family, depth: int) -> Expression:
        types = [type for type in TYPES if type.family is family]
        if depth > 0 and self.random.random() < (0.2 if types else 0.7):
            return self.apply(self.random.choice(self.producers[family]), depth)
        if not types:
            return self.record(f"a literal {family.name}", self.random.choice(LITERALS[family]))
        type = self.random.choice(types)
        if self.random.random() < 0.04:
            return self.record(f"a constant {type.spelling.weir}", type.constant(self.random.choice(type.edges)))
        return self.record(f"a column {type.spelling.weir}", sql(f"{type.name}_{self.random.choice('ab')}"))

    def record(
        self,
        kind: str,
        text: Sql,
        operands: tuple[Case, ...] = (),
        tolerance: Tolerance = Tolerance.NONE,
        differences: tuple[str, ...] = (),
    ) -> Expression:
        query = sql("SELECT id, {0} AS v FROM t").fill(text)
        unsigned = "UNSIGNED" in kind or any(operand.unsigned for operand in operands)
        case = Case(
            kind,
            query,
            per_row=True,
            operands=operands,
            unsigned=unsigned,
            tolerance=tolerance,
            differences=differences,
        )
        return Expression(text, self.cases.setdefault(text, case))


def expression_cases(random: Random) -> list[Case]:
    """Returns a tree with each operator at its root."""
    generator = Generator(random)
    for operator in OPERATORS:
        generator.apply(operator, DEPTH)
    return list(generator.cases.values())
