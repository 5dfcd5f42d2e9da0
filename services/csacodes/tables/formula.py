"""The text of a model's formula, as terms of factors. Nothing in it is ever run as Python.

formulaic parses it. The terms are expanded here, since formulaic has no limit on their number, and
orders them otherwise than statsmodels does.
"""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.tables.extra import library

MAX_CHARACTERS = 1 << 15
MAX_TERMS = 700


class Factor(NamedTuple):
    """`text` is the name of a column, unless it is `code`."""

    text: str
    code: bool = False


#: The factors of an interaction. The intercept has none.
Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    response: Factor
    terms: tuple[Term, ...]


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[Factor], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    if len(found) > MAX_TERMS:
        raise LimitExceeded(f"a formula has at most {MAX_TERMS} terms")
    return list(found.values())


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if () in left or () in right:
        raise InvalidInput("the formula has the intercept in an interaction; take it out")
    if len(left) * len(right) > 50 * MAX_TERMS:
        raise LimitExceeded(f"a formula has at most {MAX_TERMS} terms")
    return _distinct([a + b for a, b in itertools.product(left, right)])


def _factor(token: Any) -> list[Term]:
    text, kind = token.token, token.kind.value
    if kind == "value":
        if text != "1":
            raise InvalidInput(f"the formula has {text!r:.40} as a term; write I(...) around it")
        return [()]
    if kind == "python" and token.source and token.source_end is not None:
        # A term's name keeps the quotes that were typed, as in statsmodels.
        typed = token.source[token.source_start : token.source_end + 1]
        text = text.replace("'", '"') if "'" not in typed and "\\" not in text else text
    return [(Factor(text, code=kind == "python"),)]


def _power(base: list[Term], exponent: Any) -> list[Term]:
    text = getattr(exponent, "token", "")
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text)):
        raise InvalidInput("in a formula, ** takes a whole number; for a square, write I(x ** 2)")
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        terms = _distinct(terms + _crossed(terms, base))
    return terms


def _terms(node: Any) -> list[Term]:
    summands = []
    while getattr(node, "args", None) and len(node.args) == 2 and node.operator.symbol in "+-":
        summands.append((node.operator.symbol, node.args[1]))  # A long sum would be too deep.
        node = node.args[0]
    terms = _product(node)
    for sign, other in reversed(summands):
        more = _terms(other)
        dropped = set(map(frozenset, more)) if sign == "-" else ()
        terms = (
            [t for t in terms if frozenset(t) not in dropped]
            if dropped
            else _distinct(terms + more)
        )
    return terms


def _product(node: Any) -> list[Term]:
    if not hasattr(node, "args"):
        return _factor(node)
    symbol, operands = node.operator.symbol, node.args
    if symbol in ("**", "^") and len(operands) == 2:
        return _power(_terms(operands[0]), operands[1])
    if symbol == "+" and len(operands) == 1:
        return _terms(operands[0])
    if symbol not in ("*", ":", "/") or len(operands) != 2:
        raise InvalidInput(f"the formula has {symbol!r:.20} where only + - * : / and ** may stand")
    left, right = map(_terms, operands)
    if symbol == "/":
        whole = tuple(factor for term in left for factor in term)
        return _distinct(left + _crossed([whole], right))
    return _distinct((left + right) * (symbol == "*") + _crossed(left, right))


def _syntax(text: str) -> Any:
    parser = library("formulaic.parser").DefaultFormulaParser()
    try:
        with warnings.catch_warnings(action="ignore"):
            return parser.get_ast(text)
    except Exception as error:  # It has errors of many kinds, from Python's own parser too.
        problem = str(error).partition("\n")[0][:200]
        raise InvalidInput(f"the formula cannot be read: {problem!r}") from None


def parse_formula(text: Any) -> Formula:
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS:
        raise InvalidInput(f"a formula is text of at most {MAX_CHARACTERS} characters")
    root = _syntax(text)
    if len(getattr(root, "args", ())) != 2 or root.operator.symbol != "~":
        raise InvalidInput("a formula has a response and terms, as in 'outcome ~ age + sex'")
    try:
        left, right = map(_terms, root.args)
    except RecursionError:
        raise LimitExceeded("the formula is nested too deeply") from None
    if len(left) != 1 or len(left[0]) != 1:
        raise InvalidInput("a formula has one response; for a sum, write I(a + b) ~ ...")
    if not right:
        raise InvalidInput("the formula has no terms")
    return Formula(left[0][0], tuple(right))
