"""The tables that a source has read.

Every format but .npy has to be converted, which takes far longer than reading it. So the jobs on
one version of a file share one table, and it is kept until the file changes or its room is needed.
"""

import contextlib
import dataclasses
import functools
import logging
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from csacodes.errors import LimitExceeded
from csacodes.field import checkpoint
from csacodes.files import ReadOptions, Table, file_version, read_table
from csacodes.files.records import Records, read_records, with_schema
from csacodes.files.schema import schema_bytes
from csacodes.numbers import as_array
from csacodes.spool import IN_MEMORY_BYTES, free_room

_T = TypeVar("_T", Table, Records)

# How often the kept tables are searched for those whose files have changed or gone.
_SWEEP_SECONDS = 30.0
# Each holds a few temporary files open.
_MOST_KEPT = 64
_OBJECT_BYTES = 80
# Files are converted a few at a time, and each has an equal part of --memory.
_MOST_READERS = 4
_LEAST_READER_BYTES = 256 << 20

log = logging.getLogger(__name__)


class _Entry:
    """The latest table of one data set. It lives while a job holds it, or while it is kept."""

    def __init__(self, path: Path) -> None:
        self.path, self.turn = path, threading.Semaphore()
        self.table: Any = None
        self.version, self.status = b"", _status(path)
        self.disk_bytes = self.memory_bytes = 0


_entries: weakref.WeakValueDictionary[object, _Entry] = weakref.WeakValueDictionary()
#: The one that was used longest ago comes first.
_kept: dict[_Entry, None] = {}
_lock = threading.Lock()
_sweeper: threading.Timer | None = None


def shared_table(path: Path, key: str | None, options: ReadOptions, memory: int) -> Table:
    """What the file holds now, read-only. `key` names an array or a sheet in it."""

    def read(name: Path, room: int) -> Table:
        table = read_table(name, options, log.info, memory=room, lenient=True)
        return dataclasses.replace(table, array=as_array(table.array, repr(name.name)))

    if path.suffix.lower() == ".npy":
        return read(path, memory)
    table, entry = _shared(path, key, ("matrix", repr(options)), read, memory)
    array = table.array.view()
    array.flags.writeable = False
    weakref.finalize(array, lambda held: None, entry)
    return dataclasses.replace(table, array=array)


def shared_records(path: Path, key: str | None, options: ReadOptions, memory: int) -> Records:
    """The same, for a study."""

    def read(name: Path, room: int) -> Records:
        return read_records(name, options, log.info, room)

    return _shared(path, key, ("records", repr(options)), read, memory)[0]


def _shared(
    path: Path, key: str | None, manner: object, read: Callable[[Path, int], _T], memory: int
) -> tuple[_T, _Entry]:
    with _lock:
        entry = _entries.setdefault((path, key, manner), _Entry(path))
    with _acquired(entry.turn):
        entry.status, schema = _status(path), schema_bytes(path, key)
        if entry.table is None or entry.version != with_schema(file_version(path), schema):
            entry.table = None  # The new table may need its room.
            count = max(min(memory // _LEAST_READER_BYTES, _MOST_READERS), 1)
            name = path if key is None else Path(f"{path}:{key}")
            with _acquired(_readers(count)):
                _take(entry, _making_room(lambda: read(name, memory // count)), schema)
        table: _T = entry.table
    _keep(entry, memory)
    return table, entry


def _take(entry: _Entry, table: Table | Records, schema: bytes | None) -> None:
    if isinstance(table, Records):
        entry.version, entry.disk_bytes = table.version, table.size
    else:
        entry.version, entry.disk_bytes = with_schema(table.version, schema), table.array.nbytes
    entry.memory_bytes = min(entry.disk_bytes, IN_MEMORY_BYTES)
    if isinstance(table, Table) and table.array.dtype.hasobject:
        entry.memory_bytes = table.array.size * _OBJECT_BYTES
    entry.table = table


def _making_room(read: Callable[[], _T]) -> _T:
    """The kept tables give way to one that does not fit the temporary folder."""
    with _lock:
        others = bool(_kept)
    try:
        return read()
    except LimitExceeded as error:
        if not others or not isinstance(error.__context__, OSError):
            raise
    with _lock:
        _kept.clear()
    return read()


@functools.cache
def _readers(count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


@contextlib.contextmanager
def _acquired(semaphore: threading.Semaphore) -> Iterator[None]:
    """A wait that ends when its job is cancelled."""
    while not semaphore.acquire(timeout=0.1):
        checkpoint()
    try:
        yield
    finally:
        semaphore.release()


def _status(path: Path) -> object:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _keep(entry: _Entry, memory: int) -> None:
    """Kept tables take at most a quarter of --memory, and as much disk as they leave free."""
    free = free_room() if entry.disk_bytes > IN_MEMORY_BYTES else sys.maxsize
    with _lock:
        _kept.pop(entry, None)
        _kept[entry] = None
        while _kept and (
            len(_kept) > _MOST_KEPT
            or sum(each.memory_bytes for each in _kept) > memory // 4
            or (len(_kept) > 1 and sum(each.disk_bytes for each in _kept) > free)
        ):
            oldest = next(iter(_kept))
            free += oldest.disk_bytes
            del _kept[oldest]
        _sweep_later()


def _sweep_later() -> None:
    global _sweeper
    if _kept and _sweeper is None:
        _sweeper = threading.Timer(_SWEEP_SECONDS, _sweep)
        _sweeper.daemon = True
        _sweeper.start()


def _sweep() -> None:
    """A copy must not outlive the file that its owner has replaced or deleted."""
    global _sweeper
    with _lock:
        entries = list(_kept)
    stale = [each for each in entries if _status(each.path) != each.status]
    with _lock:
        for each in stale:
            _kept.pop(each, None)
        _sweeper = None
        _sweep_later()
