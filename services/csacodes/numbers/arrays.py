"""Walking an array in bounded memory."""

import itertools
from collections.abc import Iterator

from csacodes.numbers.convert import as_array
from csacodes.spool import release_pages

__all__ = ["as_array", "pieces", "release_pages"]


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
