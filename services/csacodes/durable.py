"""Making what was written outlast a crash or a loss of power."""

import contextlib
import errno
import os
import sys
from pathlib import Path
from typing import IO


def sync_descriptor(descriptor: int) -> None:
    """On macOS `fsync` leaves the data in the drive's cache, and only F_FULLFSYNC empties that."""
    if sys.platform != "win32":
        import fcntl

        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            with contextlib.suppress(OSError):  # Not every file system has it.
                fcntl.fcntl(descriptor, full_sync)
                return
    os.fsync(descriptor)


def sync(path: Path) -> None:
    """Sync a file, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def sync_folder_if_possible(path: Path) -> None:
    """Windows and some network drives cannot sync a folder, nor can one who may not list it."""
    try:
        sync(path)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make a folder, and any above it that are missing."""
    missing = [each for each in (path.absolute(), *path.absolute().parents) if not each.exists()]
    for folder in reversed(missing):
        folder.mkdir(mode, exist_ok=True)
        sync_folder_if_possible(folder.parent)


def write_whole(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace a file, so that a reader finds the old contents or the new and nothing between."""
    temporary = path.with_name(f".{path.name}.{os.urandom(8).hex()}.tmp")
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        with os.fdopen(os.open(temporary, flags, mode), "wb") as file:
            file.write(data)
            file.flush()
            sync_descriptor(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder_if_possible(path.parent)


def lock(file: IO[bytes]) -> None:
    """Wait until this process has the file to itself, which lasts until it is closed.

    NFS gives such a lock only on a file that is open for writing. On Windows it does nothing.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)
