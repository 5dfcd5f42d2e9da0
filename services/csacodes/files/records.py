"""A table as it is, for a study: columns of any kind, with gaps, and perhaps with a schema.

The way of a text file or a sheet is `_cell_blocks`, and that of Parquet or a frame is `_typed`.
Both end in `_builder`, which makes a `_column` of each column's cells.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from csacodes.columns import MAX_LEVELS, folded
from csacodes.errors import InvalidInput
from csacodes.files._builder import ColumnBuilder
from csacodes.files._cell_blocks import Cells, check_no_total, sheet_cells, text_cells
from csacodes.files._column import Column, number_text
from csacodes.files._columns import TOTAL, find_picked, names_the_rows
from csacodes.files._decode import decode
from csacodes.files._messages import Reporter, ignore_note, quote, quote_path
from csacodes.files._opening import Copy, file_and_key, opened, require
from csacodes.files._options import ReadOptions
from csacodes.files._typed import read_arrow_column, read_series
from csacodes.files.schema import Field, Schema, parse_schema, schema_bytes, schema_path
from csacodes.floatmode import standard_mode
from csacodes.names import full_name, places_of
from csacodes.spool import ListBuilder, LongList, Spool, sorted_on_disk

__all__ = [
    "Column",
    "Records",
    "frame_records",
    "number_text",
    "read_records",
    "schema_of",
    "with_schema",
]

_NULLABLE = re.compile(r"U?Int\d+|Float\d+|boolean|.*\[pyarrow\]")


@dataclass
class Records:
    """The columns of one owner's table, by name.

    Attributes:
        version: A digest of the file and its schema. It is empty for a frame.
        first: The name of the file's first column, which may be empty.
        size: The bytes that it takes, in memory or on disk.
        name: What messages call its file.
    """

    columns: dict[str, Column]
    rows: int
    schema: Schema | None = None
    version: bytes = b""
    first: str = ""
    size: int = 0
    name: str = ""
    _keys: dict[str, LongList[str]] = field(default_factory=dict)

    def named(self, name: str) -> Column | None:
        """A column by its full name, or by a short one as a schema may have it."""
        if name in self.columns:
            return self.columns[name]
        places = places_of(name, list(self.columns))
        return list(self.columns.values())[places[0]] if len(places) == 1 else None

    def labels(self, name: str) -> LongList[str]:
        """A column's values as text."""
        if name not in self._keys:
            column = self.columns[name]
            texts = column.texts or ListBuilder[str](name).extend(column.labels()).finish()
            self._keys[name] = texts
        return self._keys[name]


def schema_of(path: Path) -> Path:
    """Where the schema of a file or of `book.xlsx:sheet` is, or else where a new one belongs."""
    return schema_path(*file_and_key(path))


def with_schema(version: bytes, schema: bytes | None) -> bytes:
    """The version of a file together with the text of its schema."""
    return version if schema is None else hashlib.sha256(version + schema).digest()


def _wanted(names: Sequence[str], margin: int, options: ReadOptions, report: Reporter) -> list[int]:
    if options.columns:
        return find_picked(options.columns, list(names), margin + 1, report)
    return list(range(len(names)))


def _resolved(schema: Schema, names: Sequence[str], report: Reporter) -> Schema:
    """The schema, with each column under the name that the file gives it."""

    def full(name: str) -> str:
        if len(places := places_of(name, names)) != 1:
            raise report.error(
                f"must have one column {quote(name)}, as its schema says; correct one of them"
            )
        return names[places[0]]

    fields = {full(name): own for name, own in schema.fields.items()}
    return replace(schema, fields=fields, key=tuple(map(full, schema.key)))


class _Reading:
    """The builders of one table's columns, by their places in it."""

    def __init__(
        self,
        names: Sequence[str],
        schema: Schema | None,
        options: ReadOptions,
        report: Reporter,
        index: Sequence[int] = (),
        margin: int = 0,
        decimal: Callable[[], str] = lambda: ".",
        hints: dict[int, Field] | None = None,
    ) -> None:
        """`index` are the columns that name the rows. `hints` serve where the schema is silent."""
        self._names, self._report, self._spool = names, report, Spool(report.name)
        self._schema = schema and _resolved(schema, names, report)
        rules = self._schema or Schema()
        self._index = {*index, *(p for p, name in enumerate(names) if names_the_rows(name))}
        if options.row_labels is not None:
            self._index = {0} if options.row_labels else set()
        wanted = {*_wanted(names, margin, options, report), *map(names.index, rules.key)}
        self.builders = {}
        for place in sorted(wanted):
            name = names[place]
            own = rules.of(name)
            if name not in rules.fields and place in (hints or {}):
                own = (hints or {})[place]
            is_key = name in rules.key or (place in self._index and name not in rules.fields)
            if name:
                self.builders[place] = ColumnBuilder(
                    name, margin + place + 1, own, is_key, self._spool, decimal, report
                )
                self.builders[place].needs_values = name in rules.key

    def finish(self, rows: int) -> Records:
        columns: dict[str, Column] = {}
        repeats = Counter(self._names)
        for place, builder in self.builders.items():
            column = builder.finish()
            column.is_index = place in self._index
            if repeats[column.name] > 1:
                column.fault = self._report.error(
                    f"has several columns {quote(column.name)}; give each a name of its own"
                )
            columns[column.name] = column
        records = Records(columns, rows, self._schema, first=self._names[0], size=self._spool.size)
        if self._schema:
            _check_schema(records, self._schema, self._report)
        return records


def _check_schema(records: Records, schema: Schema, report: Reporter) -> None:
    said = [name for name, own in schema.fields.items() if own.can_be_broken]
    declared = [name for name in (*said, *schema.key) if name in records.columns]
    for name in declared:
        if fault := records.columns[name].fault:
            raise fault
    unique = [(name,) for name in declared if schema.of(name).unique]
    for names in filter(None, [schema.key, *unique]):
        labels = zip(*(records.columns[name].labels() for name in names), strict=True)
        joined = ListBuilder[str](report.name).extend(map("\0".join, labels)).finish()
        last = ""
        for label in sorted_on_disk(joined, report.name):
            if label and label == last:
                rows = [row for row, each in enumerate(joined, 1) if each == label]
                raise report.error(
                    f"has the same {' and '.join(map(quote, names))} in rows {rows[0]} and "
                    f"{rows[1]} below the header, and its schema says that none repeats"
                )
            last = label


def _from_cells(
    cells: Cells, schema: Schema | None, options: ReadOptions, report: Reporter
) -> Records:
    index = [0] if cells.labelled else []
    reading = _Reading(
        cells.names, schema, options, report, index, cells.margin, lambda: cells.decimal
    )
    rows, last, totals = 0, None, set[str]()
    for lines, columns in cells.blocks():
        for place, builder in reading.builders.items():
            builder.add_text(columns[place], lines)
        rows, last = rows + len(lines), (lines, columns)
    if last and options.row_labels is None:
        lines, columns = last
        for column in columns:
            if TOTAL.fullmatch(column[-1].strip()):
                totals.update(map(str.strip, column[:-1]))
        check_no_total(cells, lines[-1], [column[-1] for column in columns], totals)
    for place, fault in cells.faults.items():
        if place in reading.builders:
            reading.builders[place].column.fault = fault
    return reading.finish(rows)


def _from_sheet(copy: Copy, schema: Schema | None, options: ReadOptions) -> Records:
    require("openpyxl", "xlsx", copy.report)
    from csacodes.files._sheet import sheet_grid

    grid, check = sheet_grid(copy.data, copy.key, options, copy.report)
    cells, body = sheet_cells(grid, options, copy.report)
    if body.rows:
        cells.faults = check(body, len(cells.names))
    return _from_cells(cells, schema, options, copy.report)


def _order_of(name: str, levels: Sequence[Any], ordered: bool) -> Field | None:
    """What a categorical dtype says, as a schema would say it."""
    texts = [str(level) for level in levels]
    if not 0 < len(texts) == len(set(map(folded, texts))) <= MAX_LEVELS:
        return None
    if any(not text or text != text.strip() for text in texts):
        return None
    kinds = set(map(type, levels))
    kind = "integer" if kinds == {int} else "number" if kinds == {float} else "string"
    categories = dict(zip(texts, texts, strict=True))
    return Field(name, kind, missing=(), categories=categories, ordered=ordered)


def _from_parquet(copy: Copy, schema: Schema | None) -> Records:
    report = copy.report
    require("pyarrow.parquet", "parquet", report)
    from csacodes.files._parquet import ParquetTable, arrow_errors, pandas_index

    with arrow_errors(report):
        file = ParquetTable(copy.parts, report)
        if not file.names:
            raise report.error("has no columns")
        orders = {p: file.categories(p) for p in range(len(file.names))}
        hints = {p: _order_of(file.names[p], *order) for p, order in orders.items() if order}
        known = {place: hint for place, hint in hints.items() if hint}
        index = pandas_index(file)[0]
        reading = _Reading(file.names, schema, copy.options, report, index, hints=known)
        noted = {each["name"]: each["numpy_type"] for each in file.pandas.get("columns", ())}
        for place, builder in reading.builders.items():
            builder.column.nullable = bool(_NULLABLE.fullmatch(str(noted.get(file.names[place]))))
            builder.column.from_dtype = place in known
            read_arrow_column(builder, file.typed_batches(place), place + 1, report)
        return reading.finish(file.rows)


@standard_mode
def read_records(
    path: Path,
    options: ReadOptions,
    note: Callable[[str], None] = ignore_note,
    memory: int | None = None,
    use_schema: bool = True,
) -> Records:
    """Read text, Parquet or a sheet. A column that is refused carries its error as `fault`.

    A file that breaks its schema is refused as a whole.
    """
    with opened(Path(path), options, note, memory, lenient=True) as copy:
        report, options = copy.report, copy.options
        text = schema_bytes(report.path, copy.key) if use_schema else None
        schema = None if text is None else parse_schema(text, report.path)
        if schema and schema.fields and options.header is None:
            options = replace(options, header=True)
        if copy.parts:
            records = _from_parquet(copy, schema)
        elif copy.suffix == ".xlsx":
            records = _from_sheet(copy, schema, options)
        elif copy.suffix in (".csv", ".tsv", ".txt"):
            lines = decode(copy.data, options.encoding, report)
            records = _from_cells(text_cells(lines, options, report), schema, options, report)
        else:
            raise report.error(
                "holds an array, whose columns have no names; use client.array, or save it as "
                "text, Parquet or a workbook"
            )
        records.version = with_schema(copy.version, text)
        records.name = quote_path(Path(path))
        return records


def frame_records(frame: Any, title: str) -> Records:
    """A copy of a pandas frame. The levels of its index that have names become keys."""
    import pandas

    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    series = [frame.iloc[:, place] for place in range(frame.shape[1])]
    series += [frame.index.get_level_values(name).to_series() for name in named]
    names = [
        full_name(map(str, name)) if isinstance(name, tuple) else str(name)
        for name in (*frame.columns, *named)
    ]
    if not names:
        raise InvalidInput(f"{title} has no columns")
    hints = {}
    for place, each in enumerate(series):
        dtype = each.dtype
        if isinstance(dtype, pandas.CategoricalDtype):
            hints[place] = _order_of(names[place], dtype.categories.tolist(), bool(dtype.ordered))
    known = {place: hint for place, hint in hints.items() if hint}
    index = range(frame.shape[1], len(names))
    reading = _Reading(names, None, ReadOptions(), Reporter(Path(title)), index, hints=known)
    for place, builder in reading.builders.items():
        read_series(builder, series[place])
    return reading.finish(len(frame))
