"""Read Parquet files with Arrow.

Arrow holds a page and a dictionary for each column that it is reading, so the columns are read
one at a time. They wait on disk, and are then put side by side a block of rows at a time.

Its own conversion to a matrix is not used, because that rounds large integers beside floats in
silence, and holds the whole table in memory.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray
from pyarrow import types

from csacodes.errors import Error, InvalidInput, LimitExceeded
from csacodes.files._arrow import ArrowFile, footer_memory, repeated_key
from csacodes.files._cells import EXACT_FLOAT_LIMIT, fits_float, integer_array, why_no_number
from csacodes.files._columns import (
    DELETE_TOTAL,
    LABEL_OR_DATA,
    LABELS_PICKED,
    TOTAL,
    doubtful_columns,
    find_picked,
    may_be_labels,
    names_the_rows,
)
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._memory import OBJECT_BYTES, check_memory, check_size
from csacodes.files._messages import ContentError, Reporter
from csacodes.files._options import ReadOptions
from csacodes.files._parts import Part
from csacodes.files._table import Table, row_labels
from csacodes.spool import LongList, Spool, check_room

_BLOCK_ENTRIES = 1 << 18
_SAMPLE_ROWS = 1000
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_NUMERIC_KEY = re.compile(r"-?\d{1,18}|-?\d{1,15}\.\d{1,17}|true|false", re.ASCII | re.IGNORECASE)
# float64 tells apart all decimals of up to 15 digits.
_DECIMAL_DIGITS = 15

_Array = NDArray[Any]


def read_parquet(parts: Sequence[Part], options: ReadOptions, report: Reporter) -> Table:
    """The table in one Parquet file, or in the parts of a folder."""
    with arrow_errors(report):
        return _read(ParquetTable(parts, report), options, report)


@contextmanager
def arrow_errors(report: Reporter) -> Iterator[None]:
    """Report Arrow's failures in this block as those of the file."""
    try:
        yield
    except (Error, MemoryError):
        raise
    except pyarrow.ArrowNotImplementedError:
        raise report.error(
            "uses a type or an encoding that this version of pyarrow lacks; upgrade pyarrow, or "
            "cast the columns to plain integers and floats"
        ) from None
    except (pyarrow.ArrowException, OSError, ValueError, LookupError, TypeError, OverflowError):
        # Arrow's own message may quote the file.
        raise report.error("is not a Parquet file, or is damaged, cut short or encrypted") from None
    finally:
        pyarrow.default_memory_pool().release_unused()


class ParquetTable:
    """The columns of all the parts. Each is known by its position, counted from 0."""

    def __init__(self, parts: Sequence[Part], report: Reporter) -> None:
        self._report = report
        footers = sum(footer_memory(part.data) for part in parts)
        check_memory(footers, "has very many columns or row groups", report)
        opened = [(ArrowFile(part.data, report), part.keys) for part in parts]
        self._parts = [(file, keys) for file, keys in opened if file.rows > 0] or opened[:1]
        first, keys = self._parts[0]
        self._stored = first.names
        self.names = [*first.names, *(key for key in keys if key not in first.names)]
        self.rows = sum(file.rows for file, _ in self._parts)
        self.pandas = first.pandas
        self.in_parts = len(self._parts) > 1
        for file, own in self._parts:
            reordered = len(set(file.names)) == len(file.names) == len(first.names)
            alike = file.names == first.names or (reordered and set(file.names) == set(first.names))
            if not alike or own.keys() != keys.keys():
                raise report.error("has parts with different columns; save them all alike")

    def _place(self, file: ArrowFile, column: int) -> int:
        return column if file.names == self._stored else file.names.index(self.names[column])

    def other_type(self, column: int) -> str | None:
        """The name of a column's type, or None if it holds numbers."""
        if column < len(self._stored):
            found = (file.other_type(self._place(file, column)) for file, _ in self._parts)
            return next(filter(None, found), None)
        name = self.names[column]
        values = [keys[name] for _, keys in self._parts]
        numeric = all(value is None or _NUMERIC_KEY.fullmatch(value) for value in values)
        return self._parts[0][0].noted_type(name) if numeric else "string"

    def is_nested(self, column: int) -> bool:
        return column < len(self._stored) and self._parts[0][0].is_nested(column)

    def batches(self, column: int) -> Iterator[Any]:
        """The values of one column, as Arrow arrays that are not empty."""
        numeric = not self.other_type(column)
        for file, keys in self._parts:
            if column < len(self._stored):
                yield from file.batches(self._place(file, column))
            else:
                yield from repeated_key(keys[self.names[column]], numeric, file.rows)

    def typed_batches(self, column: int) -> Iterator[Any]:
        """As `batches`, but never the bare integers that stand for some other type."""
        for batch in self.batches(column):
            if types.is_integer(batch.type) and (name := self.other_type(column)):
                raise self._report.error(
                    f"has values of the type {name} in column {column + 1}; cast it to numbers, "
                    "text or dates"
                )
            yield batch

    def categories(self, column: int) -> tuple[list[str], bool] | None:
        """The levels that all parts list for a column, in order, and whether they are ordered."""
        if column >= len(self._stored):
            return None
        found = [file.categories(self._place(file, column)) for file, _ in self._parts]
        return found[0] if all(each == found[0] for each in found) else None

    def texts(self, column: int) -> Iterator[str]:
        for batch in self.batches(column):
            yield from map(_as_text, batch.to_pylist())


def _as_text(value: object) -> str:
    """A value as text, as a frame's label of that value would be compared."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _read(file: ParquetTable, options: ReadOptions, report: Reporter) -> Table:
    if not file.names or file.rows < 0 or (not file.rows and not report.lenient):
        raise report.error("holds no numbers")
    picked = None
    if options.columns:
        picked = find_picked(options.columns, file.names, 1, report)
    index: list[int] = []  # The columns that label the rows.
    counted = None
    if options.row_labels is not False:
        index, counted = pandas_index(file)
    if not file.rows:
        names = [name for column, name in enumerate(file.names) if column not in index]
        return Table(np.zeros((0, len(names)), np.int64), tuple(names))
    faults: dict[int, InvalidInput] = {}
    try:
        if not index and _first_column_names_rows(file, picked, options, report):
            index = [0]
    except ContentError as error:
        faults[0] = error
    if picked and set(index) & set(picked):
        if options.row_labels:
            raise report.error(LABELS_PICKED)
        index = []
    if picked is None:
        picked = [column for column in range(len(file.names)) if column not in index]
        text = frozenset(column for column in picked if file.other_type(column))
        sample = _sample(file, picked, text)
        faults = doubtful_columns(sample, file.names, text, picked, report) | faults
    if faults and not report.lenient:
        raise faults[min(faults)]
    if not picked:
        raise report.error("holds no numbers beside its row labels")
    rows: Sequence[str] | None = None
    if index:
        report.note(f"skipped the row labels in column {index[0] + 1}")
        rows = row_labels(_labels(file, index), report)
        if options.row_labels is None and TOTAL.fullmatch(rows[-1]):
            raise report.cell_error(file.rows, index[0] + 1, rows[-1], DELETE_TOTAL)
    array = _matrix(file, picked, faults, report)
    if not index and counted is not None:
        rows = row_labels(map(str, counted), report)
    placed = {place: faults[column] for place, column in enumerate(picked) if column in faults}
    columns = tuple(file.names[column] for column in picked)
    label_name = file.names[index[0]] if len(index) == 1 else None
    return Table(array, columns, rows, faults=placed, label_name=label_name)


def pandas_index(file: ParquetTable) -> tuple[list[int], range | None]:
    """The columns that hold a frame's index, or the range that stands for it."""
    entries = file.pandas.get("index_columns", [])
    for entry in entries:
        if isinstance(entry, dict):
            counted = range(entry["start"], entry["stop"], entry["step"])
            # A program that filters or regroups the rows may keep the note of the old range.
            return [], (counted if len(counted) == file.rows and not file.in_parts else None)
    names = entries or filter(_UNNAMED_INDEX.fullmatch, file.names)
    return [file.names.index(name) for name in names if name in file.names], None


def _first_column_names_rows(
    file: ParquetTable, picked: list[int] | None, options: ReadOptions, report: Reporter
) -> bool:
    if options.row_labels is not None:
        return options.row_labels
    if len(file.names) == 1 or 0 in (picked or ()):
        return False
    if file.other_type(0):
        return not file.is_nested(0)
    if names_the_rows(file.names[0]):
        return True
    if picked is None:
        sample = _sample(file, [0], frozenset())
        if may_be_labels(file.names, sample):
            raise report.cell_error(1, 1, sample.cells(0)[0], LABEL_OR_DATA)
    return False


def _sample(file: ParquetTable, columns: list[int], text: frozenset[int]) -> Grid:
    """The first rows as text, for the questions that all tables are asked."""
    count = min(file.rows, _SAMPLE_ROWS, max(_BLOCK_ENTRIES // 4 // len(file.names), 2))
    cells = [[""] * count] * len(file.names)
    for column in columns:
        # Text may be long, and a message quotes only its first cell.
        wanted = 1 if column in text else count
        texts: list[str] = []
        try:
            for batch in file.batches(column):
                values = batch[: wanted - len(texts)].to_pylist()
                texts += [_as_text(value).replace(SEPARATOR, " ") for value in values]
                if len(texts) == wanted:
                    break
        except InvalidInput:  # It is raised again if the column is read.
            continue
        missing = count - len(texts)
        cells[column] = texts + [texts[-1]] * missing
    rows = [SEPARATOR.join(row) for row in zip(*cells, strict=True)]
    return Grid(LongList.of(rows), range(1, count + 1), ",")


def _labels(file: ParquetTable, index: list[int]) -> Iterator[str]:
    """The label of each row. Several columns give the text of a tuple."""
    if len(index) == 1:
        return file.texts(index[0])
    return map(repr, zip(*map(file.texts, index), strict=True))


@dataclass
class _Column:
    """A column that has been checked, and waits in a spool at `start`."""

    position: int
    dtype: np.dtype[Any]
    start: int
    #: Whether an integer is beyond int64. If `dtype` is object, the column is not in the spool.
    wide: bool = False
    #: The row and the value of the first integer that float64 would round.
    inexact: tuple[int, int] | None = None


def _matrix(
    file: ParquetTable, picked: list[int], faults: dict[int, InvalidInput], report: Reporter
) -> _Array:
    """The picked columns side by side. A lenient read adds to the `faults`, which hold zeros."""
    entries = file.rows * len(picked)
    check_room(report.name, entries)
    check_size(file.rows, "declares very many rows", report)
    waiting = Spool(report.name)
    columns = {}
    for position in picked:
        if position not in faults:
            try:
                columns[position] = _set_aside(file, position, waiting, report)
            except InvalidInput as error:
                if not report.lenient or isinstance(error, LimitExceeded):
                    raise
                faults[position] = error.with_traceback(None)
    for position, fault in _rounded_beside_floats(list(columns.values()), report):
        if not report.lenient:
            raise fault
        faults[position] = fault
        del columns[position]
    if not columns:
        raise faults[min(faults)]
    dtype = _common_dtype(list(columns.values()))
    if not any(column.dtype.hasobject for column in columns.values()) and not dtype.hasobject:
        return _side_by_side(list(map(columns.get, picked)), waiting, file.rows, dtype, report)
    # Python integers cannot wait on disk, so the file is read again.
    check_memory(entries * OBJECT_BYTES, "holds integers beyond 64 bits", report)
    matrix = np.zeros((file.rows, len(picked)), dtype)
    for place, position in enumerate(picked):
        if position in columns:
            for row, values in _numbers(file, position, report):
                values = values.astype(np.int64) if values.dtype == bool else values
                matrix[row - 1 : row - 1 + len(values), place] = values.astype(dtype)
    return matrix


def _side_by_side(
    columns: list[_Column | None], waiting: Spool, rows: int, dtype: np.dtype[Any], report: Reporter
) -> _Array:
    """The matrix of the columns that wait in a spool, made a block of rows at a time."""
    matrix = Spool(report.name)
    step = max(_BLOCK_ENTRIES // len(columns), 1)
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        block = np.zeros((stop - start, len(columns)), dtype)
        for place, column in enumerate(columns):
            if column is None:
                continue
            size = column.dtype.itemsize
            raw = waiting.read(column.start + start * size, column.start + stop * size)
            block[:, place] = np.frombuffer(raw, column.dtype)
        matrix.write(block)
    return matrix.array(dtype).reshape(rows, len(columns))


def _set_aside(
    file: ParquetTable, position: int, waiting: Spool, report: Reporter, dtype: Any = bool
) -> _Column:
    """Check one column, and append its values to `waiting`, in `dtype` or a wider one."""
    column = _Column(position, np.dtype(dtype), waiting.size)
    for row, values in _numbers(file, position, report):
        wider = np.result_type(column.dtype, values.dtype)
        floats = "f" in (column.dtype.kind, values.dtype.kind)
        if floats != (wider.kind == "f"):  # NumPy makes floats of uint64 beside int64.
            wider = np.dtype(np.float64 if floats else object)
        if wider != column.dtype and row > 1:  # The parts of a folder may differ in their types.
            return _set_aside(file, position, waiting, report, wider)
        column.dtype = wider
        if not column.dtype.hasobject:
            waiting.write(values.astype(wider, copy=False))
        if values.dtype.kind not in "iuO":
            continue
        least, most = int(values.min()), int(values.max())
        if least < -(2**63) or most >= 2**63:
            column.wide = True
        if not column.inexact and max(most, -least) > EXACT_FLOAT_LIMIT:
            column.inexact = _first_inexact(values, row)
    return column


def _first_inexact(integers: _Array, first_row: int) -> tuple[int, int] | None:
    for row, value in enumerate(integers.tolist(), first_row):
        if not fits_float(value):
            return row, value
    return None


def _common_dtype(columns: list[_Column]) -> np.dtype[Any]:
    """One that holds every value of every column."""
    dtype: np.dtype[Any] = np.result_type(*{column.dtype for column in columns})
    if any(column.dtype.kind == "f" for column in columns):
        return np.dtype(np.float64) if dtype.hasobject else dtype
    if dtype.kind in "biu":
        return dtype
    return np.dtype(object if any(column.wide for column in columns) else np.int64)


def _rounded_beside_floats(
    columns: list[_Column], report: Reporter
) -> Iterator[tuple[int, InvalidInput]]:
    """The error of each column whose integers the floats of the table would round."""
    problem = (
        "holds an integer that float64 would round, and other columns hold floats; "
        "read only the integers, or cast this column to accept rounding"
    )
    if any(column.dtype.kind == "f" for column in columns):
        for column in columns:
            if column.inexact:
                row, value = column.inexact
                error = report.cell_error(row, column.position + 1, str(value), problem)
                yield column.position, error


def _numbers(file: ParquetTable, column: int, report: Reporter) -> Iterator[tuple[int, _Array]]:
    """The column in parts, each with the number of its first row."""
    if name := file.other_type(column):
        raise report.error(
            f"has values of the type {name} in column {column + 1}; leave the column out, or "
            "cast it to integers or floats"
        )
    row = 1
    for batch in file.batches(column):
        kind = batch.type
        if batch.null_count:
            at = batch.to_pylist().index(None)
            raise report.cell_error(row + at, column + 1, "", why_no_number(""))
        if types.is_decimal(kind):
            values = _from_decimals(batch, row, column, report)
        elif types.is_boolean(kind):
            values = np.from_dlpack(batch.cast(pyarrow.uint8())).view(bool)
        else:
            values = np.from_dlpack(batch)  # `to_numpy` would load pandas into a source.
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            at = int(np.isfinite(values).argmin())
            cell = str(values[at])
            raise report.cell_error(row + at, column + 1, cell, why_no_number(cell))
        yield row, values
        row += len(batch)


def _from_decimals(batch: Any, row: int, column: int, report: Reporter) -> _Array:
    """Integers if the type has no places after the point, and else the nearest floats."""
    decimals = batch.to_pylist()
    if batch.type.scale <= 0:
        return integer_array([int(value) for value in decimals])
    for at, value in enumerate(decimals):
        if value == int(value):
            lost = not fits_float(int(value))
        else:
            digits = "".join(map(str, value.as_tuple().digits))
            lost = len(digits.strip("0")) > _DECIMAL_DIGITS
        if lost:
            problem = "has more digits than float64 keeps; cast the column to accept rounding"
            raise report.cell_error(row + at, column + 1, str(value), problem)
    return np.array([float(value) for value in decimals])
