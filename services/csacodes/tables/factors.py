"""The factors of a formula as row steps. Their syntax is walked, and only listed calls are made."""

import ast
import operator
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from csacodes.arrays.refusals import NotOffered
from csacodes.columns import Kind
from csacodes.errors import Error, InvalidInput
from csacodes.tables import typed
from csacodes.tables.column import FUNCTIONS, Column
from csacodes.tables.formula import Factor
from csacodes.tables.table import Table
from csacodes.tables.typed import Typed

_OPERATORS: dict[type[ast.AST], Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_METHODS = ("isna", "notna", "isnull", "notnull", "isin", "between", "fillna", "where", "clip")
_NUMPY = (*FUNCTIONS, "where", "clip", "power", "square")
_CONSTANTS = {"np.inf": np.inf, "np.nan": np.nan, "np.pi": np.pi, "np.e": np.e}
_TYPES = {"int": int, "float": float}
_BACKTICKS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True)
class Coded:
    """A factor's value. If it is a category, `reference` is the level that was asked for."""

    value: Typed
    reference: int | None = None


@dataclass(frozen=True)
class _Treatment:
    reference: Any = None


def _dotted(node: ast.AST) -> str:
    """Such as `np.log` or `Sepal.Length`; empty if it is no chain of names."""
    if isinstance(node, ast.Attribute) and (left := _dotted(node.value)):
        return f"{left}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


class _Walk:
    def __init__(self, table: Table) -> None:
        self._table, self._selection = table, table._selection

    def value(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() | str() | None as value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.value(item) for item in items]
            case ast.Name() | ast.Attribute():
                return self._named(node)
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                return self._operate(sign, left, right)
            case ast.UnaryOp(sign, operand):
                return self._operate(sign, operand)
            case ast.Call(function, given, named) if all(each.arg for each in named):
                keywords = {str(each.arg): self.value(each.value) for each in named}
                return self._callable(function)(*map(self.value, given), **keywords)
        raise NotOffered("only columns, constants, operators and row steps may stand in it")

    def _operate(self, sign: ast.AST, *nodes: ast.AST) -> Any:
        values = list(map(self.value, nodes))
        if type(sign) not in _OPERATORS:
            raise NotOffered("it has an operator that columns lack; for conditions use &, | and ~")
        if not any(isinstance(each, Column) for each in values):
            if not all(isinstance(each, int | float) for each in values):
                raise NotOffered("only numbers can be worked out in it")
            if isinstance(sign, ast.Pow | ast.Mult):  # Python's integers have no bound.
                values = list(map(float, values))
        return _OPERATORS[type(sign)](*values)

    def _named(self, node: ast.Name | ast.Attribute) -> Any:
        name = _dotted(node)
        known: dict[str, Any] = {**_CONSTANTS, **_TYPES, "Treatment": _Treatment()}
        if name in known and name not in self._table:
            return known[name]
        if isinstance(node, ast.Attribute) and name not in self._table and node.attr == "days":
            return self._durations(node.value).days
        if not name:
            raise NotOffered("a column has no attribute but .dt.days")
        return self._table[name]

    def _durations(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.Attribute) or node.attr != "dt":
            raise NotOffered("days and total_seconds come after .dt")
        return self._column(self.value(node.value)).dt

    def _column(self, value: Any) -> Column:
        if not isinstance(value, Column):
            raise NotOffered("it needs a column here")
        return value

    def _callable(self, node: ast.AST) -> Any:
        name = _dotted(node)
        own = {
            "I": lambda value: value,
            "Q": lambda name: self._table[str(name)],
            "C": self._category,
            "Treatment": _Treatment,
            "cut": self._cut,
            "pd.cut": self._cut,
        }
        if name in own:
            return own[name]
        if (short := name.removeprefix("np.").removeprefix("numpy.")) in _NUMPY:
            return lambda *given: self._numpy(short, given)
        if isinstance(node, ast.Attribute) and node.attr == "total_seconds":
            return self._durations(node.value).total_seconds
        if isinstance(node, ast.Attribute) and node.attr in (*_METHODS, "abs", "cut", "astype"):
            return getattr(self._column(self.value(node.value)), node.attr)
        raise NotOffered(
            f"it calls {name or 'something'}, and the functions are I, C, Q, cut, NumPy's "
            f"{', '.join(_NUMPY)}, and the row steps of a column"
        )

    def _numpy(self, name: str, given: tuple[Any, ...]) -> Any:
        if not given or not isinstance(given[0], Column | int | float):
            raise NotOffered(f"{name} needs a column or a number")
        with np.errstate(all="ignore"):
            return getattr(np, name)(*given)

    def _cut(self, column: Any, *given: Any, **named: Any) -> Column:
        return self._column(column).cut(*given, **named)

    def _category(self, column: Any, contrast: Any = None, levels: Any = None) -> Coded:
        value = self._selection.pool.as_category(self._column(column)._value)
        if not isinstance(contrast, _Treatment | None):
            raise NotOffered("the only contrast is Treatment")
        if levels is not None:
            if len(set(levels)) < len(levels) or not set(value.levels) <= set(levels):
                raise InvalidInput(f"levels must list each of {list(value.levels)} once")
            value = typed.recoded(value, levels)
        reference = contrast.reference if contrast else None
        if reference is None or not value.levels:
            return Coded(value)
        if reference in value.levels:
            return Coded(value, value.levels.index(reference))
        if type(reference) is int and -len(value.levels) <= reference < len(value.levels):
            return Coded(value, reference % len(value.levels))
        raise InvalidInput(f"the reference is none of the levels {list(value.levels)!r:.300}")


def _tree(text: str) -> ast.AST:
    quoted = _BACKTICKS.sub(lambda found: found[1] or f"Q({found[2]!r})", text)
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(quoted.strip(), mode="eval").body


def factor_value(factor: Factor, table: Table) -> Coded:
    """As in statsmodels, true and false make a category."""
    try:
        found = _Walk(table).value(_tree(factor.text)) if factor.code else table[factor.text]
    except InvalidInput as error:
        if not factor.code:
            raise
        raise type(error)(f"in {factor.text!r:.200}: {error}") from None
    except Error:
        raise
    except (
        SyntaxError,
        TypeError,
        ValueError,
        ArithmeticError,
        RecursionError,
        MemoryError,
    ) as error:
        raise InvalidInput(
            f"{factor.text!r:.200} cannot be worked out: {str(error)!r:.200}"
        ) from None
    if isinstance(found, Coded):
        return found
    if not isinstance(found, Column):
        raise InvalidInput(f"{factor.text!r:.200} uses no column, so it is no term")
    value = found._value
    if value.kind is Kind.BOOLEAN:
        return Coded(table._selection.pool.as_category(value))
    return Coded(value if value.kind is Kind.CATEGORY else typed.as_number(value, "a model"))
