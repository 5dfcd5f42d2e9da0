"""Choose the reader for a file that holds an array."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from csacodes.columns import UNTOLD
from csacodes.errors import InvalidInput
from csacodes.files._decode import decode
from csacodes.files._delimiter import find_delimiter
from csacodes.files._grid import split_grid
from csacodes.files._layout import find_layout
from csacodes.files._lenient import header_alone, table_of
from csacodes.files._market import read_market
from csacodes.files._messages import Reporter, ignore_note, quote, quote_path
from csacodes.files._numpy import read_npy, read_npz
from csacodes.files._opening import READ_SUFFIXES, Copy, file_and_key, opened, require, split_key
from csacodes.files._options import ReadOptions
from csacodes.files._parts import folder_version
from csacodes.files._snapshot import digest
from csacodes.files._table import Table
from csacodes.files.records import Records, read_records, with_schema
from csacodes.files.schema import schema_bytes
from csacodes.floatmode import standard_mode

_DETECT = ReadOptions()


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
    name = quote_path(Path(path))
    records = None
    file, key = file_and_key(Path(path))
    if _may_have_schema(file) and schema_bytes(file, key) is not None:
        records = read_records(path, options, memory=memory)
    with opened(Path(path), options, note, memory, lenient) as copy:
        if copy.suffix == ".npy":
            return Table(read_npy(copy.data, copy.report), name=name)
        if records is None:
            return replace(_convert(copy), version=copy.version, name=name)
        return replace(_under_schema(copy, records), version=copy.version, name=name)


def _may_have_schema(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def _under_schema(copy: Copy, records: Records) -> Table:
    """The matrix of a file whose schema may name a key, or say that -999 is a gap."""
    assert records.schema
    report = copy.report
    if records.version != with_schema(copy.version, schema_bytes(report.path, copy.key)):
        raise report.error("keeps changing while it is read; try again once it is complete")
    if records.schema.key == (records.first,) and copy.options.row_labels is None:
        copy.options = replace(copy.options, row_labels=True)
    table = _convert(copy)
    faults = dict(table.faults)
    for place, name in enumerate(table.columns or ()):
        column = records.columns.get(name)
        if column is None or column.gaps or column.kind in UNTOLD:
            problem = (
                f"has a schema by which column {quote(name)} has gaps, or is text or a key; an "
                "array cannot use that column, so leave it out or use client.table"
            )
            faults.setdefault(place, report.error(problem))
    if not table.columns and any(column.gaps for column in records.columns.values()):
        raise report.error("has gaps by its schema, which an array cannot hold; use client.table")
    if faults and not report.lenient:
        raise faults[min(faults)]
    return replace(table, faults=faults)


def _convert(copy: Copy) -> Table:
    """The table in a file of any format but .npy."""
    data, options, report = copy.data, copy.options, copy.report
    if copy.suffix == ".npz":
        return Table(read_npz(data, copy.key, report))
    if copy.parts:
        require("pyarrow.parquet", "parquet", report)
        from csacodes.files._parquet import read_parquet

        return read_parquet(copy.parts, options, report)
    if copy.suffix == ".xlsx":
        require("openpyxl", "xlsx", report)
        from csacodes.files._sheet import read_sheet

        return read_sheet(data, copy.key, options, report)
    lines = decode(data, options.encoding, report)
    if copy.suffix == ".mtx":
        return Table(read_market(lines, report))
    if lines[0][:14].lower() == "%%matrixmarket":
        raise report.error("is a Matrix Market file; give it the extension .mtx")
    start, delimiter = find_delimiter(lines, options, report)
    grid = split_grid(lines, start, delimiter, report)
    del lines  # What follows may need their room on disk.
    if empty := header_alone(grid, report):
        return empty
    return table_of(find_layout(grid, options, report), options.decimal, report)
