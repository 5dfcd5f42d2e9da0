"""From the text of an expression to a polynomial. Python's parser reads it; nothing runs it."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from csacodes.errors import InvalidInput
from csacodes.ops.operands import excerpt
from csacodes.ops.polynomial import Polynomial
from csacodes.ops.tree import MAX_NODES, Growth, Kind, Node, grow
from csacodes.syntax import parser_lock

MAX_CHARACTERS = 16384

_SYNTAX = "use + - * @ **, .T, sum(), trace(), numbers and the operands' names"
_SHORTEN = "stack the terms of a long sum in one array, and use sum()"
_OPERATORS = {
    ast.Add: Kind.ADD,
    ast.Sub: Kind.SUBTRACT,
    ast.Mult: Kind.MULTIPLY,
    ast.MatMult: Kind.MATMUL,
}

#: The sub-expressions that a piece of syntax takes, and the node that it makes of them, with
#: placeholders for inputs. There is no node where it passes its one input through.
_Reading: TypeAlias = tuple[list[ast.expr], Node | None]


def parse(expression: str, names: Sequence[str]) -> Polynomial:
    """The polynomial that `expression` writes, in which operand i is called `names[i]`.

    It may use `+ - * @ **`, signs, `.T`, `sum`, `trace` and constants, which mean what they do in
    NumPy. Anything else raises InvalidInput with its column.

    >>> parse("x.T @ (x@w - y)", ["x", "w", "y"]).signature
    'evaluate:x0.T @ (x0 @ x1 - x2)'
    """
    if not all(isinstance(name, str) for name in names):
        raise InvalidInput("the operands' names must be strings, as the expression spells them")
    if len(set(names)) < len(names):
        raise InvalidInput(f"the operands' names must differ, got {excerpt(', '.join(names))}")
    nodes = _Parser(expression, list(names), discover=False).nodes()
    return Polynomial(nodes, names=tuple(names))


def variables(expression: str) -> list[str]:
    """The names that `expression` uses, in order of first use. Bad syntax raises as in `parse`."""
    names: list[str] = []
    _Parser(expression, names, discover=True).nodes()
    return names


class _Parser:
    """Reads one expression. With `discover`, a new name joins `names` and is no error."""

    def __init__(self, expression: str, names: list[str], *, discover: bool) -> None:
        if not isinstance(expression, str):
            raise InvalidInput(
                f"the expression must be a string such as 'x @ y', got {type(expression).__name__}"
            )
        if len(expression) > MAX_CHARACTERS:
            raise InvalidInput(
                f"the expression has {len(expression)} characters, and the most is "
                f"{MAX_CHARACTERS}; {_SHORTEN}"
            )
        # Line breaks count as spaces, so a place is one number: the column.
        line = re.sub(r"\s", " ", expression)
        self._text = line.lstrip()
        self._indent = len(line) - len(self._text)
        self._names = names
        self._discover = discover

    def nodes(self) -> tuple[Node, ...]:
        """The nodes, children first and from left to right, found without recursion."""
        nodes: list[Node] = []
        finished: list[tuple[int, Growth]] = []
        todo: list[tuple[ast.expr, Node | None]] = [(self._syntax(), None)]
        while todo:
            syntax, node = todo.pop()
            try:
                if node is None:
                    children, node = self._read(syntax)
                    if node is not None:
                        todo.append((syntax, node))
                    todo.extend((child, None) for child in reversed(children))
                    continue
                if len(nodes) == MAX_NODES:
                    raise InvalidInput(
                        f"there are more than {MAX_NODES} operations and values; {_SHORTEN}"
                    )
                inputs = [finished.pop() for _ in node.inputs][::-1]
                finished.append((len(nodes), grow(node, [growth for _, growth in inputs])))
                nodes.append(replace(node, inputs=tuple(position for position, _ in inputs)))
            except InvalidInput as error:
                start = len(self._source(0, syntax.col_offset))
                text = self._source(syntax.col_offset, syntax.end_col_offset)
                raise self._error(start, text, str(error)) from None
        return tuple(nodes)

    def _syntax(self) -> ast.expr:
        text = self._text
        if not text:
            raise InvalidInput("the expression is empty; write one such as 'x @ y + 1'")
        for start, character in enumerate(text):
            # A comment would silently swallow the lines after it.
            if character in "#'\"\\" or not character.isprintable():
                raise self._error(start, character, f"this character is not allowed; {_SYNTAX}")
        try:
            with parser_lock:
                return ast.parse(text, mode="eval").body
        except SyntaxError as error:
            start = min(error.offset or len(text), len(text)) - 1
            cause = re.split(r"[.:;] ", error.msg)[0]
            raise self._error(start, text[start : start + 20], f"{cause}; {_SYNTAX}") from None
        except (RecursionError, MemoryError):  # How Python's parser reports its own depth limits.
            raise InvalidInput(f"the expression is nested too deeply; {_SHORTEN}") from None

    def _source(self, start: int, end: int | None) -> str:
        """The text between two of `ast`'s offsets, which count bytes."""
        return self._text.encode()[start:end].decode()

    def _error(self, start: int, text: str, message: str) -> InvalidInput:
        column = self._indent + start + 1
        return InvalidInput(f"column {column} of the expression, at {excerpt(text)}: {message}")

    def _read(self, syntax: ast.expr) -> _Reading:
        match syntax:
            case ast.Name():
                # `syntax.id` is Unicode-normalised, so it may not be what the caller wrote.
                return [], self._variable(self._source(syntax.col_offset, syntax.end_col_offset))
            case ast.Constant(value=value):
                return [], _constant(value)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return [operand], None
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return [operand], Node(Kind.NEGATE, (0,))
            case ast.BinOp():
                return _binary(syntax)
            case ast.Attribute(value=operand, attr="T"):
                return [operand], Node(Kind.TRANSPOSE, (0,))
            case ast.Call():
                return _call(syntax)
        raise InvalidInput(f"this is not supported; {_SYNTAX}")

    def _variable(self, name: str) -> Node:
        if name not in self._names:
            if not self._discover:
                known = excerpt(", ".join(self._names))
                raise InvalidInput(f"unknown name; pass it as an operand, or use one of {known}")
            self._names.append(name)
        return Node(Kind.VARIABLE, value=self._names.index(name))


def _constant(value: object) -> Node:
    if type(value) is int:
        return Node(Kind.INTEGER, value=value)
    if type(value) is not float or not math.isfinite(value):
        raise InvalidInput("a constant must be an integer or a finite real float")
    numerator, denominator = value.as_integer_ratio()
    zeros = max((numerator & -numerator).bit_length() - 1, 0)
    return Node(Kind.FLOAT, value=numerator >> zeros, exponent=zeros + 1 - denominator.bit_length())


def _integer(syntax: ast.expr) -> int | None:
    """The value of an integer literal with at most one sign."""
    sign = 1
    if isinstance(syntax, ast.UnaryOp) and isinstance(syntax.op, ast.UAdd | ast.USub):
        sign = -1 if isinstance(syntax.op, ast.USub) else 1
        syntax = syntax.operand
    if isinstance(syntax, ast.Constant) and type(syntax.value) is int:
        return sign * syntax.value
    return None


def _binary(syntax: ast.BinOp) -> _Reading:
    if type(syntax.op) in _OPERATORS:
        return [syntax.left, syntax.right], Node(_OPERATORS[type(syntax.op)], (0, 0))
    match syntax.op:
        case ast.Pow():
            power = _integer(syntax.right)
            if power is None or power < 0:
                raise InvalidInput(
                    "a power must be a non-negative integer written as a number, as in x**2"
                )
            return [syntax.left], Node(Kind.POWER, (0,), value=power)
        case ast.Div() | ast.FloorDiv() | ast.Mod():
            raise InvalidInput(
                "a polynomial has no division; multiply by a constant such as 0.5, "
                "or divide the result afterwards"
            )
        case ast.BitXor():
            raise InvalidInput("^ is not supported; write a power with **")
    raise InvalidInput(f"this operator is not supported; {_SYNTAX}")


def _call(syntax: ast.Call) -> _Reading:
    match syntax.func:
        case ast.Name(id="sum" | "trace" as function):
            arguments = syntax.args
        case ast.Attribute(value=ast.Name(id="np" | "numpy"), attr="sum" | "trace") if (
            syntax.args and isinstance(syntax.args[0], ast.Name)
        ):
            raise InvalidInput("write sum(x) or trace(x), without the module's name")
        case ast.Attribute(value=operand, attr="sum" | "trace" as function):
            arguments = [operand, *syntax.args]
        case _:
            raise InvalidInput(f"the only functions are sum and trace; {_SYNTAX}")
    if function == "trace":
        if len(arguments) != 1 or syntax.keywords:
            raise InvalidInput("trace takes one array: write trace(x) or x.trace()")
        return arguments, Node(Kind.TRACE, (0,))
    options = [*arguments[1:], *(keyword.value for keyword in syntax.keywords)]
    if not arguments or len(options) > 1 or any(k.arg != "axis" for k in syntax.keywords):
        raise InvalidInput("sum takes one array and its axes: write sum(x) or sum(x, axis=0)")
    axes = _axes(options[0]) if options else None
    # In NumPy, axis=() sums nothing, whereas a node with no axes sums everything.
    return arguments[:1], None if axes == () else Node(Kind.SUM, (0,), axes=axes or ())


def _axes(syntax: ast.expr) -> tuple[int, ...] | None:
    if isinstance(syntax, ast.Constant) and syntax.value is None:
        return None
    items = syntax.elts if isinstance(syntax, ast.Tuple) else [syntax]
    axes = []
    for item in items:
        axis = _integer(item)
        if axis is None:
            raise InvalidInput("axis must be an integer, a tuple of integers or None, as in axis=0")
        axes.append(axis)
    return tuple(axes)
