"""A folder of Parquet files that hold the rows of one table, as Spark, Dask and pandas save it."""

import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from csacodes.files._messages import Reporter, quote
from csacodes.files._snapshot import Bytes, digest, snapshot
from csacodes.spool import Spool, as_stream

# These folders say which of the files count, or that more files are to come.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "_spark_metadata": "a Spark stream"}
_UNFINISHED = "_temporary"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    """One file. `keys` are the columns that its path holds, as in `year=2024/a.parquet`."""

    data: Bytes
    keys: dict[str, str | None]


def _in_natural_order(path: Path) -> list[tuple[int, str]]:
    """With this key, part.2 comes before part.10."""
    return [(int(digits or 0), text) for digits, text in re.findall(r"(\d{0,99})(\D*)", str(path))]


def _fail(error: OSError) -> None:
    raise error


def list_parts(folder: Path, report: Reporter) -> list[Path]:
    """The paths of the parts within `folder`. Writers start other files' names with . or _."""
    parts = []
    for place, folders, files in os.walk(folder, onerror=_fail):
        for name in _LOGS.keys() & folders:
            raise report.error(f"is a table of {_LOGS[name]}; export it as plain Parquet")
        if _UNFINISHED in folders:
            raise report.error("is still being written; try again once it is complete")
        folders[:] = [name for name in folders if "=" in name or not name.startswith((".", "_"))]
        files = [name for name in files if not name.startswith((".", "_"))]
        for path in (Path(place, name) for name in (*folders, *files)):
            # A link could lead to a file that a source must not serve.
            if path.is_symlink() or not (path.is_dir() or path.is_file()):
                raise report.error(
                    "is a folder with a link or a device in it; copy the files there"
                )
        parts += [Path(place, name).relative_to(folder) for name in files]
    return sorted(parts, key=_in_natural_order)


def _version(parts: Iterable[tuple[Path, bytes]]) -> bytes:
    return hashlib.sha256(b"".join(bytes(path) + b"\0" + own for path, own in parts)).digest()


def folder_version(folder: Path, report: Reporter) -> bytes:
    """A digest of the names and the bytes of the parts."""

    def file_digest(path: Path) -> bytes:
        with (folder / path).open("rb", buffering=0) as stream:
            return digest(stream)

    return _version((path, file_digest(path)) for path in list_parts(folder, report))


def copy_parts(folder: Path, report: Reporter) -> tuple[list[Part], bytes]:
    """A private copy of each part, and their version. The copies share one temporary file."""
    paths = list_parts(folder, report)
    if not paths:
        raise report.error("is a folder with no Parquet files")
    copies, ends = Spool(report.name), [0]
    for path in paths:
        with (folder / path).open("rb") as stream:
            if stream.read(4) != b"PAR1":
                raise report.error(
                    f"is a folder, in which {quote(path.name)} is not a Parquet file; name one "
                    "file, or keep only the parts of one table there"
                )
        copies.write(snapshot(folder / path, report))
        ends.append(copies.size)
    data = copies.array(np.dtype(np.uint8))
    parts = [
        Part(data[a:b], _keys(path)) for path, a, b in zip(paths, ends, ends[1:], strict=False)
    ]
    version = _version(
        (path, digest(as_stream(part.data))) for path, part in zip(paths, parts, strict=True)
    )
    if version != folder_version(folder, report):
        raise report.error("keeps changing while it is read; try again once it is complete")
    return parts, version


def _keys(path: Path) -> dict[str, str | None]:
    pairs = [name.split("=", 1) for name in path.parts[:-1] if "=" in name]
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
