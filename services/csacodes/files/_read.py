"""Choose the reader for a file, and turn the system's failures into messages."""

import os
import re
import stat
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from csacodes.errors import InvalidInput, NotFound
from csacodes.files._decode import decode
from csacodes.files._delimiter import find_delimiter
from csacodes.files._grid import split_grid
from csacodes.files._layout import find_layout
from csacodes.files._lenient import header_alone, table_of
from csacodes.files._market import read_market
from csacodes.files._messages import Reporter, ignore_note, quote_path
from csacodes.files._numpy import read_npy, read_npz
from csacodes.files._options import ReadOptions, options_for
from csacodes.files._parts import Part, copy_parts, folder_version
from csacodes.files._snapshot import Bytes, digest, snapshot
from csacodes.files._table import Table
from csacodes.floatmode import mode_kept, standard_mode
from csacodes.spool import as_stream

SUFFIXES = (".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx")
"""The extensions of the formats that are both read and written."""

READ_SUFFIXES = (*SUFFIXES, ".parquet", ".xlsx")
"""The extensions of the formats that are read."""

_KEYED = re.compile(r"(.*?\.(?:npz|xlsx)):(.*)", re.IGNORECASE)
_DETECT = ReadOptions()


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


def holds_one_matrix(name: str) -> bool:
    """Tell whether a file's format holds one matrix, and so never a batch of them.

    It looks only at the extension, and opens no file.

    Args:
        name: A file's name or path, with or without a key.

    Returns:
        True for text, Matrix Market, Parquet and workbooks.

    Examples:
        >>> holds_one_matrix("a.csv"), holds_one_matrix("a.npy")
        (True, False)
    """
    file, _ = split_key(name)
    suffix = Path(file).suffix.lower()
    return suffix in READ_SUFFIXES and suffix not in (".npy", ".npz")


def file_version(path: Path) -> bytes:
    """Compute a digest of what a file holds now, to compare with a table's `version`.

    It reads every byte, and does not check that they are a valid table.

    Args:
        path: The file, or a folder of Parquet parts.

    Returns:
        The SHA-256 of its bytes. If the file cannot be read, the digest is empty and nothing is
        raised.

    Examples:
        >>> _ = Path("a.csv").write_text("1,2")
        >>> read_table("a.csv").version == file_version("a.csv")
        True
    """
    try:
        if Path(path).is_dir():
            return folder_version(Path(path), Reporter(Path(path)))
        with Path(path).open("rb", buffering=0) as stream:
            return digest(stream)
    except (OSError, InvalidInput):
        return b""


def read_array(
    path: Path, options: ReadOptions = _DETECT, note: Callable[[str], None] = ignore_note
) -> NDArray[Any]:
    """Read the numbers in a file, without their names. `read_table` says what is checked.

    Args:
        path: The file. `file.npz:key` picks an array of an archive, and `file.xlsx:name` a sheet.
        options: The settings that are not to be detected.
        note: A function that is given a line for each part of a table that is skipped.

    Returns:
        The `array` of the table that `read_table` returns.

    Raises:
        NotFound: There is no such file.
        ContentError: A cell is refused.
        LimitExceeded: The temporary folder has no room.
        InvalidInput: The file cannot be read for another reason.

    Examples:
        >>> _ = Path("a.csv").write_text("x;y\\n1,5;2\\n")
        >>> read_array("a.csv", note=print).tolist()
        'a.csv': skipped the header in row 1
        [[1.5, 2.0]]
    """
    return read_table(path, options, note).array


@standard_mode
def read_table(
    path: Path,
    options: ReadOptions = _DETECT,
    note: Callable[[str], None] = ignore_note,
    *,
    memory: int | None = None,
    lenient: bool = False,
) -> Table:
    """Read the numbers in a file, and the names of their columns and rows.

    The extension gives the format. Every cell of text, Matrix Market, Parquet or a sheet is checked
    to be a finite number, and no integer is rounded. The entries of `.npy` and `.npz` files are not
    looked at, so a NaN in one is refused only by the job that uses it.

    Args:
        path: The file, or a folder of Parquet parts. `file.npz:key` picks an array of an archive,
            and `file.xlsx:name` a sheet.
        options: The settings that are not to be detected.
        note: A function that is given a line for each part of a table that is skipped. No line
            quotes a cell.
        memory: The most bytes of memory for what cannot wait on disk, such as Python integers.
            The limit is never more than half of the machine's memory.
        lenient: Whether to read on when a column is refused, for its text, its gaps or its name.
            The table then lists the column under `faults`. A header alone gives a table of no rows.

    Returns:
        One version of the file, which does not change when the file does. Text, a sheet and Matrix
        Market give a matrix of int64, Python integers (where int64 is too small), float64 or
        complex128. A large array maps a temporary file, and that of a `.npy` file is read-only.

    Raises:
        NotFound: There is no such file.
        ContentError: A cell is refused.
        LimitExceeded: The temporary folder has no room, or `memory` is too little.
        InvalidInput: The file cannot be read for another reason.

    Examples:
        >>> _ = Path("ward.csv").write_text("name,age,dose\\nAnn,41,2\\nBob,58,3\\n")
        >>> table = read_table("ward.csv", ReadOptions(columns=["dose"]))
        >>> table.array.tolist(), table.columns, table.rows
        ([[2], [3]], ('dose',), ('Ann', 'Bob'))
    """
    path = Path(path)
    name = quote_path(path)
    file, key = split_key(str(path))
    if key is None or os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        key = None  # A colon may be part of a file's own name.
    else:
        path = Path(file)
    report = Reporter(path, note, memory, lenient)
    try:
        return replace(_read(path, key, options_for(path, options), report), name=name)
    except (FileNotFoundError, NotADirectoryError):
        raise NotFound(f"{quote_path(path)}: there is no such file") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or 'input error'}") from None
    except MemoryError:
        raise report.error("does not fit in memory; a .npy file is read piece by piece") from None


def _read(path: Path, key: str | None, options: ReadOptions, report: Reporter) -> Table:
    """Take a private copy of the file, and read that."""
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise report.error("is not a valid file name") from None
    if stat.S_ISDIR(mode):
        parts, version = copy_parts(path, report)
        return replace(_read_parquet(parts, options, report), version=version)
    if not stat.S_ISREG(mode):
        raise report.error("is not a regular file")
    suffix = path.suffix.lower()
    if suffix not in READ_SUFFIXES:
        formats = ", ".join(READ_SUFFIXES)
        raise report.error(f"has an unknown extension; save it as one of {formats}")
    data = snapshot(path, report)
    if suffix == ".npy":
        return Table(read_npy(data, report))
    version = digest(as_stream(data))
    return replace(_convert(data, suffix, key, options, report), version=version)


def _convert(
    data: Bytes, suffix: str, key: str | None, options: ReadOptions, report: Reporter
) -> Table:
    """The table in the bytes of a file of any format but .npy."""
    if suffix == ".npz":
        return Table(read_npz(data, key, report))
    if suffix == ".parquet":
        return _read_parquet([Part(data, {})], options, report)
    if suffix == ".xlsx":
        _require("openpyxl", "xlsx", report)
        from csacodes.files._sheet import read_sheet

        return read_sheet(data, key, options, report)
    lines = decode(data, options.encoding, report)
    if suffix == ".mtx":
        return Table(read_market(lines, report))
    if lines[0][:14].lower() == "%%matrixmarket":
        raise report.error("is a Matrix Market file; give it the extension .mtx")
    start, delimiter = find_delimiter(lines, options, report)
    grid = split_grid(lines, start, delimiter, report)
    del lines  # What follows may need their room on disk.
    if empty := header_alone(grid, report):
        return empty
    return table_of(find_layout(grid, options, report), options.decimal, report)


def _read_parquet(parts: list[Part], options: ReadOptions, report: Reporter) -> Table:
    _require("pyarrow.parquet", "parquet", report)
    from csacodes.files._parquet import read_parquet

    return read_parquet(parts, options, report)


def _require(module: str, extra: str, report: Reporter) -> None:
    """Refuse a file whose library is not installed."""
    try:
        with mode_kept():
            import_module(module)
    except ImportError:
        raise report.error(
            f"reading it needs an extra: pip install 'csacodes[{extra}]', or build the image "
            f"with CSACODES_EXTRAS={extra}"
        ) from None
