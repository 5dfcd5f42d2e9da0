"""Vertices, made with NumPy's broadcasting. Steps that change nothing, and empty ones, vanish."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from csacodes.arrays.leaves import Empty, Inverse, plain_array
from csacodes.errors import InvalidInput
from csacodes.ops import Shape
from csacodes.ops.graph import (
    Indices,
    Untraceable,
    Vertex,
    contracted,
    index_sizes,
    part_along,
    vertex,
)
from csacodes.ops.steps import Step, Verb, tracks, with_length

_MOST_TERMS = 64

End = Callable[[Vertex, int | None], Vertex | None]


def constant(real: Fraction | int, imaginary: Fraction | int = 0) -> Vertex:
    denominator = math.lcm(real.denominator, imaginary.denominator)
    a, b = int(real * denominator), int(imaginary * denominator)
    if denominator.bit_count() > 1:
        return multiply(constant(a, b), Inverse(denominator))
    return vertex(Step(Verb.CONSTANT, (a, b, 1 - denominator.bit_length())))


def filled(shape: Shape, value: int) -> Vertex:
    return broadcast(constant(value), shape)


def common_shape(shapes: Sequence[Shape]) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InvalidInput(
            f"shapes {', '.join(map(str, shapes))} do not broadcast; counted from the last axis, "
            "sizes must be equal or 1"
        ) from None


def _view(a: Vertex, shape: Shape, verb: Verb, numbers: Sequence[int]) -> Vertex:
    return Empty(shape) if 0 in shape else vertex(Step(verb, tuple(numbers)), [a])


def reshape(a: Vertex, shape: Shape) -> Vertex:
    if a.verb is Verb.RESHAPE:
        a = a.inputs[0]
    return a if a.shape == shape else _view(a, shape, Verb.RESHAPE, shape)


def broadcast(a: Vertex, shape: Shape) -> Vertex:
    return a if a.shape == shape else _view(a, shape, Verb.BROADCAST, shape)


def transpose(a: Vertex, axes: Sequence[int]) -> Vertex:
    if a.verb is Verb.TRANSPOSE:
        a, axes = a.inputs[0], [a.step.numbers[axis] for axis in axes]
    if list(axes) == sorted(axes):
        return a
    return _view(a, tuple(a.shape[axis] for axis in axes), Verb.TRANSPOSE, axes)


def take(a: Vertex, axis: int, indices: Sequence[int]) -> Vertex:
    """The indices are in range, and not negative."""
    shape = with_length(a.shape, axis, len(indices))
    if not indices:
        return Empty(shape)
    stride = indices[1] - indices[0] if len(indices) > 1 else 1
    if not stride or (
        not isinstance(indices, range)
        and any(index != indices[0] + place * stride for place, index in enumerate(indices))
    ):
        return _view(a, shape, Verb.TAKE, (axis, *indices))
    if shape == a.shape and stride == 1:
        return a
    return _view(a, shape, Verb.SLICE, (axis, indices[0], stride, len(indices)))


def concatenate(parts: Sequence[Vertex], axis: int) -> Vertex:
    shape = with_length(parts[0].shape, axis, sum(part.shape[axis] for part in parts))
    step = Step(Verb.CONCATENATE, (axis,))
    flat: list[Vertex] = []
    for part in parts:
        if part.size and part.step == step:  # It is itself joined along this axis.
            flat.extend(part.inputs)
        elif part.size:
            flat.append(part)
    if len(flat) < 2:
        return flat[0] if flat else Empty(shape)
    return vertex(step, flat)


def add(*terms: Vertex) -> Vertex:
    shape = common_shape([term.shape for term in terms])
    if 0 in shape:
        return Empty(shape)
    first = terms[0]  # A long sum has few steps, and so stays shallow.
    if first.verb is Verb.ADD and first.shape == shape and len(first.inputs) < _MOST_TERMS:
        terms = (*first.inputs, *terms[1:])
    return terms[0] if len(terms) == 1 else vertex(Step(Verb.ADD), terms)


def einsum(operands: Sequence[tuple[Vertex, Indices]], output: Indices) -> Vertex:
    """An axis of length 1 is stretched to match others of its name."""
    sizes = index_sizes(operands)
    if 0 in sizes.values():
        return filled(tuple(sizes[index] for index in output), 0)
    return contracted(operands, output)


def multiply(*factors: Vertex) -> Vertex:
    rank = len(common_shape([factor.shape for factor in factors]))
    return einsum([(each, range(rank - len(each.shape), rank)) for each in factors], range(rank))


def power(a: Vertex, exponent: int) -> Vertex:
    if not a.size or exponent == 1:
        return a
    return vertex(Step(Verb.POWER, (exponent,)), [a]) if exponent else filled(a.shape, 1)


def conjugate(a: Vertex) -> Vertex:
    if a.verb is Verb.TRANSPOSE:
        return transpose(conjugate(a.inputs[0]), a.step.numbers)
    return vertex(Step(Verb.CONJUGATE), [a]) if a.size else a


def det(a: Vertex) -> Vertex:
    return vertex(Step(Verb.DET), [a]) if a.size else filled(a.shape[:-2], 1)


def replaced_along(a: Vertex, axis: int, length: int, end: End) -> Vertex:
    """`part_along` for an axis of `a`, which may itself be the end. Raises Untraceable."""
    if found := end(a, axis):
        return found
    name = tracks(a.step, [each.shape for each in a.inputs], a.shape)[1][axis]
    if name is None:
        raise Untraceable
    return part_along(a, name, length, end)


def repeats_along(leaf: Vertex, axis: int) -> bool:
    """Whether the client holds it, and it is the same at every place on the axis."""
    array = plain_array(leaf)
    if array is None:
        return False
    lines = np.moveaxis(array, axis, 0)
    return bool((lines[:2] == lines[:1]).all() and (lines == lines[:1]).all())
