"""How the test allows for each difference that docs/differences.md lists.

Where it can, the generator gives the oracles SQL that means what Weir's does, so that the case is still compared.
Otherwise an operator names the difference, and a rule here recognises the answers that it explains.
"""

import math
import re
from array import array
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction

from cases import Answers, NoValue, Outcome, Sql, sql

TRANSLATIONS = (
    "integer-literal",
    "float-literal",
    "cast-truncates",
    "offset-in-text",
    "zone-of-value",
    "far-summer-time",
    "session-filter",
    "avg-of-integers",
)
# The generator writes no SQL that shows these, so only their examples are checked.
EXAMPLES_ONLY = ("caret", "interval-keys")


def translated(difference: str, weir: str, oracles: str) -> Sql:
    assert difference in TRANSLATIONS
    return sql(weir, oracles=oracles)


def decimal_quotient(answers: Answers) -> bool:
    """Weir and PostgreSQL each round the exact quotient, to different numbers of places."""
    weir, postgres = answers.weir, answers.postgres
    if isinstance(postgres, float):
        return rounded_decimal(answers)
    if not (isinstance(weir, Decimal) and isinstance(postgres, Decimal)) or last_place(weir) > Fraction(1, 10**6):
        return False
    return abs(Fraction(weir) - Fraction(postgres)) <= (last_place(weir) + last_place(postgres)) / 2


def rounded_decimal(answers: Answers) -> bool:
    """Weir's answer is PostgreSQL's, rounded to six places or more."""
    weir, postgres = answers.weir, answers.postgres
    if not (isinstance(weir, Decimal) and isinstance(postgres, Decimal | float)):
        return False
    noise = abs(Fraction(postgres)) / 10**14 if isinstance(postgres, float) else 0
    distance = abs(Fraction(weir) - Fraction(postgres))
    return last_place(weir) <= Fraction(1, 10**6) and distance <= last_place(weir) / 2 + noise


def last_place(number: Decimal) -> Fraction:
    return Fraction(10) ** int(number.as_tuple().exponent)


def overflow(answers: Answers) -> bool:
    weir = answers.weir
    return isinstance(weir, NoValue) and weir.outcome is Outcome.FAILED and "overflow" in weir.message.lower()


def real_functions(answers: Answers) -> bool:
    weir = answers.weir
    if not isinstance(weir, float) or array("f", [weir])[0] != weir:
        return False
    narrowed = (array("f", [oracle])[0] for oracle in answers.oracles if isinstance(oracle, float))
    return any(math.isclose(weir, oracle, rel_tol=2**-22) for oracle in narrowed)


def real_beside_decimal(answers: Answers) -> bool:
    return isinstance(answers.weir, float) and array("f", [answers.weir])[0] in answers.oracles


def sign_of_nan(answers: Answers) -> bool:
    return isinstance(answers.weir, float) and math.isnan(answers.weir) and answers.postgres == 0


def negated_difference(answers: Answers) -> bool:
    weir = answers.weir
    return isinstance(weir, NoValue) and weir.outcome is Outcome.REFUSED and "difference of times" in weir.message


def short_year(answers: Answers) -> bool:
    weir = answers.weir
    return isinstance(weir, NoValue) and re.match(r"[^']*'\d{1,3}-\d\d-\d\d", weir.message) is not None


def text_of_decimals(answers: Answers) -> bool:
    return same_text(answers, without_trailing_zeros)


def without_trailing_zeros(text: str) -> str:
    return text.rstrip("0").removesuffix(".") if "." in text else text


def text_of_floats(answers: Answers) -> bool:
    return same_text(answers, lambda text: repr(float(text)))


def text_of_times(answers: Answers) -> bool:
    def plain(text: str) -> str:
        if text.endswith(" BC"):
            year, rest = text.removesuffix(" BC").split("-", 1)
            text = f"{'-' if int(year) > 1 else ''}{int(year) - 1:04}-{rest}"
        return without_trailing_zeros(re.sub(r"^\+|(Z|\+00(:00)?)$", "", text.replace("T", " ")))

    return same_text(answers, plain)


def full_case_mapping(answers: Answers) -> bool:
    return same_text(answers, lambda text: text.replace("ß", "SS"))


def same_text(answers: Answers, normalize: Callable[[str], str]) -> bool:
    texts = (oracle for oracle in answers.oracles if isinstance(oracle, str))
    return isinstance(answers.weir, str) and normalize(answers.weir) in map(normalize, texts)


RULES: dict[str, Callable[[Answers], bool]] = {
    "decimal-quotient": decimal_quotient,
    "decimal-product": rounded_decimal,
    "sum-overflow": overflow,
    "decimal-digits": overflow,
    "real-beside-decimal": real_beside_decimal,
    "sign-of-nan": sign_of_nan,
    "negated-difference": negated_difference,
    "short-year": short_year,
    "real-functions": real_functions,
    "text-of-decimals": text_of_decimals,
    "text-of-floats": text_of_floats,
    "text-of-times": text_of_times,
    "full-case-mapping": full_case_mapping,
}
