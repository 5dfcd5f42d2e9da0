"""A private copy of a file for a reader, with the system's failures turned into messages."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path

import numpy as np

from csacodes.errors import NotFound
from csacodes.files._messages import Reporter, quote_path
from csacodes.files._options import ReadOptions, options_for
from csacodes.files._parts import Part, copy_parts
from csacodes.files._snapshot import Bytes, digest, snapshot
from csacodes.floatmode import mode_kept
from csacodes.spool import as_stream

SUFFIXES = (".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx")
"""The extensions of the formats that are both read and written."""

READ_SUFFIXES = (*SUFFIXES, ".parquet", ".xlsx")
"""The extensions of the formats that are read."""

_KEYED = re.compile(r"(.*?\.(?:npz|xlsx)):(.*)", re.IGNORECASE)


def split_key(name: str) -> tuple[str, str | None]:
    """Split `archive.npz:key` or `book.xlsx:sheet` into the file and the part of it that is named.

    It looks only at the text, so it checks neither that the file exists nor that it has that part.

    Args:
        name: A file's name or path, with or without a key.

    Returns:
        The file, and the key or None.

    Examples:
        >>> split_key("book.xlsx:2024"), split_key("a.csv")
        (('book.xlsx', '2024'), ('a.csv', None))
    """
    keyed = _KEYED.fullmatch(name)
    if keyed is None:
        return name, None
    return keyed[1], keyed[2]


@dataclass
class Copy:
    """One version of a file, and how it is to be read.

    Attributes:
        key: The array or the sheet that the name asks for.
        parts: For Parquet, each of its files. Those of a folder are not in `data`.
    """

    report: Reporter
    options: ReadOptions
    key: str | None
    suffix: str
    data: Bytes
    parts: list[Part]
    folder_version: bytes = b""

    @cached_property
    def version(self) -> bytes:
        return self.folder_version or digest(as_stream(self.data))


def _copy(key: str | None, options: ReadOptions, report: Reporter) -> Copy:
    path = report.path
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise report.error("is not a valid file name") from None
    if stat.S_ISDIR(mode):
        return Copy(report, options, key, "", np.empty(0, np.uint8), *copy_parts(path, report))
    if not stat.S_ISREG(mode):
        raise report.error("is not a regular file")
    suffix = path.suffix.lower()
    if suffix not in READ_SUFFIXES:
        formats = ", ".join(READ_SUFFIXES)
        raise report.error(f"has an unknown extension; save it as one of {formats}")
    data = snapshot(path, report)
    return Copy(report, options, key, suffix, data, [Part(data, {})] * (suffix == ".parquet"))


def file_and_key(path: Path) -> tuple[Path, str | None]:
    """As `split_key`, but a colon may be part of a file's own name."""
    file, key = split_key(str(path))
    if key is None or os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        return path, None
    return Path(file), key


@contextmanager
def opened(
    path: Path, options: ReadOptions, note: Callable[[str], None], memory: int | None, lenient: bool
) -> Iterator[Copy]:
    """The arguments are as those of `read_table`. The block is to read the copy."""
    path, key = file_and_key(path)
    report = Reporter(path, note, memory, lenient)
    try:
        yield _copy(key, options_for(path, options), report)
    except (FileNotFoundError, NotADirectoryError):
        raise NotFound(f"{quote_path(path)}: there is no such file") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or 'input error'}") from None
    except MemoryError:
        raise report.error("does not fit in memory; a .npy file is read piece by piece") from None


def require(module: str, extra: str, report: Reporter) -> None:
    """Refuse a file whose library is not installed."""
    try:
        with mode_kept():
            import_module(module)
    except ImportError:
        raise report.error(
            f"reading it needs an extra: pip install 'csacodes[{extra}]', or build the image "
            f"with CSACODES_EXTRAS={extra}"
        ) from None
