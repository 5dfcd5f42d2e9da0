"""Walking an array in bounded memory."""

import itertools
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from csacodes.field import Array
from csacodes.numbers.convert import as_array

__all__ = ["as_array", "pieces", "release_pages"]

_PAGES_KEPT_BYTES = 1 << 22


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
