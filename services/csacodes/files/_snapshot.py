"""Private copies of files, so that a job sees one version of a file whatever happens to it.

A copy is compared with its file once it is complete, because a write through a memory map need
not change the file's times. If they are equal, the file held these bytes at the moment between
the two readings. The file itself is never mapped: reading the map of a file that has been
truncated kills the process.
"""

import gc
import hashlib
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from csacodes.field import checkpoint
from csacodes.files._messages import Reporter
from csacodes.spool import (
    IN_MEMORY_BYTES,
    check_room,
    needing_room,
    release_pages,
    temporary_file,
)

if sys.platform == "linux":
    import fcntl

Bytes = NDArray[np.uint8]

_CHUNK_BYTES = 1 << 20
_ATTEMPTS = 3
# A file that may be open for writing counts as complete once it has rested for this long.
_REST_SECONDS = 0.5
_FICLONE = 0x40049409  # Linux's request that one file share the blocks of another.


class _SharedCopy:
    """The latest copy of one large file, for as long as some array uses it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.latest: Callable[[], Bytes | None] = lambda: None


_shared: weakref.WeakValueDictionary[tuple[int, int], _SharedCopy] = weakref.WeakValueDictionary()
_shared_lock = threading.Lock()


def digest(stream: IO[bytes]) -> bytes:
    """What tells one version of a file from every other."""
    hashed = hashlib.sha256()
    while chunk := stream.read(_CHUNK_BYTES):
        checkpoint()
        hashed.update(chunk)
    return hashed.digest()


def map_version(path: Path, report: Reporter) -> Bytes:
    """The bytes of one version of a file, read-only. Those of a large file are on disk."""

    def copy(stream: IO[bytes], size: int) -> Bytes:
        if size <= IN_MEMORY_BYTES:
            return _copy_to_memory(stream, size)
        # A finished job's copy may be held by a reference cycle. The collector knows nothing of
        # its size, so such copies would pile up.
        gc.collect()
        return _copy_to_disk(stream, size, report.name)

    with path.open("rb", buffering=0) as stream:
        status = os.fstat(stream.fileno())
        with _shared_lock:
            shared = _shared.setdefault((status.st_dev, status.st_ino), _SharedCopy())
        with shared.lock:
            data = shared.latest()
            if data is not None and _holds(stream, data):
                return data
            del data
            data = _one_version(stream, copy, report)
            shared.latest = weakref.ref(data)
            weakref.finalize(data, lambda entry: None, shared)  # The copy keeps its entry alive.
            return data


def _one_version(
    stream: IO[bytes], copy: Callable[[IO[bytes], int], Bytes], report: Reporter
) -> Bytes:
    for _ in range(_ATTEMPTS):
        before = os.fstat(stream.fileno())
        stream.seek(0)
        data = copy(stream, before.st_size)
        time.sleep(_seconds_to_watch(stream, before.st_mtime))
        if _holds(stream, data) and os.fstat(stream.fileno()).st_mtime_ns == before.st_mtime_ns:
            return data
        del data  # The next copy may need its room.
    raise report.error(
        "keeps changing while it is read; try again once it is complete, or write it under "
        "another name and then rename it"
    )


def _seconds_to_watch(stream: IO[bytes], modified: float) -> float:
    """How long to wait for the next write of a program that may be half-way through the file."""
    if sys.platform == "linux":
        # Linux grants a read lease only on a file that nobody has open or mapped for writing.
        try:
            # A writer that arrives during the lease causes a signal, and this one is harmless.
            fcntl.fcntl(stream, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(stream, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return 0
        except BlockingIOError:
            return _REST_SECONDS
        except OSError:
            pass  # The file is another user's, or its file system has no leases.
    return max(_REST_SECONDS - abs(time.time() - modified), 0)


def _holds(stream: IO[bytes], data: Bytes) -> bool:
    """Whether the file holds exactly `data` now."""
    stream.seek(0)
    compared = 0
    while chunk := stream.read(_CHUNK_BYTES):
        checkpoint()
        if chunk != data[compared : compared + len(chunk)].tobytes():
            return False
        compared += len(chunk)
        release_pages(data)
    return compared == len(data)


def _copy_to_memory(stream: IO[bytes], size: int) -> Bytes:
    data = np.zeros(size, np.uint8)
    copied = 0
    while copied < size and (chunk := stream.read(min(size - copied, _CHUNK_BYTES))):
        data[copied : copied + len(chunk)] = np.frombuffer(chunk, np.uint8)
        copied += len(chunk)
    data.flags.writeable = False
    return data


def _copy_to_disk(stream: IO[bytes], size: int, name: str) -> Bytes:
    """A map of a copy that has no name, so that it is gone when the map or the process is."""
    with needing_room(name, size), temporary_file() as file:
        if not _clone(stream, file):
            check_room(name, size)
            while file.tell() < size and (chunk := stream.read(_CHUNK_BYTES)):
                checkpoint()
                while chunk:
                    chunk = chunk[file.write(chunk) :]
        file.truncate(size)
        return np.memmap(file, np.uint8, "r", shape=size)


def _clone(stream: IO[bytes], file: IO[bytes]) -> bool:
    """Copy without using time or room, where the file system can."""
    if sys.platform == "linux":
        with suppress(OSError):
            fcntl.ioctl(file, _FICLONE, stream.fileno())
            return True
    return False
