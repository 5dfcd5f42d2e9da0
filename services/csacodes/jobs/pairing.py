"""Which axes of its operands an operation lays side by side, so that their labels must agree."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from csacodes.jobs.layout import Layout
from csacodes.ops import Einsum, Kind, Matmul, Node, Polynomial
from csacodes.ops.shapes import summed_axes
from csacodes.ops.tree import fold


class Axis(NamedTuple):
    operand: int
    #: Counted from the end, as labels are.
    place: int


_Axes = tuple[Axis, ...]


@dataclass(frozen=True)
class Pairing:
    """Axes that are walked in step, the first operand's first."""

    axes: _Axes
    #: Whether they leave no axis in the result, so that any common order will do.
    summed: bool


class _Tracer:
    """Follows each axis through an operation, and joins those that meet."""

    def __init__(self, layout: Layout) -> None:
        self._shapes = layout.shapes
        self.operands = [
            tuple(Axis(operand, index) for index in range(-len(shape), 0))
            for operand, shape in enumerate(layout.shapes)
        ]
        self.groups = {axis: {axis} for axes in self.operands for axis in axes}

    def _size(self, axis: Axis) -> int:
        return self._shapes[axis.operand][axis.place]

    def _join(self, a: Axis, b: Axis) -> None:
        if self._size(a) == self._size(b) and self.groups[a] is not self.groups[b]:
            joined = self.groups[a] | self.groups[b]
            self.groups.update(dict.fromkeys(joined, joined))

    def broadcast(self, left: _Axes, right: _Axes) -> _Axes:
        """An axis of length 1 is stretched, and meets nothing."""
        result = []
        for pair in zip_longest(reversed(left), reversed(right)):
            present = [axis for axis in pair if axis is not None]
            long = [axis for axis in present if self._size(axis) != 1]
            if len(long) == 2:
                self._join(*long)
            result.append((long or present)[0])
        return tuple(reversed(result))

    def matmul(self, left: _Axes, right: _Axes) -> _Axes:
        self._join(left[-1], right[-2:][0])
        columns = right[-1:] if len(right) > 1 else ()
        return self.broadcast(left[:-2], right[:-2]) + left[-2:-1] + columns

    def einsum(self, subscripts: str) -> _Axes:
        inputs, _, output = subscripts.partition("->")
        first: dict[str, Axis] = {}
        for letters, axes in zip(inputs.split(","), self.operands, strict=True):
            for letter, axis in zip(letters, axes[1:], strict=True):
                self._join(first.setdefault(letter, axis), axis)
        return tuple(first[letter] for letter in output)

    def visit(self, node: Node, inputs: list[_Axes]) -> _Axes:
        match node.kind:
            case Kind.VARIABLE:
                return self.operands[node.value][1:]
            case Kind.INTEGER | Kind.FLOAT:
                return ()
            case Kind.ADD | Kind.SUBTRACT | Kind.MULTIPLY:
                return self.broadcast(*inputs)
            case Kind.MATMUL:
                return self.matmul(*inputs)
            case Kind.TRANSPOSE:
                return inputs[0][::-1]
            case Kind.SUM:
                gone = summed_axes(node, len(inputs[0]))
                return tuple(axis for place, axis in enumerate(inputs[0]) if place not in gone)
            case Kind.TRACE:
                self._join(*inputs[0][:2])
                return inputs[0][2:]
            case Kind.POWER | Kind.NEGATE:
                return inputs[0]


def pairings(layout: Layout) -> list[Pairing]:
    """Every group of two or more axes that meet. A determinant has none."""
    tracer, operation = _Tracer(layout), layout.operation
    if isinstance(operation, Matmul):
        result = tracer.matmul(*tracer.operands)
    elif isinstance(operation, Einsum | Polynomial):
        batch: _Axes = ()
        for axes in tracer.operands:
            batch = tracer.broadcast(batch, axes[:1])
        if isinstance(operation, Einsum):
            result = batch + tracer.einsum(operation.subscripts)
        else:
            result = batch + fold(operation.nodes, tracer.visit)
    else:
        return []
    members = defaultdict(list)
    for axis, group in tracer.groups.items():
        members[id(group)].append(axis)
    return [
        Pairing(tuple(axes), summed=set(result).isdisjoint(axes))
        for axes in members.values()
        if len(axes) > 1
    ]
