"""The steps of a program: what each one means, the shape that it gives, and where axes go."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from math import prod
from typing import TypeAlias

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.ops.base import Shape
from csacodes.ops.einsum import Einsum

#: A job takes as many, and the batch is one of them.
MAX_AXES = 23
#: The most for a power, and for the degree of any part of an expression.
MAX_DEGREE = 4096
MAX_CONSTANT_BITS = 1 << 16


class Verb(IntEnum):
    """What a step does, with NumPy's meaning. The comments say what its `numbers` are."""

    #: The operand's number.
    INPUT = 1
    #: a, b and e, for (a + bi)·2**e.
    CONSTANT = 2
    #: None, or for each input its sign. Workers of release 0.2.0 take no signs in a program.
    ADD = 3
    EINSUM = 4
    #: The power of each entry.
    POWER = 5
    CONJUGATE = 6
    DET = 7
    #: The new shape, for both.
    RESHAPE = 8
    BROADCAST = 9
    #: The old axis at each new place.
    TRANSPOSE = 10
    #: The axis, the first index, the stride and the count.
    SLICE = 11
    #: The axis, and then the indices.
    TAKE = 12
    #: The axis.
    CONCATENATE = 13


#: The steps that only pick and arrange the entries of one array.
VIEWS = (Verb.RESHAPE, Verb.BROADCAST, Verb.TRANSPOSE, Verb.SLICE, Verb.TAKE)
_ON_ONE_AXIS = (Verb.SLICE, Verb.TAKE, Verb.CONCATENATE)


@dataclass(frozen=True)
class Step:
    verb: Verb
    numbers: tuple[int, ...] = ()
    #: Those of an einsum, with its output written out.
    subscripts: str = ""


#: A name for each axis of an array. Axes of one name are walked in step; None is no name.
Tracks: TypeAlias = tuple[int | str | None, ...]


def broadcast_shape(shapes: Sequence[Shape]) -> Shape | None:
    """The shape to which all broadcast, if there is one."""
    rank = max(map(len, shapes))
    padded = [(1,) * (rank - len(shape)) + shape for shape in shapes]
    sizes = [set(along) - {1} or {1} for along in zip(*padded, strict=True)]
    return None if any(len(each) > 1 for each in sizes) else tuple(each.pop() for each in sizes)


def _without(shape: Shape, axis: int) -> Shape:
    return shape[:axis] + shape[axis + 1 :]


def with_length(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _shape(step: Step, shapes: Sequence[Shape]) -> Shape | None:
    numbers = step.numbers
    match step.verb, shapes, numbers:
        case Verb.CONSTANT, [], [real, imaginary, exponent]:
            if max(real.bit_length(), imaginary.bit_length(), abs(exponent)) <= MAX_CONSTANT_BITS:
                return ()
        case Verb.ADD, [_, *_], _ if len(numbers) in (0, len(shapes)) and {*numbers} <= {1, -1}:
            return broadcast_shape(shapes)
        case Verb.EINSUM, [_, *_], [] if Einsum(step.subscripts).subscripts == step.subscripts:
            return Einsum(step.subscripts).result_shape(shapes)
        case Verb.POWER, [shape], [power] if 0 <= power <= MAX_DEGREE:
            return shape
        case Verb.CONJUGATE, [shape], []:
            return shape
        case Verb.DET, [shape], [] if len(shape) >= 2 and shape[-1] == shape[-2]:
            return shape[:-2]
        case Verb.RESHAPE, [shape], _ if len(numbers) <= MAX_AXES and prod(numbers) == prod(shape):
            return numbers
        case Verb.BROADCAST, [shape], _ if broadcast_shape([shape, numbers]) == numbers:
            return numbers
        case Verb.TRANSPOSE, [shape], _ if sorted(numbers) == list(range(len(shape))):
            return tuple(shape[axis] for axis in numbers)
        case Verb.SLICE, [shape], [axis, first, stride, count] if 0 <= axis < len(shape) and stride:
            if all(0 <= end < shape[axis] for end in (first, first + stride * (count - 1))):
                return with_length(shape, axis, count)
        case Verb.TAKE, [shape], [axis, *indices] if 0 <= axis < len(shape) and indices:
            if min(indices) >= 0 and max(indices) < shape[axis]:
                return with_length(shape, axis, len(indices))
        case Verb.CONCATENATE, [shape, *_], [axis] if 0 <= axis < len(shape):
            if all(
                len(each) == len(shape) and _without(each, axis) == _without(shape, axis)
                for each in shapes
            ):
                return with_length(shape, axis, sum(each[axis] for each in shapes))
    return None


def shape_of(step: Step, shapes: Sequence[Shape]) -> Shape:
    """The shape that `step` makes of these. Steps come from the network, so all is checked."""
    shape = _shape(step, shapes)
    if shape is None or min(shape, default=0) < 0:
        raise InvalidInput(
            f"a {step.verb.name.lower()} step does not fit its inputs, of shapes "
            f"{list(shapes)!s:.200}, or its own numbers"
        )
    if len(shape) > MAX_AXES or prod(shape) > 1 << 56:
        raise InvalidInput(f"an array may have at most {MAX_AXES} axes and 2^56 entries")
    return shape


def view(step: Step, array: Array) -> Array:
    """Apply one of the `VIEWS`."""
    numbers = step.numbers
    match step.verb:
        case Verb.RESHAPE:
            return array.reshape(numbers)
        case Verb.BROADCAST:
            return np.broadcast_to(array, numbers)
        case Verb.TRANSPOSE:
            return array.transpose(numbers)
        case Verb.SLICE:
            axis, first, stride, count = numbers
            stop = first + stride * count
            return array[(*[slice(None)] * axis, slice(first, stop if stop >= 0 else None, stride))]
    # Unlike `take`, this never copies the whole of an array that is not contiguous.
    return np.moveaxis(np.moveaxis(array, numbers[0], 0)[list(numbers[1:])], 0, numbers[0])


def for_stack(step: Step, count: int) -> Step:
    """The view or concatenation that does the same to each of `count` arrays along a new axis 0.

    For a broadcast, the arrays must have as many axes as its result.
    """
    if step.verb in _ON_ONE_AXIS:
        return Step(step.verb, (step.numbers[0] + 1, *step.numbers[1:]))
    if step.verb is Verb.TRANSPOSE:
        return Step(step.verb, (0, *(axis + 1 for axis in step.numbers)))
    return Step(step.verb, (count, *step.numbers))


def tracks(step: Step, shapes: Sequence[Shape], result: Shape) -> tuple[list[Tracks], Tracks]:
    """Names for the axes of a step's inputs and of its result.

    A part of the result along a named axis needs only that part of the inputs' axes of that name.
    A name that the result lacks is summed over.
    """
    names: Tracks = tuple(range(len(result)))
    if step.verb is Verb.EINSUM:
        terms, _, output = step.subscripts.partition("->")
        return [tuple(term) for term in terms.split(",")], tuple(output)
    if step.verb is Verb.TRANSPOSE:
        return [names], step.numbers
    if step.verb is Verb.DET:
        return [(*names, None, None)], names
    if step.verb in _ON_ONE_AXIS:
        names = tuple(None if axis == step.numbers[0] else axis for axis in names)
        return [names] * len(shapes), names
    if step.verb is Verb.RESHAPE:
        before, after = _runs(shapes[0]), _runs(result)
        old = tuple(name if name in after else None for name in before)
        new = tuple(name if name in before else None for name in after)
        return [old], new
    return [_unstretched(shape, result) for shape in shapes], names


def _runs(shape: Shape) -> list[str | None]:
    """A name for each axis that is the same in any reshaping that leaves the axis whole."""
    return [f"{prod(shape[:axis])} {size}" if size > 1 else None for axis, size in enumerate(shape)]


def _unstretched(shape: Shape, result: Shape) -> Tracks:
    """For each axis, the one of `result` that it becomes; None if broadcasting stretches it."""
    first = len(result) - len(shape)
    return tuple(axis if size == result[axis] else None for axis, size in enumerate(shape, first))


def resized(step: Step, axis: int | None, length: int) -> Step:
    """`step` for a result that has another `length` along the named `axis`, if it has that axis."""
    if axis is not None and step.verb in (Verb.RESHAPE, Verb.BROADCAST):
        return dataclasses.replace(step, numbers=with_length(step.numbers, axis, length))
    return step
