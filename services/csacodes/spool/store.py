"""Bytes in the temporary folder. Each `name` says whose they are, for messages.

`tempfile.SpooledTemporaryFile` cannot stand in for `Spool`: it has to be told its folder at once,
so a small file could not be read where no folder is writable.
"""

import errno
import io
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from csacodes.errors import LimitExceeded
from csacodes.field import checkpoint

#: Up to this size, nothing goes to disk.
IN_MEMORY_BYTES = 1 << 20


def _temporary_folder() -> str:
    """Python's temporary folder, unless that is /tmp by default and /tmp is memory."""
    folder = tempfile.gettempdir()
    if folder == "/tmp" and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        with suppress(OSError):
            if b" /tmp tmpfs " in Path("/proc/mounts").read_bytes():
                return "/var/tmp"
    return folder


def temporary_file(folder: Path | None = None) -> IO[bytes]:
    """An unbuffered file that is deleted with its last handle or map, even if the process dies."""
    return tempfile.TemporaryFile(dir=folder or _temporary_folder(), buffering=0)


def append(file: IO[bytes], data: bytes) -> None:
    """Write all of `data` at the end of a file. An unbuffered one may take it in parts."""
    file.seek(0, os.SEEK_END)
    rest = memoryview(data)
    while rest:
        written = file.write(rest)
        rest = rest[written:]


def reserve(file: IO[bytes], size: int) -> None:
    """Extend a file with zeros to `size` bytes, and claim their room on the disk now.

    A disk that fills up under a memory map kills the process that is writing to the map.
    """
    if sys.platform == "linux":
        try:
            os.posix_fallocate(file.fileno(), 0, size)
            return
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
    end = file.seek(0, os.SEEK_END)
    for start in range(end, size, IN_MEMORY_BYTES):
        checkpoint()
        append(file, bytes(min(size - start, IN_MEMORY_BYTES)))


@contextmanager
def needing_room(name: str, size: int) -> Iterator[None]:
    """Report a failure of the system as a lack of room for `size` bytes."""
    try:
        yield
    except OSError as error:
        # A source passes this message on, so it names no folder.
        raise LimitExceeded(
            f"{name} needs a private copy of at least {size} bytes, which cannot be made in the "
            f"temporary folder ({error.strerror}); give that more room, or set TMPDIR to a folder "
            "that has enough"
        ) from None


def free_room() -> int:
    """The bytes that the temporary folder has left, or 0 if that is not known."""
    with suppress(OSError):
        return shutil.disk_usage(_temporary_folder()).free
    return 0


def check_room(name: str, size: int) -> None:
    """Refuse now what would fill the temporary folder."""
    with needing_room(name, size):
        if size > IN_MEMORY_BYTES and shutil.disk_usage(_temporary_folder()).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class Spool:
    """Bytes that are written once, in order. They move to disk when they grow large."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._file: IO[bytes] = io.BytesIO()
        self._lock = threading.Lock()
        self.size = 0

    def write(self, data: bytes | NDArray[Any]) -> None:
        """Append `data`; an array, in C order."""
        checkpoint()
        raw = data if isinstance(data, bytes) else data.tobytes()
        size = self.size + len(raw)
        with self._lock, needing_room(self._name, size):
            if size > IN_MEMORY_BYTES and isinstance(self._file, io.BytesIO):
                earlier = self._file.getvalue()
                self._file = temporary_file()
                weakref.finalize(self, self._file.close)
                append(self._file, earlier)
            append(self._file, raw)
        self.size = size

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` up to `stop`."""
        checkpoint()
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)

    def array(self, dtype: DTypeLike) -> NDArray[Any]:
        """All that was written, as a vector. It outlives the spool, and may be changed."""
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(bytearray(self._file.getvalue()), dtype)
        with needing_room(self._name, self.size):
            return np.asarray(np.memmap(self._file, dtype, "r+"))
