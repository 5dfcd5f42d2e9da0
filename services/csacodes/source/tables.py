"""The tables that a source has read.

Every format but .npy has to be converted, which takes far longer than reading it. So the jobs on
one version of a file share one table, and it is kept for a short while for the next job.
"""

import contextlib
import dataclasses
import functools
import logging
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from csacodes.field import checkpoint
from csacodes.files import ReadOptions, Table, file_version, read_table
from csacodes.numbers import as_array

_KEPT_SECONDS = 30.0
_MOST_KEPT = 8
# Files are converted a few at a time, and each has an equal part of --memory.
_MOST_READERS = 4
_LEAST_READER_BYTES = 256 << 20

log = logging.getLogger(__name__)


class _Entry:
    """The latest table of one data set. It lives while a job or a timer holds it."""

    def __init__(self) -> None:
        self.turn = threading.Semaphore()
        self.table: Table | None = None


_entries: weakref.WeakValueDictionary[object, _Entry] = weakref.WeakValueDictionary()
#: The oldest comes first.
_kept: dict[_Entry, threading.Timer] = {}
_lock = threading.Lock()


def shared_table(path: Path, key: str | None, options: ReadOptions, memory: int) -> Table:
    """What the file holds now, read-only. `key` names an array or a sheet in it."""
    if path.suffix.lower() == ".npy":
        return _read(path, key, options, memory)
    with _lock:
        entry = _entries.setdefault((path, key, repr(options)), _Entry())
    with _acquired(entry.turn):
        if entry.table is None or entry.table.version != file_version(path):
            entry.table = None  # The new table may need its room.
            count = max(min(memory // _LEAST_READER_BYTES, _MOST_READERS), 1)
            with _acquired(_readers(count)):
                entry.table = _read(path, key, options, memory // count)
        table = entry.table
    array = table.array.view()
    array.flags.writeable = False
    weakref.finalize(array, lambda held: None, entry)
    if not array.dtype.hasobject:  # Python integers are in memory, not on disk.
        _keep(entry)
    return dataclasses.replace(table, array=array)


def _read(path: Path, key: str | None, options: ReadOptions, memory: int) -> Table:
    name = path if key is None else Path(f"{path}:{key}")
    table = read_table(name, options, log.info, memory=memory, lenient=True)
    return dataclasses.replace(table, array=as_array(table.array, repr(name.name)))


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


def _keep(entry: _Entry) -> None:
    def forget() -> None:
        with _lock:
            if _kept.get(entry) is threading.current_thread():
                del _kept[entry]

    with _lock:
        if earlier := _kept.pop(entry, None):
            earlier.cancel()
        if len(_kept) == _MOST_KEPT:
            _kept.pop(next(iter(_kept))).cancel()
        timer = _kept[entry] = threading.Timer(_KEPT_SECONDS, forget)
        timer.daemon = True
        timer.start()
