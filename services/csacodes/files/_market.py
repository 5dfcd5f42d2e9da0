"""Read Matrix Market files with SciPy.

SciPy's reader is lenient: it takes "1,5" for 1, cuts 1.5 to an integer, ignores extra columns
and fills a short symmetric file with zeros. So every line is checked before SciPy sees it.
"""

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csacodes.files._cells import fits_float, parse_integer
from csacodes.files._memory import check_memory
from csacodes.files._messages import Reporter
from csacodes.files._values import integer_array

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(array|coordinate)\s+(integer|unsigned-integer|real|double"
    r"|complex|pattern)\s+(general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = r"[0-9]{1,18}"
_INTEGER = r"[+-]?[0-9]+"
_REAL = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_VALUES = {"pattern": [], "integer": [_INTEGER], "real": [_REAL], "complex": [_REAL, _REAL]}
_SYNONYMS = {"unsigned-integer": "integer", "double": "real"}
_EXPECTED = {_INDEX: "an index", _INTEGER: "an integer", _REAL: "a finite number"}
_LONG_INTEGER = re.compile(r"(?<!\S)[+-]?[0-9]{16,}(?!\S)")
_FOR_SCIPY = str.maketrans("dD\t", "ee ", "+")


@dataclass(frozen=True)
class _Header:
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int


def read_market(text: str, report: Reporter) -> NDArray[Any]:
    """The dense matrix in `text`."""
    lines = [line.strip() for line in text.split("\n")]
    numbers = [number for number, line in enumerate(lines, 1) if line and line[0] != "%"]
    banner = next(filter(None, lines), "")
    header = _parse_header(banner, lines[numbers[0] - 1] if numbers else "", report)
    numbers = numbers[1:]
    entries = [lines[number - 1] for number in numbers]
    _check_entries(header, entries, numbers, report)
    if not entries:
        dtype = {"real": np.float64, "complex": np.complex128}.get(header.field, np.int64)
        return np.zeros(header.shape, dtype)
    if header.field == "integer":
        return _read_integers(header, entries, report)
    matrix = _read_with_scipy(header, entries, report)
    return matrix.astype(np.int64) if header.field == "pattern" else matrix


def _parse_header(banner: str, sizes: str, report: Reporter) -> _Header:
    match = _BANNER.fullmatch(banner.lower())
    if not match or match.group(1, 2) == ("array", "pattern"):
        raise report.error(
            "does not start with a banner such as '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = match.groups()
    names = ["rows", "columns", "entries"][: 2 if layout == "array" else 3]
    if not re.fullmatch(r"\s+".join([_INDEX] * len(names)), sizes):
        raise report.error(f"has no valid line of sizes ({', '.join(names)}) after its banner")
    rows, columns, *count = map(int, sizes.split())
    if symmetry != "general" and rows != columns:
        raise report.error(f"is declared {symmetry}, but is not square")
    size = max(rows, 1) * max(columns, 1) * (16 if field == "complex" else 8)
    check_memory(size, f"declares a {rows} x {columns} matrix", report)
    if count:
        entries = count[0]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    return _Header(layout, _SYNONYMS.get(field, field), symmetry, (rows, columns), entries)


def _check_entries(
    header: _Header, entries: list[str], numbers: list[int], report: Reporter
) -> None:
    indices = 2 if header.layout == "coordinate" else 0
    patterns = [_INDEX] * indices + _VALUES[header.field]
    valid = re.compile(r"[ \t]+".join(patterns))
    floats = header.field in ("real", "complex")
    for number, entry in zip(numbers, entries, strict=True):
        if valid.fullmatch(entry) and not (floats and _LONG_INTEGER.search(entry)):
            continue
        cells = re.split(r"[ \t]+", entry)
        if len(cells) != len(patterns):
            raise report.error(
                f"row {number} has {len(cells)} fields, but its banner calls for {len(patterns)}"
            )
        for column, (cell, pattern) in enumerate(zip(cells, patterns, strict=True), 1):
            if not re.fullmatch(pattern, cell):
                raise report.cell_error(number, column, cell, f"is not {_EXPECTED[pattern]}")
            if _LONG_INTEGER.fullmatch(cell) and floats and not fits_float(parse_integer(cell)):
                problem = "is an integer that float64 would round; declare the matrix integer"
                raise report.cell_error(number, column, cell, problem)
    if len(entries) != header.entries:
        raise report.error(f"declares {header.entries} entries, but holds {len(entries)}")
    if indices:
        _check_positions(header, entries, numbers, report)


def _check_positions(
    header: _Header, entries: list[str], numbers: list[int], report: Reporter
) -> None:
    if not entries:
        return
    places = np.loadtxt(entries, np.int64, usecols=(0, 1), ndmin=2)
    if header.symmetry != "general":
        places.sort(axis=1)
    repeated = np.ones(len(places), bool)
    repeated[np.unique(places[:, 0] * header.shape[1] + places[:, 1], return_index=True)[1]] = False
    for faults, problem in (
        (((places < 1) | (places > header.shape)).any(axis=1), "is outside the declared size"),
        # Some programs add such entries up, and others keep the last.
        (repeated, "repeats the position of an earlier one, or of its mirror image"),
    ):
        if faults.any():
            raise report.error(f"the entry in row {numbers[faults.argmax()]} {problem}")


def _read_integers(header: _Header, entries: list[str], report: Reporter) -> NDArray[Any]:
    """SciPy stops at int64, so it lays out serial numbers, which then select the exact values."""
    values, serials = [], []
    for serial, entry in enumerate(entries, 1):
        *position, cell = entry.split()
        values.append(parse_integer(cell))
        serials.append(" ".join([*position, str(serial if values[-1] else 0)]))
    if header.symmetry == "skew-symmetric":  # A negative serial number counts from the end.
        values += [-value for value in reversed(values)]
    matrix: NDArray[Any] = integer_array([0, *values])[_read_with_scipy(header, serials, report)]
    return matrix


def _read_with_scipy(header: _Header, entries: list[str], report: Reporter) -> NDArray[Any]:
    try:
        from scipy.io import mmread
    except ImportError:
        raise report.error("reading it needs SciPy: pip install 'csacodes[scipy]'") from None
    sizes = [*header.shape, header.entries][: 2 if header.layout == "array" else 3]
    banner = f"%%MatrixMarket matrix {header.layout} {header.field} {header.symmetry}"
    body = "\n".join(entries).translate(_FOR_SCIPY)
    text = f"{banner}\n{' '.join(map(str, sizes))}\n{body}\n"
    try:
        loaded = mmread(io.BytesIO(text.encode()))
    except (ValueError, OverflowError):
        raise report.error("is not a Matrix Market file that SciPy can read") from None
    matrix: NDArray[Any] = loaded if header.layout == "array" else loaded.toarray()
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise report.error(f"the entry at ({row}, {column}) is too large for float64")
    if header.symmetry == "skew-symmetric" and matrix.diagonal().any():
        raise report.error("is declared skew-symmetric, but its diagonal is not zero")
    if header.symmetry == "hermitian" and matrix.diagonal().imag.any():
        raise report.error("is declared hermitian, but its diagonal is not real")
    return matrix
