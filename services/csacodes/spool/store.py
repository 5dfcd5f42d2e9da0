"""Bytes in the temporary folder. Each `name` says whose they are, for messages."""

import errno
import io
import os
import shutil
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


def temporary_file() -> IO[bytes]:
    """An unbuffered file that has no name."""
    return tempfile.TemporaryFile(dir=_temporary_folder(), buffering=0)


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
                earlier, self._file = self._file.getvalue(), temporary_file()
                weakref.finalize(self, self._file.close)
                self._append(earlier)
            self._append(raw)
        self.size = size

    def _append(self, data: bytes) -> None:
        self._file.seek(0, os.SEEK_END)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def read(self, start: int, stop: int) -> bytes:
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
