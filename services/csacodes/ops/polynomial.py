"""An expression of `evaluate`: a tree, as it travels and is stored, and the graph it means."""

import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field
from csacodes.ops.base import Shape
from csacodes.ops.expression import Expression
from csacodes.ops.graph import Vertex, contracted, vertex
from csacodes.ops.operands import check_shapes, excerpt
from csacodes.ops.steps import Step, Verb, broadcast_shape
from csacodes.ops.text import render
from csacodes.ops.tree import Kind, Node, check_tree


@dataclasses.dataclass(frozen=True)
class Polynomial(Expression):
    """A polynomial, homogeneous or not, with NumPy's meaning on one item of each operand.

    `nodes` is a tree: children come before their parent, each has one parent, and the last node is
    the root. Operands that no node uses are allowed, and ignored. `parse` makes one from text.
    """

    name: ClassVar[str] = "evaluate"

    nodes: tuple[Node, ...]
    #: What error messages call the operands. It is no part of the polynomial's identity.
    names: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", tuple(self.nodes))
        check_tree(self.nodes)

    @property
    def signature(self) -> str:
        return f"{self.name}:{render(self.nodes)}"

    @property
    def fractional(self) -> bool:
        return any(node.kind is Kind.FLOAT for node in self.nodes)

    def graph(self, shapes: Sequence[Shape]) -> tuple[Vertex, list[Vertex]]:
        return _graph(self, tuple(map(tuple, shapes)))

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        if field.characteristic == 2 and self.fractional:
            raise InvalidInput(
                "a float constant has no meaning in a field of characteristic 2; use integer "
                "constants"
            )
        return super().apply(field, operands)


@lru_cache(maxsize=16)
def _graph(polynomial: Polynomial, shapes: tuple[Shape, ...]) -> tuple[Vertex, list[Vertex]]:
    nodes = polynomial.nodes
    needed = 1 + max(node.value for node in nodes if node.kind is Kind.VARIABLE)
    check_shapes("the expression", shapes, max(needed, len(shapes)))
    operands = [Vertex(shape) for shape in shapes]
    made: list[Vertex] = []
    for position, node in enumerate(nodes):
        try:
            made.append(_vertex(node, [made[place] for place in node.inputs], operands))
        except InvalidInput as error:
            place = excerpt(render(nodes[: position + 1], polynomial.names))
            raise InvalidInput(f"in {place}: {error}") from None
    return made[-1], operands


def _vertex(node: Node, inputs: list[Vertex], operands: list[Vertex]) -> Vertex:
    match node.kind:
        case Kind.VARIABLE:
            return operands[node.value]
        case Kind.INTEGER | Kind.FLOAT:
            return vertex(Step(Verb.CONSTANT, (node.value, 0, node.exponent)))
        case Kind.ADD | Kind.SUBTRACT | Kind.MULTIPLY:
            return _entry_by_entry(node.kind, *inputs)
        case Kind.MATMUL:
            return matmul(*inputs)
        case Kind.POWER:
            return vertex(Step(Verb.POWER, (node.value,)), inputs)
        case Kind.NEGATE:
            return vertex(Step(Verb.ADD, (-1,)), inputs)
        case Kind.TRANSPOSE:
            return vertex(Step(Verb.TRANSPOSE, tuple(range(len(inputs[0].shape)))[::-1]), inputs)
        case Kind.SUM:
            return _sum(inputs[0], node.axes)
        case Kind.TRACE:
            return _trace(inputs[0])


def _last(count: int) -> range:
    """Names for axes that broadcast."""
    return range(-count, 0)


def _entry_by_entry(kind: Kind, a: Vertex, b: Vertex) -> Vertex:
    if (shape := broadcast_shape([a.shape, b.shape])) is None:
        raise InvalidInput(
            f"shapes {a.shape} and {b.shape} do not broadcast; "
            "counted from the last axis, sizes must be equal or 1"
        )
    if kind is Kind.MULTIPLY:
        return contracted([(each, _last(len(each.shape))) for each in (a, b)], _last(len(shape)))
    return vertex(Step(Verb.ADD, (1, -1) if kind is Kind.SUBTRACT else ()), [a, b])


def matmul(a: Vertex, b: Vertex) -> Vertex:
    """A vector is a row on the left and a column on the right, and that axis is dropped after."""
    left, right = a.shape, b.shape
    if not left or not right:
        raise InvalidInput(f"@ takes no scalars, got shapes {left} and {right}; scale with *")
    if left[-1] != (inner := right[-2:][0]):
        raise InvalidInput(
            f"cannot multiply shapes {left} and {right}: the inner sizes {left[-1]} and {inner} "
            "must be equal"
        )
    if (stack := broadcast_shape([left[:-2], right[:-2]])) is None:
        raise InvalidInput(
            f"cannot multiply shapes {left} and {right}: sizes before the last two must be equal "
            "or 1"
        )
    row, column = ["row"] * (len(left) > 1), ["column"] * (len(right) > 1)
    ours = [*_last(len(left[:-2])), *row, "inner"]
    theirs = [*_last(len(right[:-2])), "inner", *column]
    return contracted([(a, ours), (b, theirs)], [*_last(len(stack)), *row, *column])


def _sum(a: Vertex, axes: Sequence[int]) -> Vertex:
    rank = len(a.shape)
    for axis in axes:
        if not -rank <= axis < rank:
            raise InvalidInput(
                f"axis {axis} is out of range for {rank}-dimensional items; "
                "count axes within one item, without the batch"
            )
    gone = {axis % rank for axis in axes}
    if len(gone) < len(axes):
        raise InvalidInput(f"axes {axes} name an axis twice; give each once")
    return contracted(
        [(a, range(rank))], [axis for axis in range(rank) if axes and axis not in gone]
    )


def _trace(a: Vertex) -> Vertex:
    if len(a.shape) < 2:
        raise InvalidInput(f"trace needs two axes or more, got shape {a.shape}; use sum()")
    length, rest = min(a.shape[:2]), range(2, len(a.shape))
    if not length:
        a = vertex(Step(Verb.RESHAPE, (0, 0, *a.shape[2:])), [a])
    for axis in (0, 1):
        if a.shape[axis] > length:
            a = vertex(Step(Verb.SLICE, (axis, 0, 1, length)), [a])
    return contracted([(a, [0, 0, *rest])], rest)
