"""Warnings about columns that a precision or a bound rounds to nothing."""

import itertools
from collections.abc import Iterator

import numpy as np

from csacodes.field import Array
from csacodes.numbers.labels import Labels
from csacodes.numbers.profile import Profile, blocks_of, sizes_of, without_repeats

_NAMED = 8
_AT_ONCE = 1 << 16


def _lost_along(array: Array, profile: Profile, axis: int, used: Array | None) -> Iterator[int]:
    """The places on `axis` that hold a number other than zero, and only zeros once rounded."""
    exponents = np.moveaxis(np.broadcast_to(profile.exponents, array.shape), axis, -1)
    array = np.moveaxis(array, axis, -1)
    others = tuple(range(array.ndim - 1))
    for start in range(0, array.shape[-1], _AT_ONCE):
        some = (..., slice(start, start + _AT_ONCE))
        filled, kept = np.zeros((2, array[some].shape[-1]), bool)
        for piece, block in blocks_of(array[some], None if used is None else used[some]):
            for size in sizes_of(block):
                with np.errstate(under="ignore"):
                    steps = np.ldexp(size, -exponents[some][piece])
                filled[piece[-1]] |= size.any(others)
                kept[piece[-1]] |= (steps > 0.5).any(others)
            if kept.all():
                break
        yield from (start + np.flatnonzero(filled & ~kept)).tolist()


def rounding_losses(
    array: Array,
    profile: Profile,
    labels: Labels,
    summed_axis: int | None,
    name: str,
    used: Array | None = None,
) -> list[str]:
    """The rows of a product's right factor count too, as they multiply the left one's columns.

    `used` is as for `measure`, and not for a factor.
    """
    if profile.exact or not array.size:
        return []
    array = without_repeats(array) if used is None else array
    kinds = {-1: "column" if array.ndim > 1 else "entry"}
    if summed_axis == -2 and array.ndim > 1:
        kinds[-2] = "row"
    messages = []
    for axis, kind in kinds.items():
        lost = list(itertools.islice(_lost_along(array, profile, axis, used), _NAMED + 1))
        if not lost:
            continue
        names = labels[axis].names if axis in labels else None
        listed = ", ".join(f"{names[i]!r:.60}" if names else str(i) for i in lost[:_NAMED])
        if len(lost) > _NAMED:
            listed += " and more"
        messages.append(
            f"precision or bound rounds {kind} {listed} of {name} to nothing; raise precision=, "
            "give a bound for each column, or drop both"
        )
    return messages
