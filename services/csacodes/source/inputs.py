"""Where a source service gets its plain data: its own folder, or the caller."""

import contextlib
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded, NotFound
from csacodes.field import Array
from csacodes.files import READ_SUFFIXES, SUFFIXES, ReadOptions, Table, quote_path, split_key
from csacodes.files.records import Records
from csacodes.source.tables import shared_records, shared_table
from csacodes.v1 import source_pb2
from csacodes.wire.chunks import array_bytes, array_from, is_wide, next_data

_IN_MEMORY_BYTES = 1 << 22
# Python integers grow by up to this much when they are read.
_GROWTH = 8


def _is_parquet_folder(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" and path.is_dir()


def _find(folder: Path, name: str) -> Path:
    root = folder.resolve()
    try:
        path = root / name
        matches = [path] if path.is_file() or _is_parquet_folder(path) else []
        if not matches and path.parent.resolve().is_relative_to(root):
            matches = [other for other in path.parent.iterdir() if other.stem == path.name]
        # Resolving follows links, so that neither they nor ".." lead out of the folder.
        matches = [
            match
            for match in matches
            if match.suffix.lower() in READ_SUFFIXES and match.resolve().is_relative_to(root)
        ]
    except (OSError, ValueError, RuntimeError):
        matches = []
    # A name means the export of a workbook, if that lies beside it.
    matches = [match for match in matches if match.suffix.lower() in SUFFIXES] or matches
    if len(matches) > 1:
        raise InvalidInput(f"the source has several files named {name!r}; add the extension")
    if not matches:
        raise NotFound(f"the source has no data set {name[:200]!r} in its folder")
    return matches[0]


def data_set_path(folder: Path | None, name: str) -> Path:
    """The file that `read_data_set` reads."""
    if folder is None:
        raise NotFound("the source has no data sets; start it with --data FOLDER")
    return _find(folder, split_key(name)[0])


def read_data_set(folder: Path | None, name: str, options: ReadOptions, memory: int) -> Table:
    """Read a data set from the folder.

    `name` is a file's, with or without its extension, `archive.npz:key` or `book.xlsx:sheet`.
    """
    path, key = data_set_path(folder, name), split_key(name)[1]
    assert folder
    with _redacting(folder, path):
        table = shared_table(path, key, options, memory)
    for fault in table.faults.values():
        _redact(fault, folder, path)
    return table


def read_data_set_records(
    folder: Path | None, name: str, options: ReadOptions, memory: int
) -> Records:
    """As `read_data_set`, for a study."""
    path, key = data_set_path(folder, name), split_key(name)[1]
    assert folder
    with _redacting(folder, path):
        records = shared_records(path, key, options, memory)
    for column in records.columns.values():
        for fault in filter(None, (column.fault, column.clash)):
            _redact(fault, folder, path)
    return records


@contextlib.contextmanager
def _redacting(folder: Path, path: Path) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        _redact(error, folder, path)
        raise


def _redact(error: InvalidInput, folder: Path, path: Path) -> None:
    """The caller is to learn neither what the cells hold nor where the folder is."""
    redacted = getattr(error, "redacted", str(error))
    prefix = f"{folder.resolve()}{os.sep}"
    # A message escapes and shortens the path, so the folder may not stand in it as it is.
    inside = Path(str(path).removeprefix(prefix))
    redacted = redacted.replace(quote_path(path), quote_path(inside))
    vars(error)["redacted"] = redacted.replace(prefix, "")


async def receive_array(
    header: source_pb2.ArrayHeader,
    requests: AsyncIterator[source_pb2.ShareRequest],
    max_input: int,
    memory: int,
) -> Array:
    """A large array waits in a temporary file that has no name, not in memory."""
    total, received = array_bytes(header), 0
    if total > max_input or (is_wide(header) and total * _GROWTH > memory):
        raise LimitExceeded(
            f"an input of {total} bytes is past the source's --max-input or --memory"
        )
    if not total:
        raise InvalidInput("an empty array cannot be sent through a source")
    try:
        with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:
            while received < total:
                request = await anext(requests, None)
                if not request:
                    raise InvalidInput(f"the stream ended after {received} of {total} bytes")
                received += file.write(next_data(request.chunk, received, total))
            file.seek(0)
            if total <= _IN_MEMORY_BYTES:
                return array_from(header, np.frombuffer(file.read(), np.uint8))
            return np.asarray(array_from(header, np.memmap(file, np.uint8, "r")))
    except OSError as error:
        raise LimitExceeded(
            f"the source cannot hold the input in its temporary folder ({error.strerror}); give it "
            "more room there, or put the data in its data folder"
        ) from None
