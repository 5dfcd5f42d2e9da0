"""Arrays that map a file, used without keeping their pages."""

import io
import math
import mmap
import os
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from csacodes.field import checkpoint
from csacodes.spool.store import IN_MEMORY_BYTES, Spool, check_room, needing_room, temporary_file

_PAGES_KEPT_BYTES = 1 << 22


def _map_behind(array: NDArray[Any]) -> Any:
    """The `numpy.memmap` that `array` is a view of, or None."""
    base: Any = array
    while base is not None and not isinstance(getattr(base, "base", None), mmap.mmap):
        base = getattr(base, "base", None)
    return base if isinstance(base, np.memmap) else None


def is_mapped(array: NDArray[Any]) -> bool:
    return _map_behind(array) is not None


def release_pages(array: NDArray[Any]) -> None:
    """Let go of the pages of a memory-mapped file, which otherwise pile up in the process."""
    mapped = _map_behind(array)
    # Dropping the pages of a copy-on-write map would lose the caller's changes.
    shared = mapped is not None and mapped.mode != "c"
    if shared and mapped.nbytes > _PAGES_KEPT_BYTES and hasattr(mmap, "MADV_DONTNEED"):
        mapped.base.madvise(mmap.MADV_DONTNEED)


def zeros(shape: tuple[int, ...], dtype: DTypeLike, name: str) -> NDArray[Any]:
    """An array to fill in any order. Its room is claimed now: a full disk would kill a writer."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY_BYTES:
        return np.zeros(shape, dtype)
    check_room(name, size)
    if hasattr(os, "posix_fallocate"):
        with needing_room(name, size), temporary_file() as file:
            os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    spool = Spool(name)
    while spool.size < size:
        spool.write(bytes(min(size - spool.size, IN_MEMORY_BYTES)))
    return spool.array(dtype).reshape(shape)


def scatter(vector: NDArray[Any], places: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Do `vector[places] = values` a few pages at a time, and return what was there before."""
    order = np.argsort(places, kind="stable")
    windows = places[order] // (_PAGES_KEPT_BYTES // vector.itemsize)
    before = np.empty(len(places), vector.dtype)
    for some in np.split(order, np.flatnonzero(np.diff(windows)) + 1):
        checkpoint()
        before[some] = vector[places[some]]
        vector[places[some]] = values[some]
        release_pages(vector)
    return before


class _ArrayFile(io.RawIOBase):
    def __init__(self, data: NDArray[np.uint8]) -> None:
        self._data, self._position = data, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, len(self._data))[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        part = self._data[self._position : self._position + len(buffer)]
        memoryview(buffer).cast("B")[: len(part)] = part.data
        self._position += len(part)
        release_pages(self._data)
        return len(part)


def as_stream(data: NDArray[np.uint8]) -> IO[bytes]:
    """A file to read `data` from."""
    return io.BufferedReader(_ArrayFile(data), 1 << 16)
