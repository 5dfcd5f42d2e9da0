"""Split text into rows of cells, and leave out comments and blank rows.

The `csv` module splits each row that has quotes. It is not given the whole file, because it knows
nothing of comments, and one stray quote in a title would swallow the rows below it.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from csacodes.files._cells import Kind, kind_of, why_no_number
from csacodes.files._messages import Reporter, counted
from csacodes.spool import ListBuilder, LongList

# It joins the cells of a row. No text holds it, as a file with a NUL is refused.
SEPARATOR = "\0"
# Stands for a line break inside a quoted cell.
LINE_BREAK = " \v"

# "#N/A" and "#DIV/0!" are a spreadsheet's errors, "#1" is a label, and "#," begins a header.
_COMMENT = re.compile(r"[ \t]*#(?![\d,;|]|(?:N/A|NV|[A-Z/0]+[!?])(?:[\s,;|]|$))")
_BLANKS = re.compile(r"[ \t]+")
_PADDING = SEPARATOR + " \t\f\u00a0"

#: A table starts within this many rows.
MOST_TOP_ROWS = 1000


@dataclass
class Typing:
    """How the rows of a text file were typed, where their cells do not show it.

    Attributes:
        counts: For the line of each of the first rows, its cells with the empty ones at its end.
        quoted: Those of these lines that start with a quote.
        last_with: For each count of cells, the last line that has so many.
    """

    counts: dict[int, int] = field(default_factory=dict)
    quoted: set[int] = field(default_factory=set)
    last_with: dict[int, int] = field(default_factory=dict)

    def add(self, line: int, record: str, lines: Sequence[str]) -> None:
        count = record.count(SEPARATOR) + 1
        self.last_with[count] = line
        if len(self.counts) <= MOST_TOP_ROWS:
            self.counts[line] = count
            if lines[line - 1].startswith('"'):
                self.quoted.add(line)


@dataclass(frozen=True)
class Grid:
    """Rows of cells. A row is one string, and a long table's rows are on disk.

    Attributes:
        rows: The cells of each row, joined by SEPARATOR, without the empty ones at its end.
        lines: The line of the file on which each row starts.
        delimiter: What separates the cells in the file.
        first_column: The column of the file that each row's first cell is in.
        picked: The column of the file that each cell is in, if they do not follow the first.
        typing: None for a sheet, where every cell has its place whatever its neighbours hold.
        merged: The line, and the first and last column, of cells that a sheet shows as one.
    """

    rows: LongList[str]
    lines: Sequence[int]
    delimiter: str
    first_column: int = 1
    picked: tuple[int, ...] = ()
    typing: Typing | None = None
    merged: Sequence[tuple[int, int, int]] = ()

    def column(self, index: int) -> int:
        """The column of the file that holds the cell at `index` of each row."""
        if self.picked:
            return self.picked[index]
        return self.first_column + index

    def cells(self, index: int) -> list[str]:
        """The cells of one row, without the blanks around them."""
        return [cell.strip() for cell in self.rows[index].split(SEPARATOR)]

    def typed_cells(self, index: int) -> int | None:
        """How many cells one of the first rows was typed with. It is None in a sheet."""
        count = self.typing.counts.get(self.lines[index]) if self.typing else None
        return None if count is None else count - (self.first_column - 1)

    def starts_quoted(self, index: int) -> bool:
        """Whether one of the first rows starts with a quote."""
        return self.typing is not None and self.lines[index] in self.typing.quoted

    def first_cells(self) -> LongList[str]:
        """The first cell of every row."""
        return self.rows.map(lambda row: row.partition(SEPARATOR)[0].strip())

    def blocks(self) -> Iterator["Grid"]:
        """The grid in parts that are small enough for memory."""
        start = 0
        for rows in self.rows.batches():
            yield replace(self, rows=LongList.of(rows), lines=self.lines[start : start + len(rows)])
            start += len(rows)

    def from_row(self, index: int) -> "Grid":
        return replace(self, rows=self.rows[index:], lines=self.lines[index:])

    def without_first_column(self) -> "Grid":
        rows = self.rows.map(lambda row: row.partition(SEPARATOR)[2])
        return replace(self, rows=rows, first_column=self.first_column + 1)

    def with_columns(self, indices: list[int]) -> "Grid":
        """These columns only. A row that lacks one of them stops short with an empty cell."""
        last = max(indices)

        def pick(row: str) -> str:
            cells = row.split(SEPARATOR, last + 1)
            if len(cells) > last:
                return SEPARATOR.join([cells[index] for index in indices])
            present = []
            for index in indices:
                if index >= len(cells):
                    break
                present.append(cells[index])
            return SEPARATOR.join([*present, ""])

        picked = tuple(self.first_column + index for index in indices)
        return Grid(self.rows.map(pick), self.lines, self.delimiter, picked[0], picked)


@dataclass
class _Skipped:
    """Rows of one kind that are left out."""

    name: str
    count: int = 0
    first: int = 0

    def add(self, line: int) -> None:
        if not self.count:
            self.first = line
        self.count += 1

    def note(self, report: Reporter) -> None:
        if self.count == 1:
            report.note(f"skipped a {self.name} (row {self.first})")
        elif self.count:
            report.note(f"skipped {self.count} {self.name}s (the first is row {self.first})")


def rows_to_skip(asked: int | None, report: Reporter) -> int:
    """How many rows --skip-rows drops, with a note if it drops any."""
    if asked:
        report.note(f"skipped the first {counted(asked, 'row')}")
    return asked or 0


def split_grid(
    lines: LongList[str], start: int, delimiter: str, report: Reporter, gaps: bool = False
) -> Grid:
    """Split the lines from the index `start` into rows, without the comments and blank rows.

    With `gaps`, a single column may have them.
    """
    rows = ListBuilder[str](report.name)
    numbers = ListBuilder[int](report.name)
    comments = _Skipped("comment")
    blanks = _Skipped("blank row")
    last_record = ""
    typing = Typing()
    for number, record in records(lines, start, delimiter):
        if record is None:
            comments.add(number)
        elif row := record.rstrip(_PADDING):
            rows.append(row)
            numbers.append(number)
            typing.add(number, record, lines)
            last_record = record
        else:
            blanks.add(number)
    grid = Grid(rows.finish(), numbers.finish(), delimiter, typing=typing)
    if not grid.rows:
        raise report.error("holds no numbers")
    if blanks.count and not gaps and not any(SEPARATOR in row for row in grid.rows):
        _check_no_gap(grid, lines, start, report)
    if SEPARATOR in last_record.removeprefix(grid.rows[-1]):
        report.note("skipped the empty cells at the ends of rows")
    comments.note(report)
    blanks.note(report)
    return grid


def _check_no_gap(grid: Grid, lines: LongList[str], start: int, report: Reporter) -> None:
    """Refuse a blank line in a single column, where it is how a missing value looks.

    pandas and `csv` write `""` there, which is a gap even at the end of the file.
    """
    top = 0
    while top < len(grid.rows) - 1 and kind_of(grid.rows[top]) is Kind.NAME:
        top += 1
    if kind_of(grid.rows[top]) is Kind.NAME:
        return
    above = grid.lines[max(top - 1, 0)]
    # A program that doubles its line ends leaves a blank line below every row.
    doubled = len(grid.rows) > 3 and all(b == a + 2 for a, b in pairwise(grid.lines))
    for number, record in records(lines, start, grid.delimiter):
        if record is None or record.strip(_PADDING):
            continue
        quoted = lines[number - 1] == '""' and number >= grid.lines[top] - 1
        if quoted or (above < number < grid.lines[-1] and not doubled):
            problem = f"{why_no_number('')}, or delete the line if no value is missing"
            raise report.cell_error(number, 1, "", problem)


def records(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, str | None]]:
    """Each record's line number and its joined cells, or None for a comment.

    A record is one line, unless a quoted cell in it holds line breaks.
    """
    next_record = start
    for index, line in enumerate(lines[start:], start):
        if index < next_record:
            continue
        span = 1
        record: str | None
        if "#" in line and _COMMENT.match(line):
            record = None
        elif '"' in line and (quoted := _split_quoted(lines, index, delimiter)):
            record, span = quoted
        elif delimiter == " ":
            line = line.strip(" \t")
            if "  " in line or "\t" in line:
                record = _BLANKS.sub(SEPARATOR, line)
            else:
                record = line.replace(" ", SEPARATOR)  # This is faster than the pattern.
        elif delimiter:
            record = line.replace(delimiter, SEPARATOR)
        else:
            record = line
        yield index + 1, record
        next_record = index + span


def _split_quoted(lines: Sequence[str], index: int, delimiter: str) -> tuple[str, int] | None:
    """The record that starts at `index` and its count of lines, or None if its quotes are stray."""
    separator = delimiter or SEPARATOR

    def source() -> Iterator[str]:
        for position in range(index, len(lines)):
            line = lines[position].strip(" ")
            if delimiter != " " and '" ' in line:
                # The csv module allows no blanks after a closing quote.
                line = re.sub(f'" +(?={re.escape(separator)})', '"', line)
            yield line + "\n"

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return SEPARATOR.join(cells).replace("\n", LINE_BREAK), reader.line_num
