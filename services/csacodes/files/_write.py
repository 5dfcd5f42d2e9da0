"""Write arrays, so that a file is either complete or untouched."""

import csv
import errno
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from csacodes.errors import InvalidInput
from csacodes.files._cells import format_integer
from csacodes.files._header import SAMPLE_ROWS, may_be_header
from csacodes.files._messages import quote, quote_path
from csacodes.files._read import SUFFIXES
from csacodes.files._table import Table
from csacodes.files._values import integer_array

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_BINARY = (".npy", ".npz")
_LOOKS_GROUPED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_TOO_LARGE = "NumPy's formats cannot hold integers beyond 64 bits; use .csv"


def check_output(path: Path, shape: Sequence[int] | None = None) -> None:
    """Raise InvalidInput now if a result, of `shape` if that is known, could not go to `path`."""
    path = Path(path)
    with _reporting(path):
        _check_target(path, shape)
        probe = _temporary_name(path)
        try:
            probe.touch(exist_ok=False)
        finally:
            probe.unlink(missing_ok=True)


def write_array(path: Path, array: ArrayLike) -> None:
    """Write `array` atomically and exactly, in the format that the extension names.

    In text and Matrix Market, a vector is a column and a scalar is a single cell.
    """
    path, array = Path(path), np.asarray(array)
    suffix = path.suffix.lower()
    with _reporting(path):
        _check_target(path, array.shape)
        array = _writable_values(path, array)
        with _replacing(path) as temporary, temporary.open("wb") as stream:
            if suffix == ".npy":
                np.save(stream, array, allow_pickle=False)
            elif suffix == ".npz":
                np.savez(stream, array)
            else:
                matrix = array if array.ndim == 2 else array.reshape(-1, 1)
                if suffix == ".mtx":
                    _write_market(stream, matrix)
                else:
                    _write_delimited(stream, matrix, suffix)


def write_table(path: Path, table: Table) -> None:
    """Write a matrix as `write_array` does. Text also has the names of its columns and rows."""
    path = Path(path)
    delimiter = _DELIMITERS.get(path.suffix.lower())
    if delimiter is None or table.columns is None or table.rows is None:
        write_array(path, table.array)
        return
    with _reporting(path):
        _check_target(path, table.array.shape)
        with (
            _replacing(path) as temporary,
            temporary.open("w", encoding="utf-8", newline="") as file,
        ):
            lines = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            lines.writerow(["name", *map(_as_text, table.columns)])
            for name, row in zip(table.rows, table.array.tolist(), strict=True):
                lines.writerow([_as_text(name), *map(_format, row)])


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts as a formula does."""
    name = " ".join(name.splitlines())
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


@contextmanager
def open_output(path: Path, shape: Sequence[int], dtype: DTypeLike) -> Iterator[NDArray[Any]]:
    """Give a writable .npy memory map, which appears at `path` only if the block succeeds."""
    path = Path(path)
    check_output(path)
    if path.suffix.lower() != ".npy":
        raise _refusal(path, "only a .npy file can be written piece by piece")
    if np.dtype(dtype).hasobject:
        raise _refusal(path, _TOO_LARGE)
    with _replacing(path) as temporary:
        with _reporting(path):
            array = np.lib.format.open_memmap(temporary, "w+", dtype, tuple(map(int, shape)))
            _reserve(temporary)
        yield array
        with _reporting(path):
            array.flush()


def _refusal(path: Path, problem: str) -> InvalidInput:
    return InvalidInput(f"cannot write {quote_path(path)}: {problem}")


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _refusal(path, error.strerror or "the disk may be full") from None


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
            raise _refusal(path, _TOO_LARGE + (", one matrix to a file" if array.ndim > 2 else ""))
    elif array.dtype.kind not in "biufc":
        raise _refusal(path, f"the array holds {quote(array.dtype.name)} values, not numbers")
    elif not binary and array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise _refusal(path, "text cannot hold extended precision; use .npy")
    return array.view(np.uint8) if array.dtype == bool and not binary else array


def _temporary_name(path: Path) -> Path:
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
                os.fsync(stream.fileno())
            temporary.replace(os.path.realpath(path))
    finally:
        with suppress(OSError):
            temporary.unlink()


def _reserve(path: Path) -> None:
    """Claim the file's blocks now: a disk that fills under a memory map kills the process."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as stream:
            try:
                os.posix_fallocate(stream.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise


def _format(value: int | float | complex) -> str:
    if isinstance(value, int):
        return format_integer(value)
    if isinstance(value, complex):
        return f"{_format(value.real)}{value.imag:+}j"
    text = repr(value)
    # A fourth decimal shows that the point in 1.125 does not group thousands.
    return text + "0" if len(text) <= 8 and _LOOKS_GROUPED.fullmatch(text) else text


def _write_delimited(stream: IO[bytes], matrix: NDArray[Any], suffix: str) -> None:
    delimiter = _DELIMITERS[suffix]
    if matrix.dtype.kind not in "fc" and matrix[0, 0] >= 0:
        top = [list(map(_format, row)) for row in matrix[:SAMPLE_ROWS].tolist()]
        if may_be_header(top, delimiter, suffix):
            stream.write(b"+")  # No header has a sign, so the row reads back as data.
    for row in matrix:
        stream.write(f"{delimiter.join(map(_format, row.tolist()))}\n".encode())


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
