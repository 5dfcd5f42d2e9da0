"""Running a several-pass formula over large arrays in pieces that stay in the cache."""

from collections.abc import Callable, Iterator
from types import EllipsisType

import numpy as np

from csacodes.field.base import Array

#: Entries in a block. A few float64 arrays of this size fit in a core's second-level cache.
BLOCK = 16_000

Index = tuple[int | slice | EllipsisType, ...]


def blocks(shape: tuple[int, ...], size: int) -> Iterator[Index]:
    """Indices that cut an array into views of at most `size` entries, in C order."""
    axis, inner = len(shape), 1
    while axis and inner * shape[axis - 1] <= size:
        axis -= 1
        inner *= shape[axis]
    if not axis:
        yield (...,)
        return
    step = size // inner
    for outer in np.ndindex(shape[: axis - 1]):
        for start in range(0, shape[axis - 1], step):
            yield (*outer, slice(start, start + step))


def blockwise(kernel: Callable[..., object], out: Array, *operands: Array) -> Array:
    """Fill `out` by `kernel(*operands, out)` on each block. The operands broadcast to `out`.

    A kernel never sees a 0-d array, on which NumPy would return scalars.
    """
    if out.size > BLOCK:
        arrays = [x if x.shape == out.shape else np.broadcast_to(x, out.shape) for x in operands]
        for index in blocks(out.shape, BLOCK):
            kernel(*[x[index] for x in arrays], out[index])
    elif not out.ndim:
        kernel(*[x[None] for x in operands], out[None])
    elif out.size:
        kernel(*[x if x.ndim else x[None] for x in operands], out)
    return out
