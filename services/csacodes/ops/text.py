"""A polynomial's tree as text, with just the parentheses that fix its structure."""

from collections.abc import Sequence
from math import ldexp
from typing import TypeAlias

from csacodes.ops.tree import Kind, Node, fold

# Python's precedences, loosest first. A number needs parentheses only before `.T`.
_SUM, _PRODUCT, _SIGN, _POWER, _NUMBER, _ATOM = range(6)
_INFIX = {
    Kind.ADD: ("+", _SUM),
    Kind.SUBTRACT: ("-", _SUM),
    Kind.MULTIPLY: ("*", _PRODUCT),
    Kind.MATMUL: ("@", _PRODUCT),
}

#: Text, and the precedence of its outermost operator.
_Phrase: TypeAlias = tuple[str, int]


def render(nodes: Sequence[Node], names: Sequence[str] = ()) -> str:
    """The sub-expression at the last node. Operands without a name are x0, x1, ..."""

    def visit(node: Node, inputs: list[_Phrase]) -> _Phrase:
        match node.kind:
            case Kind.VARIABLE:
                return (names[node.value] if node.value < len(names) else f"x{node.value}"), _ATOM
            case Kind.INTEGER | Kind.FLOAT:
                number = ldexp(node.value, node.exponent) if node.kind is Kind.FLOAT else node.value
                return repr(number), (_SIGN if number < 0 else _NUMBER)
            case Kind.POWER:
                return f"{_at_least(inputs[0], _NUMBER)}**{node.value}", _POWER
            case Kind.NEGATE:
                return f"-{_at_least(inputs[0], _SIGN)}", _SIGN
            case Kind.TRANSPOSE:
                return f"{_at_least(inputs[0], _ATOM)}.T", _ATOM
            case Kind.SUM if node.axes:
                axes = node.axes[0] if len(node.axes) == 1 else tuple(sorted(node.axes))
                return f"sum({inputs[0][0]}, axis={axes})", _ATOM
            case Kind.SUM | Kind.TRACE:
                return f"{node.kind.name.lower()}({inputs[0][0]})", _ATOM
            case _:
                symbol, level = _INFIX[node.kind]
                left, right = _at_least(inputs[0], level), _at_least(inputs[1], level + 1)
                return f"{left} {symbol} {right}", level

    return fold(nodes, visit)[0]


def _at_least(phrase: _Phrase, level: int) -> str:
    text, own = phrase
    return text if own >= level else f"({text})"
