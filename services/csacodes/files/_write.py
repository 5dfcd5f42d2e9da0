"""Write arrays, so that a file is either complete or untouched.

NumPy writes its own formats. Text is written here, because `numpy.savetxt` and `scipy.io.mmwrite`
round large integers or fail on them, and do not keep `1.125` or a row `0,1,2` from being misread.
"""

import csv
import math
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike, DTypeLike, NDArray

from csacodes.durable import sync_descriptor, sync_folder_if_possible
from csacodes.errors import InvalidInput
from csacodes.files._cells import format_integer, integer_array
from csacodes.files._header import SAMPLE_ROWS, may_be_header
from csacodes.files._messages import quote, quote_path
from csacodes.files._opening import SUFFIXES
from csacodes.files._table import Table
from csacodes.floatmode import standard_mode
from csacodes.spool import as_stream, reserve, temporary_file

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_BINARY = (".npy", ".npz")
_LOOKS_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_TOO_LARGE = "NumPy's formats cannot hold integers beyond 64 bits; use .csv"
# Windows can neither rename nor replace a file while any process has it open or mapped.
_LOCKS_OPEN_FILES = sys.platform == "win32"


def check_output(path: Path, shape: Sequence[int] | None = None) -> None:
    """Check that a result could be written to `path`, before the work of computing it.

    It checks the extension, the folder and the permissions, and leaves no file behind. It does not
    check that the disk has room, or that the format can hold the result's values.

    Args:
        path: The file to write. It need not exist.
        shape: The result's shape, if that is known. Text holds at most two axes.

    Raises:
        InvalidInput: The result could not be written there.

    Examples:
        >>> check_output("result.csv", (2, 3, 4))
        Traceback (most recent call last):
        csacodes.errors.InvalidInput: cannot write 'result.csv': text holds one matrix, ...
    """
    path = Path(path)
    with _reporting(path):
        _check_target(path, shape)
        probe = _temporary_name(path)
        try:
            probe.touch(exist_ok=False)
        finally:
            probe.unlink(missing_ok=True)


@standard_mode
def write_array(path: Path, array: ArrayLike) -> None:
    """Write an array exactly, in the format that the file's extension names.

    The file appears complete or not at all: after a failure, an older one is as it was. In text and
    Matrix Market, a vector is a column and a scalar is a single cell. NaN and infinity are not
    checked for, though `read_array` refuses them in text.

    Args:
        path: The file to write, with one of the extensions in `SUFFIXES`.
        array: Numbers or booleans. An array of objects must hold only integers.

    Raises:
        InvalidInput: The file cannot be written, or its format cannot hold the array.

    Examples:
        >>> write_array("result.csv", [[1, 10**20], [3, 4]])
        >>> print(Path("result.csv").read_text(), end="")
        1,100000000000000000000
        3,4
    """
    path = Path(path)
    array = np.asarray(array)
    suffix = path.suffix.lower()
    with _reporting(path):
        _check_target(path, array.shape)
        array = _writable_values(path, array)
        if suffix not in _BINARY and array.ndim < 2:
            array = array.reshape(-1, 1)
        with _replacing(path) as temporary, temporary.open("wb") as stream:
            if suffix == ".npy":
                np.save(stream, array, allow_pickle=False)
            elif suffix == ".npz":
                np.savez(stream, array)
            elif suffix == ".mtx":
                _write_market(stream, array)
            else:
                _write_delimited(stream, array, suffix)


@standard_mode
def write_table(path: Path, table: Table) -> None:
    """Write a matrix as `write_array` does, with the names of its columns and rows.

    Only `.csv`, `.tsv` and `.txt` keep the names, and only if the table has both kinds. A name that
    a spreadsheet would run as a formula gets a `'` before it. Names are not checked for repeats.

    Args:
        path: The file to write, with one of the extensions in `SUFFIXES`.
        table: The matrix and its names.

    Raises:
        InvalidInput: The file cannot be written, its format cannot hold the matrix, or the names
            do not match the matrix's shape.

    Examples:
        >>> write_table("mean.csv", Table(np.array([[41.5], [2.0]]), ("mean",), ("age", "dose")))
        >>> print(Path("mean.csv").read_text(), end="")
        name,mean
        age,41.5
        dose,2.0
    """
    path = Path(path)
    delimiter = _DELIMITERS.get(path.suffix.lower())
    if delimiter is None or table.columns is None or table.rows is None:
        write_array(path, table.array)
        return
    if table.array.shape != (len(table.rows), len(table.columns)):
        raise _refusal(path, "the table needs one name for each of its rows and columns")
    with _reporting(path):
        _check_target(path, table.array.shape)
        matrix = _writable_values(path, table.array)
        with (
            _replacing(path) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            lines = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            lines.writerow(["name", *map(_as_text, table.columns)])
            for name, row in zip(table.rows, matrix, strict=True):
                lines.writerow([_as_text(name), *_format_all(row)])


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, whole or not at all."""
    with _reporting(path), _replacing(path) as temporary:
        temporary.write_text(text, "utf-8")


@contextmanager
def open_output(path: Path, shape: Sequence[int], dtype: DTypeLike) -> Iterator[NDArray[Any]]:
    """Give an array on disk to fill, which becomes a `.npy` file if the `with` block succeeds.

    Use it for a result that is too large for memory, such as a job's `out`. It starts as zeros, and
    nothing checks that every entry has been set. Do not write to it after the block.

    Args:
        path: The file to write, with the extension `.npy`.
        shape: The array's shape.
        dtype: The array's dtype, which cannot be `object`.

    Yields:
        A writable memory map.

    Raises:
        InvalidInput: The file cannot be written, or the disk has no room for it.

    Examples:
        >>> with open_output("result.npy", (2, 2), np.int64) as out:
        ...     out[0] = [1, 2]
        >>> np.load("result.npy").tolist()
        [[1, 2], [0, 0]]
    """
    path = Path(path)
    check_output(path)
    if path.suffix.lower() != ".npy":
        raise _refusal(path, "only a .npy file can be written piece by piece")
    if np.dtype(dtype).hasobject:
        raise _refusal(path, _TOO_LARGE)
    with _replacing(path) as temporary:
        with _reporting(path):
            # Only the last user of a map can close it, and the caller may keep this one. So where
            # a map would prevent the renaming, it is that of a second file, which is then copied.
            file = temporary_file(temporary.parent) if _LOCKS_OPEN_FILES else temporary.open("r+b")
            with file:
                content, array = _map_new_npy(file, tuple(map(int, shape)), np.dtype(dtype))
        yield array
        with _reporting(path):
            if _LOCKS_OPEN_FILES:
                with temporary.open("r+b") as stream:
                    shutil.copyfileobj(as_stream(content), stream)
            else:
                content.flush()


def _map_new_npy(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple["np.memmap[Any, Any]", NDArray[Any]]:
    """Make an empty file a .npy file of zeros. Return a map of all its bytes, and its array."""
    header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
    file.flush()
    start = file.tell()
    reserve(file, start + math.prod(shape) * dtype.itemsize)
    content = np.memmap(file, np.uint8, "r+")
    return content, content[start:].view(dtype).reshape(shape)


def _refusal(path: Path, problem: str) -> InvalidInput:
    return InvalidInput(f"cannot write {quote_path(path)}: {problem}")


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    """Turn a failure of the system into a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        problem = error.strerror or "the disk may be full"
        if _LOCKS_OPEN_FILES and isinstance(error, PermissionError):
            problem += "; if another program has the file open, close it there"
        raise _refusal(path, problem) from None


def _check_target(path: Path, shape: Sequence[int] | None) -> None:
    suffix = path.suffix.lower()
    if "\0" in str(path):
        raise _refusal(path, "it is not a valid file name")
    if path.is_dir():
        raise _refusal(path, "it is a folder; name a file in it")
    if suffix not in SUFFIXES:
        raise _refusal(path, f"its extension must be one of {', '.join(SUFFIXES)}")
    if not path.parent.is_dir():
        raise _refusal(path, "its folder does not exist")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise _refusal(path, "it is read-only or not a regular file")
    if _LOCKS_OPEN_FILES and path.exists():
        path.open("r+b").close()  # This fails while a spreadsheet program shows the file.
    if shape is None or suffix in _BINARY:
        return
    if len(shape) > 2:
        raise _refusal(path, f"text holds one matrix, not the shape {tuple(shape)}; use .npy")
    if 0 in shape and suffix != ".mtx":
        raise _refusal(path, f"text cannot hold the empty shape {tuple(shape)}; use .npy")


def _writable_values(path: Path, array: NDArray[Any]) -> NDArray[Any]:
    """`array` in a dtype that the format of `path` holds exactly."""
    binary = path.suffix.lower() in _BINARY
    if array.dtype == object:
        if not all(isinstance(value, int | np.integer) for value in array.flat):
            raise _refusal(path, "an array of objects must hold only integers")
        array = integer_array([int(value) for value in array.flat]).reshape(array.shape)
        if binary and array.dtype == object:
            advice = ", one matrix to a file" if array.ndim > 2 else ""
            raise _refusal(path, _TOO_LARGE + advice)
    elif array.dtype.kind not in "biufc":
        raise _refusal(path, f"the array holds {quote(array.dtype.name)} values, not numbers")
    elif not binary and array.dtype.type in (np.longdouble, np.clongdouble):
        raise _refusal(path, "text cannot hold extended precision; use .npy")
    elif not binary and array.dtype == bool:
        array = array.astype(np.uint8)
    return array


def _temporary_name(path: Path) -> Path:
    """A new name in the folder of `path`. `tempfile` would make the file private to its owner."""
    return Path(os.path.realpath(path)).with_name(f".csacodes-{os.urandom(8).hex()}.tmp")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Give a new file that replaces `path`, or the file that it links to, on success."""
    temporary = _temporary_name(path)
    try:
        with _reporting(path):
            temporary.touch(exist_ok=False)
            if path.exists():
                shutil.copymode(path, temporary)
        yield temporary
        with _reporting(path):
            with temporary.open("r+b") as stream:
                sync_descriptor(stream.fileno())
            temporary.replace(os.path.realpath(path))
            sync_folder_if_possible(temporary.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _as_text(name: str) -> str:
    """A name on one line, which a spreadsheet will not run as a formula."""
    name = " ".join(name.splitlines())
    if name.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{name}"
    return name


def _format_all(values: NDArray[Any]) -> list[str]:
    return list(map(_format, values.tolist()))


def _format(value: int | float | complex) -> str:
    """Text that reads back as exactly `value`."""
    if isinstance(value, int):
        return format_integer(value)
    if isinstance(value, complex):
        return f"{_format(value.real)}{value.imag:+}j"
    text = repr(value)
    if len(text) <= 8 and _LOOKS_GROUPED.fullmatch(text):
        return text + "0"  # A fourth decimal shows that the point in 1.125 groups no thousands.
    return text


def _write_delimited(stream: IO[bytes], matrix: NDArray[Any], suffix: str) -> None:
    delimiter = _DELIMITERS[suffix]
    if matrix.dtype.kind not in "fc" and matrix[0, 0] >= 0:
        top = [_format_all(row) for row in matrix[:SAMPLE_ROWS]]
        if may_be_header(top, delimiter, suffix):
            stream.write(b"+")  # No header has a sign, so the row reads back as data.
    for row in matrix:
        line = delimiter.join(_format_all(row))
        stream.write(f"{line}\n".encode())


def _write_market(stream: IO[bytes], matrix: NDArray[Any]) -> None:
    field = {"f": "real", "c": "complex"}.get(matrix.dtype.kind, "integer")
    rows, columns = matrix.shape
    stream.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    for column in matrix.T:
        if field == "complex":
            lines = [f"{value.real!r} {value.imag!r}\n" for value in column.tolist()]
        else:
            lines = [f"{_format(value)}\n" for value in column.tolist()]
        stream.write("".join(lines).encode())
