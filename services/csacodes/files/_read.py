"""Choose the reader for a file, and turn the system's failures into messages."""

import re
import stat
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from csacodes.errors import NotFound
from csacodes.files._decode import decode
from csacodes.files._grid import split_grid
from csacodes.files._layout import find_layout
from csacodes.files._market import read_market
from csacodes.files._messages import Reporter, quote_path
from csacodes.files._numpy import read_npy, read_npz
from csacodes.files._options import ReadOptions, options_for
from csacodes.files._snapshot import Bytes, digest, map_version
from csacodes.files._table import Table
from csacodes.files._values import parse_values
from csacodes.spool import as_stream

#: The formats that are both read and written.
SUFFIXES = (".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx")
#: The formats that are read.
READ_SUFFIXES = (*SUFFIXES, ".parquet", ".xlsx")

_KEYED = re.compile(r"(.*?\.(?:npz|xlsx)):(.*)", re.IGNORECASE)
_DETECT = ReadOptions()


def split_key(name: str) -> tuple[str, str | None]:
    """The file in `archive.npz:key` or `book.xlsx:sheet`, and the part of it that is named."""
    keyed = _KEYED.fullmatch(name)
    return (keyed[1], keyed[2]) if keyed else (name, None)


def holds_one_matrix(name: str) -> bool:
    """Whether a file of this name is a table, and so never a batch."""
    suffix = Path(split_key(name)[0]).suffix.lower()
    return suffix in READ_SUFFIXES and suffix not in (".npy", ".npz")


def file_version(path: Path) -> bytes:
    """A digest of what a file holds now, or nothing if it cannot be read."""
    try:
        with path.open("rb", buffering=0) as stream:
            return digest(stream)
    except OSError:
        return b""


def read_array(
    path: Path, options: ReadOptions = _DETECT, note: Callable[[str], None] = lambda line: None
) -> NDArray[Any]:
    """The array that `read_table` finds in a file, without the names."""
    return read_table(path, options, note).array


def read_table(
    path: Path,
    options: ReadOptions = _DETECT,
    note: Callable[[str], None] = lambda line: None,
    *,
    memory: int | None = None,
) -> Table:
    """Read the numbers in a file, whose extension gives the format, and their names.

    The result is one version of the file, and does not change when the file does. A large array
    maps a temporary file, and that of a .npy file is read-only. Text, a sheet and Matrix Market
    give a 2-D array of int64, Python ints (where int64 is too small), float64 or complex128.

    Args:
        path: The file. `file.npz:key` picks an array of an archive, and `file.xlsx:name` a sheet.
        options: What is not to be detected.
        note: It receives a line for each part of a table that is skipped. None quotes a cell.
        memory: The most bytes for what cannot wait on disk, such as Python ints.

    Raises:
        NotFound: There is no such file.
        ContentError: A cell is refused.
        LimitExceeded: The temporary folder has no room, or `memory` is too little.
        InvalidInput: The file cannot be read for another reason.
    """
    path, key = Path(path), None
    report = Reporter(path, note, memory)
    try:
        file, named = split_key(str(path))
        if named is not None and not path.exists():
            path, key = Path(file), named
            report = Reporter(path, note, memory)
        return _read(path, key, options_for(path, options), report)
    except (FileNotFoundError, NotADirectoryError):
        raise NotFound(f"{quote_path(path)}: there is no such file") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or 'input error'}") from None
    except MemoryError:
        raise report.error("does not fit in memory; a .npy file is read piece by piece") from None


def _read(path: Path, key: str | None, options: ReadOptions, report: Reporter) -> Table:
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise report.error("is not a valid file name") from None
    if not stat.S_ISREG(mode):
        raise report.error("is a folder" if stat.S_ISDIR(mode) else "is not a regular file")
    suffix = path.suffix.lower()
    if suffix not in READ_SUFFIXES:
        formats = ", ".join(READ_SUFFIXES)
        raise report.error(f"has an unknown extension; save it as one of {formats}")
    data = map_version(path, report)
    if suffix == ".npy":
        return Table(read_npy(data, report))
    version = digest(as_stream(data))
    return replace(_convert(data, suffix, key, options, report), version=version)


def _convert(
    data: Bytes, suffix: str, key: str | None, options: ReadOptions, report: Reporter
) -> Table:
    if suffix == ".npz":
        return Table(read_npz(data, key, report))
    if suffix == ".parquet":
        _require("pyarrow.parquet", "parquet", report)
        from csacodes.files._parquet import read_parquet

        return read_parquet(data, options, report)
    if suffix == ".xlsx":
        _require("openpyxl", "xlsx", report)
        from csacodes.files._sheet import read_sheet

        return read_sheet(data, key, options, report)
    lines = decode(data, options.encoding, report)
    if suffix == ".mtx":
        return Table(read_market(lines, report))
    if lines[0][:14].lower() == "%%matrixmarket":
        raise report.error("is a Matrix Market file; give it the extension .mtx")
    grid = split_grid(lines, options, report)
    del lines  # What follows may need their room on disk.
    layout = find_layout(grid, options, report)
    return Table(parse_values(layout.body, options.decimal, report), layout.columns, layout.rows)


def _require(module: str, extra: str, report: Reporter) -> None:
    try:
        import_module(module)
    except ImportError:
        raise report.error(
            f"reading it needs an extra: pip install 'csacodes[{extra}]', or build the image "
            f"with CSACODES_EXTRAS={extra}"
        ) from None
