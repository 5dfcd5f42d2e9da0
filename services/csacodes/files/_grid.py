"""Split text into rows of cells: the delimiter, quotes, comments and blank rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from operator import gt
from typing import NamedTuple

from csacodes.files._cells import Kind, is_number, kind_of, tidy
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions, can_delimit
from csacodes.spool import ListBuilder, LongList

SEPARATOR = "\0"
# Stands for a line break inside a quoted cell.
LINE_BREAK = " \v"

# In order of preference: a comma or a blank may also be part of a number or a label.
_CANDIDATES = "\t;|, "
_SAMPLE_LINES = 25
_SAMPLE_CELLS = 20
_NO_TEXT = {Kind.NUMBER, Kind.BOOLEAN, Kind.EMPTY}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# "#N/A" and "#DIV/0!" are a spreadsheet's errors, "#1" is a label, and "#," begins a header.
_COMMENT = re.compile(r"[ \t]*#(?![\d,;|]|(?:N/A|NV|[A-Z/0]+[!?])(?:[\s,;|]|$))")
_BLANKS = re.compile(r"[ \t]+")
_PADDING = SEPARATOR + " \t\f\u00a0"


@dataclass(frozen=True)
class Grid:
    """Rows of cells. A row is one string, and a long table's rows are on disk.

    Attributes:
        rows: The cells of each row, joined by SEPARATOR, without the empty ones at its end.
        lines: The line of the file on which each row starts.
        delimiter: What separates the cells in the file.
        first_column: The column of the file that each row's first cell is in.
        picked: The column of the file that each cell is in, if they do not follow the first.
    """

    rows: LongList[str]
    lines: Sequence[int]
    delimiter: str
    first_column: int = 1
    picked: tuple[int, ...] = ()

    def column(self, index: int) -> int:
        """The column of the file that holds the cell at `index` of each row."""
        return self.picked[index] if self.picked else self.first_column + index

    def cells(self, index: int) -> list[str]:
        return [cell.strip() for cell in self.rows[index].split(SEPARATOR)]

    def first_cells(self) -> LongList[str]:
        return self.rows.map(lambda row: row.partition(SEPARATOR)[0].strip())

    def blocks(self) -> Iterator["Grid"]:
        """The grid in parts that are small enough for memory."""
        start = 0
        for rows in self.rows.batches():
            yield replace(self, rows=LongList.of(rows), lines=self.lines[start : start + len(rows)])
            start += len(rows)

    def from_row(self, index: int) -> "Grid":
        return Grid(self.rows[index:], self.lines[index:], self.delimiter, self.first_column)

    def without_first_column(self) -> "Grid":
        rows = self.rows.map(lambda row: row.partition(SEPARATOR)[2])
        return Grid(rows, self.lines, self.delimiter, self.first_column + 1)

    def with_columns(self, indices: list[int]) -> "Grid":
        """These columns only. A row that lacks one of them stops short with an empty cell."""
        last = max(indices)

        def pick(row: str) -> str:
            cells = row.split(SEPARATOR, last + 1)
            if len(cells) > last:
                return SEPARATOR.join([cells[index] for index in indices])
            present = takewhile(partial(gt, len(cells)), indices)
            return SEPARATOR.join([*(cells[index] for index in present), ""])

        picked = tuple(self.first_column + index for index in indices)
        return Grid(self.rows.map(pick), self.lines, self.delimiter, picked[0], picked)


@dataclass
class _Skipped:
    """Rows of one kind that are left out."""

    name: str
    count: int = 0
    first: int = 0

    def add(self, line: int) -> None:
        self.count, self.first = self.count + 1, self.first or line

    def note(self, report: Reporter) -> None:
        if self.count == 1:
            report.note(f"skipped a {self.name} (row {self.first})")
        elif self.count:
            report.note(f"skipped {self.count} {self.name}s (the first is row {self.first})")


class _Score(NamedTuple):
    """How well a delimiter splits some lines.

    Attributes:
        labelled: The rows that are all numbers after their first cell.
        whole: The rows that are all numbers.
        numbers: The cells that are numbers.
    """

    labelled: int
    whole: int
    numbers: int


def split_grid(lines: LongList[str], options: ReadOptions, report: Reporter) -> Grid:
    """Split `lines` into rows, without the comments and blank rows."""
    start, delimiter = options.skip_rows or 0, options.delimiter
    if start:
        report.note(f"skipped the first {start} row{'s' * (start > 1)}")
    declared = _DECLARATION.fullmatch(lines[0])
    if declared and can_delimit(declared[1]):
        delimiter = declared[1] if delimiter is None else delimiter
        if not start:
            report.note("skipped the sep= line in row 1")
            start = 1
    if delimiter is None:
        delimiter = _detect_delimiter(lines, start, options.decimal, report)

    rows, numbers = ListBuilder[str](report.name), ListBuilder[int](report.name)
    comments, blanks = _Skipped("comment"), _Skipped("blank row")
    trailing = False
    for number, record in _records(lines, start, delimiter):
        if record is None:
            comments.add(number)
        elif row := record.rstrip(_PADDING):
            rows.append(row)
            numbers.append(number)
            trailing = SEPARATOR in record[len(row) :]
        else:
            blanks.add(number)
    grid = Grid(rows.finish(), numbers.finish(), delimiter)
    if not grid.rows:
        raise report.error("holds no numbers")
    if blanks.count and SEPARATOR not in grid.rows[-1]:
        # This is how pandas and the csv module write a missing value in a single column.
        names = takewhile(lambda row: kind_of(row) is Kind.NAME, grid.rows[:-1])
        first = grid.lines[sum(1 for _ in names)]
        for number, record in _records(lines, start, delimiter):
            if record == "" and lines[number - 1] == '""' and number >= first - 1:
                raise report.cell_error(number, 1, "", "is empty; fill it in")
    if trailing:
        report.note("skipped the empty cells at the ends of rows")
    comments.note(report)
    blanks.note(report)
    return grid


def _records(lines: Sequence[str], start: int, delimiter: str) -> Iterator[tuple[int, str | None]]:
    """Yield each record's line number and its joined cells, or None for a comment."""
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
            aligned = "  " in line or "\t" in line
            record = _BLANKS.sub(SEPARATOR, line) if aligned else line.replace(" ", SEPARATOR)
        else:
            record = line.replace(delimiter, SEPARATOR) if delimiter else line
        yield index + 1, record
        next_record = index + span


def _split_quoted(lines: Sequence[str], index: int, delimiter: str) -> tuple[str, int] | None:
    """The record that starts at `index` and its count of lines, or None if its quotes are stray."""
    separator = delimiter or SEPARATOR

    def source() -> Iterator[str]:
        for position in range(index, len(lines)):
            line = lines[position].strip(" ")
            if delimiter != " " and '" ' in line:
                line = re.sub(f'" +(?={re.escape(separator)})', '"', line)
            yield line + "\n"

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return SEPARATOR.join(cells).replace("\n", LINE_BREAK), reader.line_num


def _detect_delimiter(
    lines: Sequence[str], start: int, decimal: str | None, report: Reporter
) -> str:
    """The delimiter that best splits the first and last lines into numbers, or "" if none does."""
    head = range(start, min(start + _SAMPLE_LINES, len(lines)))
    tail = range(max(head.stop, len(lines) - _SAMPLE_LINES), len(lines))
    sample = [lines[index] for index in (*head, *tail)]
    scores = {candidate: _score(sample, candidate) for candidate in _CANDIDATES}
    best = max(scores, key=lambda each: (*scores[each][:2], scores[each].numbers > 0))
    if not any(scores[best]):
        return ""
    if best in ", " and not scores[best].whole:
        # It may be inside a cell of text, as in "Ann;x;1,5" or "Ann,1,Room 5".
        best = next(each for each in _CANDIDATES if scores[each].numbers >= scores[best].numbers)
    if best not in ", ":
        return best

    # A comma or a blank may instead be inside the numbers of a single column.
    data = [i for i in (*head, *tail) if kind_of(lines[i]) in (Kind.NUMBER, Kind.DOUBTFUL)]
    if not data or data[-1] < max(i for i in (*head, *tail) if lines[i].strip()):
        return best
    if any(kind_of(lines[i]) is not Kind.NUMBER for i in data):
        return best
    if best == "," and decimal == "," and all(is_number(tidy(lines[i]), ",") for i in data):
        return ""
    # One word above two columns is more likely the name of one column than a title.
    named = data[0] > start and re.fullmatch(r"\w+", lines[data[0] - 1].strip('" '))
    spreadsheet = report.path.suffix.lower() != ".txt"
    for index in data:
        line = lines[index].strip()
        spaced = spreadsheet and re.search(r"\d \d", line)
        if spaced or re.search(r"[, ]0\d", line) or (named and best in line):
            name = "comma" if best == "," else "space"
            problem = f"may be one number or several; pass --delimiter none or --delimiter {name}"
            raise report.cell_error(index + 1, 1, line, problem)
    return best


def _score(sample: list[str], delimiter: str) -> _Score:
    labelled = whole = numbers = 0
    for _, record in _records(sample, 0, delimiter):
        if record is None or SEPARATOR not in record:
            continue
        kinds = [kind_of(cell) for cell in record.split(SEPARATOR, _SAMPLE_CELLS)[:_SAMPLE_CELLS]]
        if count := kinds.count(Kind.NUMBER) + kinds.count(Kind.BOOLEAN):
            numbers += count
            labelled += set(kinds[1:]) <= _NO_TEXT
            whole += set(kinds) <= _NO_TEXT
    return _Score(labelled, whole, numbers)
