"""NumPy's functions that arrange entries."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from csacodes.arrays import building, owners
from csacodes.arrays.leaves import Held
from csacodes.arrays.naming import joined, paired
from csacodes.arrays.refusals import NotOffered
from csacodes.arrays.terms import Term, promoted
from csacodes.errors import InvalidInput
from csacodes.ops import Shape
from csacodes.ops.steps import Step, Verb, tracks


def _sizes(shape: Any) -> Shape:
    try:
        return tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise InvalidInput(f"a shape is made of integers, not {shape!r:.80}") from None


def reshape(a: Term, shape: Any = None, order: str = "C", *, newshape: Any = None) -> Term:
    sizes = _sizes(newshape if shape is None else shape)
    known = math.prod(size for size in sizes if size != -1)
    if sizes.count(-1) == 1 and known > 0:
        sizes = tuple(a.vertex.size // known if size == -1 else size for size in sizes)
    if min(sizes, default=0) < 0 or math.prod(sizes) != a.vertex.size:
        raise InvalidInput(f"cannot reshape an array of shape {a.shape} into {shape}")
    if order == "F":
        return transpose(reshape(transpose(a), sizes[::-1]))
    if order != "C":
        raise NotOffered("a lazy array has no layout in memory, so its order is 'C' or 'F'")
    [before], after = tracks(Step(Verb.RESHAPE), [a.shape], sizes)
    lost = [(axis, own) for axis, own in enumerate(a.names) if own and not before[axis]]
    a = a.settled(*(axis for axis, own in lost if own.back))
    names = [a.names[before.index(name)] if name and a.vertex.size else None for name in after]
    for _, own in lost:
        if own.shuffled and not own.back:  # The new axes are in no known order either.
            blurred = own.blurred((a.shape, sizes))
            names = [
                n or (blurred if size > 1 else None) for n, size in zip(names, sizes, strict=True)
            ]
    return a.viewed(building.reshape(a.vertex, sizes), names)


def ravel(a: Term, order: str = "C") -> Term:
    return reshape(a, a.vertex.size, order)


def copy(a: Term) -> Term:
    return a


def transpose(a: Term, axes: Any = None) -> Term:
    order = a.axes(None)[::-1] if axes is None else a.axes(axes)
    if len(order) != a.ndim:
        raise InvalidInput(f"axes {axes!r:.80} do not match an array of shape {a.shape}")
    return a.viewed(building.transpose(a.vertex, order), [a.names[axis] for axis in order])


def swapaxes(a: Term, axis1: int, axis2: int) -> Term:
    order, first, second = list(range(a.ndim)), a.axis(axis1), a.axis(axis2)
    order[first], order[second] = second, first
    return transpose(a, order)


def matrix_transpose(a: Term) -> Term:
    return swapaxes(a, -1, -2)


def moveaxis(a: Term, source: Any, destination: Any) -> Term:
    moved, places = a.axes(source), a.axes(destination)
    if len(moved) != len(places):
        raise InvalidInput("source and destination must have as many axes")
    order = [axis for axis in range(a.ndim) if axis not in moved]
    for place, axis in sorted(zip(places, moved, strict=True)):
        order.insert(place, axis)
    return transpose(a, order)


def expand_dims(a: Term, axis: Any) -> Term:
    rank = a.ndim + len(_sizes(axis))
    new = Term(building.filled((1,) * rank, 0), a.dtype).axes(axis)
    old = iter(zip(a.shape, a.names, strict=True))
    axes = [(1, None) if place in new else next(old) for place in range(rank)]
    vertex = building.reshape(a.vertex, tuple(size for size, _ in axes))
    return a.viewed(vertex, [names for _, names in axes])


def squeeze(a: Term, axis: Any = None) -> Term:
    gone = [place for place in a.axes(axis) if axis is not None or a.shape[place] == 1]
    if any(a.shape[place] != 1 for place in gone):
        raise InvalidInput(f"axis {axis} of shape {a.shape} is not of length 1")
    kept = [place for place in range(a.ndim) if place not in gone]
    vertex = building.reshape(a.vertex, tuple(a.shape[place] for place in kept))
    return a.viewed(vertex, [a.names[place] for place in kept])


def broadcast_to(array: Term, shape: Any) -> Term:
    sizes = _sizes(shape)
    if building.common_shape([array.shape, sizes]) != sizes:
        raise InvalidInput(f"cannot broadcast shape {array.shape} to {sizes}")
    array = with_axes(array, len(sizes))
    names = [n if a == b else None for n, a, b in zip(array.names, array.shape, sizes, strict=True)]
    return array.viewed(building.broadcast(array.vertex, sizes), names)


def flip(m: Term, axis: Any = None) -> Term:
    for place in m.axes(axis):
        m = m.taken(place, range(m.shape[place])[::-1])
    return m


def with_axes(a: Term, count: int) -> Term:
    """`a` with new axes in front, until it has `count`."""
    return expand_dims(a, tuple(range(count - a.ndim))) if a.ndim < count else a


def atleast_1d(a: Term) -> Term:
    return with_axes(a, 1)


def atleast_2d(a: Term) -> Term:
    return with_axes(a, 2)


def _check_headers(parts: Sequence[Term], axis: int) -> None:
    """An owner's table with no header cannot be matched to one that has it."""
    named = [part for part in parts if part.ndim == 2 and part.names[1] and axis == 0]
    if not named:
        return
    for part in parts:
        held = part.vertex
        if isinstance(held, Held) and held.data.array is None and -1 not in held.data.labels:
            raise InvalidInput(
                f"the columns of {named[0].title} have names, and those of {part.title} have none; "
                "its owner can add a header"
            )


def concatenate(arrays: Sequence[Term], axis: int | None = 0) -> Term:
    if not arrays:
        raise InvalidInput("there must be at least one array to join")
    if axis is None:
        return concatenate([ravel(each) for each in arrays])
    first, place = arrays[0], arrays[0].axis(axis)
    dtype = promoted(arrays)
    if place == 0 and any(each.shape[:1] != (0,) for each in arrays):
        # An owner with no rows adds nothing, whatever its header says.
        arrays = [e for e in arrays if not (e.ndim == 2 and not e.shape[0] and e.names[1])]
        first = arrays[0]
    if all(each.ndim == first.ndim for each in arrays):
        arrays = [e.settled(place) if (n := e.names[place]) and n.back else e for e in arrays]
        owners.note_shared_rows(arrays, place)
        owners.note_shared_columns(arrays, place)
        _check_headers(arrays, place)
        own = [
            [("own", i) if a == place else a for a in range(first.ndim)] for i in range(len(arrays))
        ]
        arrays, names = paired(arrays, own, stretching=False)
    rest = [axis for axis in range(first.ndim) if axis != place]
    for each in arrays:
        if each.ndim != first.ndim or any(each.shape[a] != first.shape[a] for a in rest):
            raise InvalidInput(
                f"{first.title or 'a constant'} has shape {first.shape} and "
                f"{each.title or 'a constant'} has shape {each.shape}, so they cannot be joined "
                f"along axis {axis}"
            )
    names[place] = joined(arrays, place)
    vertex = building.concatenate([each.exact for each in arrays], place)
    return Term(vertex, dtype, tuple(names[axis] for axis in range(first.ndim)))


def stack(arrays: Sequence[Term], axis: int = 0) -> Term:
    return concatenate([expand_dims(each, axis) for each in arrays], axis)


def vstack(tup: Sequence[Term]) -> Term:
    return concatenate([atleast_2d(each) for each in tup])


def hstack(tup: Sequence[Term]) -> Term:
    parts = [atleast_1d(each) for each in tup]
    return concatenate(parts, 1 if parts and parts[0].ndim > 1 else 0)


def column_stack(tup: Sequence[Term]) -> Term:
    return concatenate([transpose(atleast_2d(a)) if a.ndim < 2 else a for a in tup], 1)
