"""Turn a rectangle of cells into an array, without changing any value.

`numpy.loadtxt` converts each block whose numbers are plainly spelled. The others are read cell by
cell, because it rounds large integers beside floats in silence, and takes `1e999` for infinity.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csacodes.files._cells import (
    BOOLEANS,
    EXACT_FLOAT_LIMIT,
    SAFE_DIGITS,
    VALUES,
    fits_float,
    integer_array,
    is_number,
    kind_of,
    parse_parts,
    tidy,
    why_no_number,
)
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._memory import OBJECT_BYTES, check_memory
from csacodes.files._messages import ContentError, Reporter
from csacodes.spool import LongList, Spool

_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
# An integer of 16 digits or more, in text whose digits have all been made zeros.
_LONG_INTEGER = re.compile(rb"(?<![0.])0{16,}(?![0.eEdD])")
_MARK_NAMES = {".": "point", ",": "comma"}
#: Each holds all that those before it hold, or refuses an integer that it would round.
_DTYPES = [np.dtype(kind) for kind in (np.int64, object, np.float64, np.complex128)]


def parse_values(grid: Grid, decimal: str | None, report: Reporter) -> NDArray[Any]:
    """The matrix of numbers in `grid`, in the first dtype that holds them all."""
    decimal = decimal or _detect_decimal(grid, report)
    outcome: NDArray[Any] | np.dtype[Any] = _DTYPES[0]
    while isinstance(outcome, np.dtype):
        outcome = _parse_as(outcome, grid, decimal, report)
    return outcome.reshape(len(grid.rows), -1)


def bad_cells(grid: Grid, report: Reporter) -> Iterator[ContentError]:
    """For each column, the error of its first cell that is no value with either decimal mark."""
    found = set()
    for block in grid.blocks():
        if _parse_plain("\n".join(block.rows), ".", floats=True) is not None:
            continue
        for line, column, cell in _places(block):
            plain = cell.replace(".", "", 1).isdecimal() and cell.isascii()
            if column not in found and not plain and kind_of(cell) not in VALUES:
                found.add(column)
                yield report.cell_error(line, column, cell, why_no_number(cell))


def _parse_as(
    dtype: np.dtype[Any], grid: Grid, decimal: str, report: Reporter
) -> NDArray[Any] | np.dtype[Any]:
    """All the values as a vector of `dtype`, or else the wider dtype that some block needs."""
    spool = Spool(report.name)
    objects = []  # Python integers cannot go to disk.
    held = 0
    for block, values in _parsed_blocks(grid, decimal, dtype.kind in "fc", report):
        if _DTYPES.index(values.dtype) > _DTYPES.index(dtype):
            return values.dtype
        if dtype.hasobject:
            held += values.size * OBJECT_BYTES + sum(map(len, block.rows))
            check_memory(held, "holds integers beyond 64 bits", report)
            objects.append(values.astype(object))
        else:
            spool.write(values.astype(dtype, copy=False))
    return np.concatenate(objects) if objects else spool.array(dtype)


def _parsed_blocks(
    grid: Grid, decimal: str, floats: bool, report: Reporter
) -> Iterator[tuple[Grid, NDArray[Any]]]:
    """Each block with its values. If `floats`, it is known that some block is not all integers."""
    booleans = [index for index, cell in enumerate(grid.cells(0)) if tidy(cell).lower() in BOOLEANS]
    for written in grid.blocks():
        block = _booleans_as_digits(written, booleans, report)
        values = _parse_plain("\n".join(block.rows), decimal, floats)
        if values is None or len(values) != len(block.rows):  # NumPy skips empty rows.
            values = _parse_cells(block, grid, decimal, floats, report)
        yield block, values.ravel()


def _places(grid: Grid) -> Iterator[tuple[int, int, str]]:
    """Each cell, after its row and column in the file."""
    for line, row in zip(grid.lines, grid.rows, strict=True):
        for index, cell in enumerate(row.split(SEPARATOR)):
            yield line, grid.column(index), tidy(cell)


def _booleans_as_digits(grid: Grid, indices: list[int], report: Reporter) -> Grid:
    """Make 1 and 0 of True and False, in the columns at `indices`, which may hold nothing else."""
    if not indices:
        return grid
    rows = []
    for line, row in zip(grid.lines, grid.rows, strict=True):
        cells = row.split(SEPARATOR)
        for index in indices:
            cell = tidy(cells[index]) if index < len(cells) else ""
            if cell.lower() not in BOOLEANS:
                problem = "is not True or False, as the first cell of its column is; correct one"
                raise report.cell_error(line, grid.column(index), cell, problem)
            cells[index] = BOOLEANS[cell.lower()]
        rows.append(SEPARATOR.join(cells))
    return replace(grid, rows=LongList.of(rows))


def _detect_decimal(grid: Grid, report: Reporter) -> str:
    """The decimal mark, which is a point unless some cell shows otherwise."""
    # Programs that put commas or blanks between cells do not group thousands with points.
    telling = "," if grid.delimiter in (",", " ") else ",."
    for rows in grid.rows.batches():
        text = "".join(rows)
        if any(mark in text for mark in telling):
            return _first_clear_mark(grid, report)
    return "."


def _first_clear_mark(grid: Grid, report: Reporter) -> str:
    """The mark of the first cell that reads only one way. Any cell that differs fails later."""
    ambiguous = None
    for line, column, cell in _places(grid):
        if "." in cell or "," in cell:
            marks = [mark for mark in _MARK_NAMES if is_number(cell, mark)]
            if len(marks) == 1:
                return marks[0]
            if marks and not ambiguous:
                ambiguous = (line, column, cell)
    if ambiguous:
        raise report.cell_error(
            *ambiguous,
            "has a mark that may be a decimal mark or may group thousands; "
            "pass --decimal point or --decimal comma",
        )
    return "."


def _parse_plain(text: str, decimal: str, floats: bool) -> NDArray[Any] | None:
    """Read plainly spelled numbers at NumPy's speed, or return None if any cell needs a look."""
    data = text.encode(errors="replace")
    not_of_integers = data.translate(None, b"0123456789+- \n" + SEPARATOR.encode())
    not_of_floats = not_of_integers.translate(None, b"eEdD" + decimal.encode())
    if not_of_floats or not text.strip():
        return None
    if not_of_integers:
        floats = True
    # Every integer of 18 digits fits in int64. Some versions of NumPy read longer ones as floats.
    if not floats and b"0" * 19 in data.translate(_DIGITS_TO_ZERO):
        return None
    text = text.replace("d", "e").replace("D", "e")
    lines = text.replace(",", ".").replace(SEPARATOR, ",").split("\n")
    try:
        array = np.loadtxt(lines, np.float64 if floats else np.int64, delimiter=",", ndmin=2)
    except ValueError:
        return None
    if floats and max(array.max(), -array.min()) >= EXACT_FLOAT_LIMIT:
        # NumPy may have rounded an integer, or made infinity of a large exponent.
        outline = data.translate(_DIGITS_TO_ZERO).replace(b",", b".")
        if not np.isfinite(array).all() or _LONG_INTEGER.search(outline):
            return None
    return array


def _parse_cells(
    block: Grid, grid: Grid, decimal: str, floats: bool, report: Reporter
) -> NDArray[Any]:
    """Read one block of `grid` cell by cell, and refuse the first cell that is at fault."""
    reals: list[Any] = []
    imaginary: dict[int, int | float] = {}
    inexact = None
    for line, column, cell in _places(block):
        parts: tuple[int | float, ...]
        if len(cell) <= SAFE_DIGITS and cell.isascii() and cell.removeprefix("-").isdigit():
            parts = (int(cell),)  # This is much faster than the full grammar.
        else:
            parts = parse_parts(cell, decimal)
        if not parts:
            raise report.cell_error(line, column, cell, _why_refused(cell, grid, decimal))
        for part in parts:
            if isinstance(part, float):
                floats = True
                if math.isinf(part):
                    raise report.cell_error(line, column, cell, "is too large for float64")
            elif not inexact and abs(part) > EXACT_FLOAT_LIMIT and not fits_float(part):
                inexact = (line, column, cell)
        if len(parts) == 2:
            imaginary[len(reals)] = parts[1]
        reals.append(parts[0])
    if not floats and not imaginary:
        return integer_array(reals)
    if inexact:
        raise report.cell_error(
            *inexact,
            "holds an integer that float64 would round, and the file is not all integers; "
            "write every cell as an integer, or this one with a decimal mark to accept rounding",
        )
    array = np.array(reals, dtype=np.complex128 if imaginary else np.float64)
    if imaginary:
        array.imag[list(imaginary)] = [float(part) for part in imaginary.values()]
    return array


def _why_refused(cell: str, grid: Grid, decimal: str) -> str:
    """Why a cell is no number. The other decimal mark is offered only if every cell fits it."""
    other = "," if decimal == "." else "."
    if not is_number(cell, other):
        return why_no_number(cell)
    problem = f"is not a number with a decimal {_MARK_NAMES[decimal]}; "
    cells = (each for _, _, each in _places(grid) if each.lower() not in BOOLEANS)
    if all(parse_parts(each, other) for each in cells):
        return problem + f"pass --decimal {_MARK_NAMES[other]}"
    return problem + "use one mark throughout the file"
