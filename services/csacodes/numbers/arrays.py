"""What callers bring, as plain NumPy arrays that can be walked in bounded memory."""

import itertools
import math
import mmap
from collections.abc import Iterator
from numbers import Complex, Integral
from typing import Any

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array

_MAX_DENSIFIED = 1 << 30
_PAGES_KEPT_BYTES = 1 << 22


def _from_objects(array: Array, name: str) -> Array:
    """Python integers stay exact; with floats among them, only if a float can hold each."""
    values = array.ravel().tolist()
    kinds = set(map(type, values))
    whole = (Integral, np.bool_)
    if all(issubclass(kind, whole) for kind in kinds):
        exact = np.array([int(value) for value in values], object).reshape(array.shape)
        try:
            return exact.astype(np.int64)
        except OverflowError:
            return exact
    for position, value in enumerate(values):
        if isinstance(value, float | complex | np.inexact):
            continue
        if not isinstance(value, whole):
            problem = f"a {type(value).__name__}, which is no integer, float or complex number"
        elif abs(number := int(value)) >= 2**1023 or float(number) != number:
            problem = "an integer that a float cannot hold, among floats; convert one or the other"
        else:
            continue
        where = tuple(int(i) for i in np.unravel_index(position, array.shape))
        raise InvalidInput(f"{name} at {where} is {problem}")
    real = not any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(np.float64 if real else np.complex128)


def as_array(value: Any, name: str) -> Array:
    """A numeric array with the same values, without a copy where `value` is one already."""
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        if math.prod(value.shape) > _MAX_DENSIFIED:
            raise LimitExceeded(
                f"{name} is sparse with shape {value.shape}; shares are dense, and more than 2^30 "
                "entries are not made dense in memory: cut it up, or pass a memory-mapped array"
            )
        value = value.toarray()
    if np.ma.is_masked(value):
        raise InvalidInput(f"{name} has masked entries; fill them first")
    try:
        array = np.asanyarray(value)
        mixed_frame = hasattr(value, "columns") and len(set(getattr(value, "dtypes", ()))) > 1
        if array.dtype.kind in "fc" and (mixed_frame or isinstance(value, list | tuple)):
            # NumPy rounds large integers to floats when they share a list or a frame with others.
            with np.errstate(invalid="ignore"):
                if array.size and np.abs(array).max() >= 2**53:
                    array = np.array(value.astype(object) if mixed_frame else value, object)
    except (ValueError, TypeError) as error:
        raise InvalidInput(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind == "O":
        if array.ndim == 0 and not isinstance(array.item(), Complex):
            raise InvalidInput(f"{name} must be an array of numbers, not {type(value).__name__}")
        return _from_objects(np.asarray(array), name)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise InvalidInput(
            f"{name} must hold integers, or floats or complex numbers of up to double precision, "
            f"not {array.dtype}"
        )
    return np.asarray(array)


def pieces(shape: tuple[int, ...], entries: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `entries` that cover `shape`, in C order."""
    steps = []
    for size in reversed(shape):
        steps.append(max(min(size, entries), 1))
        entries = entries // size if 0 < size <= entries else 1
    ranges = [
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(shape, reversed(steps), strict=True)
    ]
    return itertools.product(*ranges)


def release_pages(array: Array) -> None:
    """Let go of the pages of a memory-mapped file, which otherwise pile up in the process."""
    base: Any = array
    while base is not None and not isinstance(base.base if hasattr(base, "base") else 0, mmap.mmap):
        base = getattr(base, "base", None)
    # Dropping the pages of a copy-on-write map would lose the caller's changes.
    shared = isinstance(base, np.memmap) and base.mode != "c"
    if shared and base.nbytes > _PAGES_KEPT_BYTES and hasattr(mmap, "MADV_DONTNEED"):
        base.base.madvise(mmap.MADV_DONTNEED)
