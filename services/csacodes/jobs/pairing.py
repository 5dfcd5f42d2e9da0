"""Which axes of its operands an operation lays side by side, so that their labels must agree."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from csacodes.jobs.layout import Layout
from csacodes.ops import Matmul, Polynomial
from csacodes.ops.graph import Vertex, in_order, vertex
from csacodes.ops.polynomial import matmul
from csacodes.ops.steps import Step, Verb, tracks


class Axis(NamedTuple):
    operand: int
    #: Counted from the end, as labels are.
    place: int


#: For each axis of an array, an axis of an operand that it runs along.
_Axes = tuple[Axis | None, ...]


@dataclass(frozen=True)
class Pairing:
    """Axes that are walked in step, the first operand's first."""

    axes: tuple[Axis, ...]
    #: Whether they leave no axis in the result, so that any common order will do.
    summed: bool


class _Tracer:
    """Follows each axis through a graph, and joins those that meet."""

    def __init__(self, layout: Layout) -> None:
        self.operands = [
            tuple(Axis(operand, index) for index in range(-len(shape), 0))
            for operand, shape in enumerate(layout.shapes)
        ]
        self.groups = {axis: [axis] for axes in self.operands for axis in axes}

    def join(self, axes: list[Axis]) -> None:
        for axis in axes[1:]:
            larger, smaller = sorted((self.groups[axes[0]], self.groups[axis]), key=len)[::-1]
            if larger is not smaller:
                larger += smaller
                self.groups.update(dict.fromkeys(smaller, larger))

    def trace(self, root: Vertex, given: dict[Vertex, _Axes], stretches: bool) -> _Axes:
        """With `stretches`, an axis of length 1 that stays in the result meets nothing."""
        found = dict(given)
        for each in in_order([root]):
            if each in found:
                continue
            names, result = tracks(each.step, [one.shape for one in each.inputs], each.shape)
            meetings: dict[object, list[Axis]] = defaultdict(list)
            for one, own in zip(each.inputs, names, strict=True):
                for name, axis, size in zip(own, found[one], one.shape, strict=True):
                    if (
                        axis
                        and name is not None
                        and (size != 1 or not stretches or name not in result)
                    ):
                        meetings[name].append(axis)
            for axes in meetings.values():
                self.join(axes)
            found[each] = tuple(meetings[name][0] if name in meetings else None for name in result)
        return found[root]

    def pairings(self, kept: set[Axis | None]) -> list[Pairing]:
        """`kept` are the axes that the result runs along."""
        groups = {id(group): group for group in self.groups.values() if len(group) > 1}
        return [Pairing(tuple(sorted(axes)), kept.isdisjoint(axes)) for axes in groups.values()]


def _join_batches(layout: Layout, tracer: _Tracer) -> list[Axis]:
    """Batch axes meet as NumPy broadcasts them. Returns those that are longer than 1."""
    meetings: dict[int, list[Axis]] = defaultdict(list)
    for position, shape in enumerate(layout.shapes):
        batch, _ = layout.operation.split(position, shape)
        for place, size in enumerate(batch):
            if size != 1:
                meetings[len(batch) - place].append(tracer.operands[position][place])
    for axes in meetings.values():
        tracer.join(axes)
    return [axis for axes in meetings.values() for axis in axes]


def pairings(layout: Layout) -> list[Pairing]:
    """Every group of two or more axes that meet."""
    tracer, operation = _Tracer(layout), layout.operation
    batch, stretches = _join_batches(layout, tracer), True
    if isinstance(operation, Matmul):
        leaves = [Vertex(shape) for shape in layout.shapes]
        root = matmul(*leaves)
    elif isinstance(operation, Polynomial):
        root, leaves = operation.graph(layout.items)
    elif subscripts := operation.paired_axes():
        leaves, stretches = [Vertex(shape) for shape in layout.items], False
        root = vertex(Step(Verb.EINSUM, subscripts=subscripts), leaves)
    else:
        return tracer.pairings(kept=set(batch))
    given: dict[Vertex, _Axes] = {
        leaf: axes[len(axes) - len(leaf.shape) :]
        for leaf, axes in zip(leaves, tracer.operands, strict=True)
    }
    return tracer.pairings(kept={*batch, *tracer.trace(root, given, stretches)})
