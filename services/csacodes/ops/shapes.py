"""NumPy's shape rules for each kind of node, and what the node costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from math import prod

from csacodes.errors import InvalidInput
from csacodes.ops.base import Shape
from csacodes.ops.tree import Kind, Node


@dataclass(frozen=True)
class Layout:
    """One node, on one item. The costs are those of `Analysis`."""

    shape: Shape
    #: How many terms the node sums over an axis for each entry of its result.
    terms: int = 1
    products: int = 0
    steps: int = 0


def lay_out(node: Node, inputs: Sequence[Shape], operands: Sequence[Shape]) -> Layout:
    """The layout of a node whose inputs have these shapes. Raises InvalidInput."""
    match node.kind:
        case Kind.VARIABLE:
            return Layout(tuple(operands[node.value]))
        case Kind.INTEGER | Kind.FLOAT:
            return Layout(())
        case Kind.ADD | Kind.SUBTRACT | Kind.MULTIPLY:
            shape = _broadcast(*inputs)
            if shape is None:
                raise InvalidInput(
                    f"shapes {inputs[0]} and {inputs[1]} do not broadcast; "
                    "counted from the last axis, sizes must be equal or 1"
                )
            return Layout(shape, steps=prod(shape))
        case Kind.MATMUL:
            return _matmul(*inputs)
        case Kind.POWER:
            multiplications = max(node.value.bit_length() + node.value.bit_count() - 2, 1)
            return Layout(inputs[0], steps=multiplications * prod(inputs[0]))
        case Kind.NEGATE:
            return Layout(inputs[0], steps=prod(inputs[0]))
        case Kind.TRANSPOSE:
            return Layout(inputs[0][::-1])
        case Kind.SUM:
            return _sum(inputs[0], summed_axes(node, len(inputs[0])))
        case Kind.TRACE:
            return _trace(inputs[0])


def summed_axes(node: Node, rank: int) -> tuple[int, ...]:
    """The axes, counted from zero, that a SUM node removes from an item with `rank` axes."""
    for axis in node.axes:
        if not -rank <= axis < rank:
            raise InvalidInput(
                f"axis {axis} is out of range for {rank}-dimensional items; "
                "count axes within one item, without the batch"
            )
    axes = tuple(axis % rank for axis in node.axes)
    if len(set(axes)) < len(axes):
        raise InvalidInput(f"axes {node.axes} name an axis twice; give each once")
    return axes or tuple(range(rank))


def _broadcast(a: Shape, b: Shape) -> Shape | None:
    pairs = list(zip_longest(reversed(a), reversed(b), fillvalue=1))
    if any(m != n and 1 not in (m, n) for m, n in pairs):
        return None
    return tuple(n if m == 1 else m for m, n in reversed(pairs))


def _matmul(a: Shape, b: Shape) -> Layout:
    if not a or not b:
        raise InvalidInput(f"@ takes no scalars, got shapes {a} and {b}; scale with *")
    inner, columns = (b[0], ()) if len(b) == 1 else (b[-2], b[-1:])
    if a[-1] != inner:
        raise InvalidInput(
            f"cannot multiply shapes {a} and {b}: the inner sizes {a[-1]} and {inner} must be equal"
        )
    stack = _broadcast(a[:-2], b[:-2])
    if stack is None:
        raise InvalidInput(
            f"cannot multiply shapes {a} and {b}: sizes before the last two must be equal or 1"
        )
    shape = stack + a[-2:-1] + columns
    return Layout(shape, terms=inner, products=inner * prod(shape))


def _sum(shape: Shape, axes: Sequence[int]) -> Layout:
    kept = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    return Layout(kept, terms=prod(shape[axis] for axis in axes), steps=prod(shape))


def _trace(shape: Shape) -> Layout:
    if len(shape) < 2:
        raise InvalidInput(f"trace needs two axes or more, got shape {shape}; use sum()")
    return _sum((min(shape[:2]), *shape[2:]), [0])
