"""A polynomial as a flat tree of nodes, and the limits that make any valid tree safe to take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

from csacodes.errors import InvalidInput
from csacodes.ops.operands import MAX_AXES
from csacodes.ops.steps import MAX_DEGREE

MAX_NODES = 2048
MAX_DEPTH = 512
MAX_VARIABLES = 1024
#: The most bits in the magnitude of one integer constant.
MAX_INTEGER_BITS = 1024
#: The most bits that the coefficients of a sub-expression may need, on both sides of the point.
MAX_COEFFICIENT_BITS = 65536

T = TypeVar("T")


class Kind(IntEnum):
    """What a node computes from its inputs, with NumPy's meaning on one item."""

    #: Operand number `value`.
    VARIABLE = 1
    #: The constant `value`.
    INTEGER = 2
    #: The constant value·2**exponent, which is exactly a float64.
    FLOAT = 3
    ADD = 4
    SUBTRACT = 5
    MULTIPLY = 6
    MATMUL = 7
    #: Each entry to the power `value`.
    POWER = 8
    NEGATE = 9
    TRANSPOSE = 10
    #: The sum over `axes`, or over all axes if there are none.
    SUM = 11
    TRACE = 12


_LEAVES = (Kind.VARIABLE, Kind.INTEGER, Kind.FLOAT)
_BINARY = (Kind.ADD, Kind.SUBTRACT, Kind.MULTIPLY, Kind.MATMUL)


@dataclass(frozen=True)
class Node:
    """One step of a polynomial. `inputs` are the positions of earlier nodes.

    A field that the kind does not use must keep its default.
    """

    kind: Kind
    inputs: tuple[int, ...] = ()
    value: int = 0
    exponent: int = 0
    axes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "kind", Kind(self.kind))
        except ValueError:
            raise InvalidInput(
                f"unknown kind of node {self.kind!r}; the kinds are 1 to {len(Kind)}"
            ) from None
        try:
            object.__setattr__(self, "inputs", tuple(self.inputs))
            object.__setattr__(self, "axes", tuple(self.axes))
        except TypeError:
            raise InvalidInput("a node's inputs and axes must be tuples of integers") from None
        if any(type(n) is not int for n in (*self.inputs, self.value, self.exponent, *self.axes)):
            raise InvalidInput("a node's inputs, value, exponent and axes must be Python integers")
        self._check_fields()
        self._check_ranges()

    def _check_fields(self) -> None:
        kind = self.kind
        if kind in _LEAVES:
            arity = 0
        elif kind in _BINARY:
            arity = 2
        else:
            arity = 1
        if len(self.inputs) != arity:
            raise InvalidInput(
                f"the number of inputs of a {kind.name} node must be {arity}, "
                f"got {len(self.inputs)}"
            )
        owners = {"value": (*_LEAVES, Kind.POWER), "exponent": (Kind.FLOAT,), "axes": (Kind.SUM,)}
        for name, kinds in owners.items():
            if getattr(self, name) and kind not in kinds:
                raise InvalidInput(f"a {kind.name} node has no {name}; leave it unset")

    def _check_ranges(self) -> None:
        kind, bits = self.kind, self.value.bit_length()
        if kind is Kind.VARIABLE and not 0 <= self.value < MAX_VARIABLES:
            raise InvalidInput(f"a variable's number must be from 0 to {MAX_VARIABLES - 1}")
        if kind is Kind.INTEGER and bits > MAX_INTEGER_BITS:
            raise InvalidInput(
                f"an integer constant may have at most {MAX_INTEGER_BITS} bits, got {bits}; "
                "pass it as an operand"
            )
        if kind is Kind.FLOAT and not (bits <= 53 and -1074 <= self.exponent <= 1024 - bits):
            raise InvalidInput(
                "a float constant must be a finite float64: a value of at most 53 bits, and an "
                "exponent from -1074 to 1024 less those bits"
            )
        if kind is Kind.POWER and not 0 <= self.value <= MAX_DEGREE:
            raise InvalidInput(f"a power must be from 0 to {MAX_DEGREE}")
        if len(self.axes) > MAX_AXES or any(not -MAX_AXES <= a < MAX_AXES for a in self.axes):
            raise InvalidInput(
                f"a sum takes at most {MAX_AXES} axes, each from {-MAX_AXES} to {MAX_AXES - 1}"
            )


@dataclass(frozen=True)
class Growth:
    """How large a sub-expression is, found without computing any of it."""

    depth: int
    degree: int
    #: Bits of its coefficients before and after the binary point.
    whole_bits: int
    fraction_bits: int


def grow(node: Node, inputs: Sequence[Growth]) -> Growth:
    """The growth of a node from that of its inputs. Raises InvalidInput past a limit."""
    depth = 1 + max((given.depth for given in inputs), default=0)
    parts = [(given.degree, given.whole_bits, given.fraction_bits) for given in inputs]
    match node.kind:
        case Kind.VARIABLE:
            degree, whole, fraction = 1, 0, 0
        case Kind.INTEGER | Kind.FLOAT:
            whole = max(node.value.bit_length() + node.exponent, 0)
            degree, fraction = 0, max(-node.exponent, 0)
        case Kind.MULTIPLY | Kind.MATMUL:
            degree, whole, fraction = (a + b for a, b in zip(*parts, strict=True))
        case Kind.POWER:
            degree, whole, fraction = (node.value * part for part in parts[0])
        case _:
            degree, whole, fraction = (max(column) for column in zip(*parts, strict=True))
    # Whatever adds terms costs a bit, so that powers of sum(x**0), of degree 0, are limited too.
    if node.kind in (Kind.ADD, Kind.SUBTRACT, Kind.MATMUL, Kind.SUM, Kind.TRACE):
        whole += 1
    if depth > MAX_DEPTH:
        raise InvalidInput(
            f"operations are nested more than {MAX_DEPTH} deep; "
            "stack the terms of a long sum in one array, and use sum()"
        )
    if degree > MAX_DEGREE:
        raise InvalidInput(f"the degree is {degree}, and the most is {MAX_DEGREE}; lower a power")
    if whole + fraction > MAX_COEFFICIENT_BITS:
        raise InvalidInput(
            f"the constants grow to about {whole + fraction} bits, and the most is "
            f"{MAX_COEFFICIENT_BITS}; lower a power"
        )
    return Growth(depth, degree, whole, fraction)


def fold(nodes: Sequence[Node], visit: Callable[[Node, list[T]], T]) -> T:
    """The root's value, where `visit` gives a node's from its inputs'.

    There is no recursion, and a value is dropped as soon as its parent has been visited.
    """
    live: dict[int, T] = {}
    for position, node in enumerate(nodes):
        live[position] = visit(node, [live.pop(index) for index in node.inputs])
    return live[len(nodes) - 1]


def check_tree(nodes: Sequence[Node]) -> None:
    """Refuse anything but one tree within the limits, with a variable, and children first."""
    if not 1 <= len(nodes) <= MAX_NODES:
        raise InvalidInput(f"a polynomial has 1 to {MAX_NODES} nodes, got {len(nodes)}")
    unused: set[int] = set()
    for position, node in enumerate(nodes):
        if not isinstance(node, Node):
            raise InvalidInput(f"node {position} must be a Node, got {type(node).__name__}")
        for index in node.inputs:
            if not 0 <= index < position:
                raise InvalidInput(f"the inputs of node {position} must be earlier nodes")
            if index not in unused:
                raise InvalidInput(f"node {index} is an input twice; repeat its sub-tree instead")
            unused.remove(index)
        unused.add(position)
    if len(unused) > 1:
        raise InvalidInput(f"node {min(unused)} is not part of the last node's tree; remove it")
    if not any(node.kind is Kind.VARIABLE for node in nodes):
        raise InvalidInput("the expression has no variable; use at least one of the operands")
    fold(nodes, grow)
