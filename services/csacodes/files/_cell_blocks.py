"""The cells of a text file or a sheet, column by column, whatever they hold.

`_layout` looks for a rectangle of numbers. Here any column may be text and any cell a gap, so the
table is known by its header instead.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from csacodes.errors import InvalidInput
from csacodes.files._cells import VALUES, Kind, is_number, kind_of, tidy
from csacodes.files._columns import DELETE_TOTAL, TOTAL, text_columns
from csacodes.files._delimiter import find_delimiter
from csacodes.files._grid import MOST_TOP_ROWS, SEPARATOR, Grid, records, split_grid
from csacodes.files._header import ASK_HEADER
from csacodes.files._levels import MOST_HEADER_ROWS, YEAR, is_numeric_level
from csacodes.files._messages import Reporter
from csacodes.files._names import read_header
from csacodes.files._options import ReadOptions
from csacodes.spool import LongList

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
_BLOCK_CELLS = 1 << 16

#: The line of the file on which each of some rows starts, and their joined cells.
Rows = tuple[Sequence[int], list[str]]


@dataclass
class Cells:
    """The body of a table.

    Attributes:
        names: One for each column; it is empty if the header has none.
        margin: How many empty columns lie to the left.
        numeric: The columns that hold numbers in the first rows.
        labelled: Whether the header shows that the first column names the rows.
        faults: The columns that are refused whatever their cells say.
        delimiter: None for a sheet, whose rows end with their last filled cell.
    """

    names: list[str]
    rows: Callable[[], Iterator[Rows]]
    margin: int
    numeric: frozenset[int]
    labelled: bool
    delimiter: str | None
    options: ReadOptions
    report: Reporter
    faults: dict[int, InvalidInput] = field(default_factory=dict)

    def blocks(self) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """A few thousand rows at a time: their lines, and the cells of each column."""
        width = self.margin + len(self.names)
        for lines, rows in self.rows():
            counts = [row.count(SEPARATOR) for row in rows]
            if min(counts) != width - 1 or max(counts) != width - 1:
                rows = [self._fitted(*each, width) for each in zip(lines, rows, strict=True)]
            cells = SEPARATOR.join(rows).split(SEPARATOR)
            for column in range(self.margin):
                self._check_empty(lines, cells[column::width], column)
            yield lines, [cells[column::width] for column in range(self.margin, width)]

    def _check_empty(self, lines: Sequence[int], cells: list[str], column: int) -> None:
        for line, cell in zip(lines, cells, strict=True):
            if cell.strip():
                problem = "is to the left of the table; delete it, or give its column a name"
                raise self.report.cell_error(line, column + 1, cell, problem)

    def _fitted(self, line: int, row: str, width: int) -> str:
        """A row of `width` cells. One that may have lost or gained a delimiter is refused."""
        cells = row.split(SEPARATOR)
        for column, cell in enumerate(cells[width:], width + 1):
            if cell.strip():
                problem = (
                    f"is beyond the table, which ends at column {width}; correct the row, or give "
                    "the column a name"
                )
                raise self.report.cell_error(line, column, cell, problem)
        lacks_numbers = len(cells) <= self.margin + max(self.numeric, default=-1)
        if self.delimiter is not None and lacks_numbers:
            problem = f"is absent: the row ends at column {len(cells)}; correct or delete the row"
            raise self.report.cell_error(line, len(cells) + 1, "", problem)
        return SEPARATOR.join((cells + [""] * width)[:width])

    @cached_property
    def decimal(self) -> str:
        """The mark of the first number that reads only one way."""
        if self.options.decimal or self.delimiter is None:
            return self.options.decimal or "."
        doubt = None
        for lines, columns in self.blocks():
            for column in self.numeric:
                text = "".join(columns[column])
                if "." not in text and "," not in text:
                    continue
                for line, cell in zip(lines, map(tidy, columns[column]), strict=True):
                    marks = [mark for mark in ".," if is_number(cell, mark)]
                    if len(marks) == 1:
                        return marks[0]
                    # Programs that put commas between cells do not group thousands with points.
                    doubtful = "," in cell or ("." in cell and self.delimiter not in ", ")
                    if marks and doubtful and not doubt:
                        doubt = line, self.margin + column + 1, cell
        if doubt:
            raise self.report.cell_error(
                *doubt,
                "has a mark that may be a decimal mark or may group thousands; "
                "pass --decimal point or --decimal comma",
            )
        return "."


def _even_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that cuts a row of names and most other rows into equally many cells."""
    best, most = None, 0.0
    for candidate in "\t;|,":
        found = islice(records(lines, 0, candidate), _SAMPLE_ROWS)
        rows = [row.split(SEPARATOR) for _, row in found if row and row.strip()]
        if not rows:
            return None
        counts = Counter(map(len, rows))
        width = max(counts, key=lambda count: (count > 1 and counts[count], count))
        named = (row for row in rows if len(row) in (width, width - 1) and len(row) > 1)
        share = counts[width] / len(rows)
        if share > most and 2 * share >= 1 and any(Kind.NAME in map(kind_of, row) for row in named):
            best, most = candidate, share
    return best


def text_cells(lines: LongList[str], options: ReadOptions, report: Reporter) -> Cells:
    if options.delimiter is None and not lines[0].lower().lstrip('"').startswith("sep="):
        options = replace(options, delimiter=_even_delimiter(lines[options.skip_rows or 0 :]))
    if not any(map(str.strip, lines[options.skip_rows or 0 :])):
        raise report.error("is empty")
    start, delimiter = find_delimiter(lines, options, report)
    ahead = islice(records(lines, start, delimiter), MOST_TOP_ROWS + 1)
    starts = [line for line, _ in ahead]
    end = starts[-1] - 1 if len(starts) > MOST_TOP_ROWS else len(lines)
    top = split_grid(lines[:end], start, delimiter, report, gaps=True)
    cells, above = _below_header(top, options, report)
    width = cells.margin + len(cells.names)
    cells.delimiter = delimiter
    cells.rows = lambda: _text_rows(lines, above, delimiter, width, report)
    return cells


def sheet_cells(grid: Grid, options: ReadOptions, report: Reporter) -> tuple[Cells, Grid]:
    """Also returns the rows of the body."""
    top = replace(grid, rows=grid.rows[:MOST_TOP_ROWS], lines=grid.lines[:MOST_TOP_ROWS])
    cells, above = _below_header(top, options, report)
    body = grid.from_row(sum(line <= above for line in top.lines))
    cells.rows = lambda: ((list(each.lines), list(each.rows)) for each in body.blocks())
    return cells, replace(body, first_column=cells.margin + 1)


def _text_rows(
    lines: LongList[str], start: int, delimiter: str, width: int, report: Reporter
) -> Iterator[Rows]:
    """The rows from the index `start`, without blank lines and the empty rows at the end."""
    end = len(lines)
    while end > start and not lines[end - 1].replace(delimiter, "").strip():
        end -= 1
    lines = lines[:end]
    while start < end:
        batch = next(lines[start:].batches())[: max(_BLOCK_CELLS // width, 1)]
        text = "\n".join(batch)
        plain = '"' not in text and "#" not in text and delimiter not in ("", " ")
        if plain and all(map(str.strip, batch)):
            yield (
                range(start + 1, start + 1 + len(batch)),
                text.replace(delimiter, SEPARATOR).split("\n"),
            )
            start += len(batch)
            continue
        numbers, rows, stop = [], [], start + len(batch)
        found, start = records(lines, start, delimiter), end
        for line, row in found:
            if line > stop:
                start = line - 1
                break
            if row is None and width > 1 and lines[line - 1].count(delimiter) == width - 1:
                problem = "may start a comment or a row; delete the line, or put the cell in quotes"
                raise report.cell_error(line, 1, "#", problem)
            if row is not None and (row.strip() or lines[line - 1].strip()):
                numbers.append(line)
                rows.append(row)
        if rows:
            yield numbers, rows


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _has_values(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in VALUES for cell in cells)


def _first_row_of_names(
    grid: Grid, rows: list[list[str]], options: ReadOptions, report: Reporter
) -> int:
    """The first row that fills most of the table's width. Those above are titles and notes."""
    width = Counter(map(_filled, rows[len(rows) // 2 :])).most_common(1)[0][0]
    place = next(i for i, row in enumerate(rows) if 2 * _filled(row) > width or not width)
    cells = rows[place]
    numbers = [cell for cell in cells if kind_of(cell) in VALUES]
    below = rows[place + 1 : place + 2]
    if not numbers or options.header is not None:
        return place
    if below and not _has_values(below[0]) and _filled(below[0]) > _filled(cells):
        return place + 1  # A note such as `Year:,2024`, or the years above a row of names.
    years = all(map(YEAR.fullmatch, numbers)) and len(set(numbers)) == len(numbers) > 1
    if years and below and not any(map(YEAR.fullmatch, below[0])):
        return place
    if not cells[0] and cells[1:] == [str(number) for number in range(len(cells) - 1)]:
        return place  # pandas has numbered the columns.
    problem = (
        f"is in the first row, which may be a header or data; pass {ASK_HEADER}, or --header no"
    )
    column = grid.first_column + cells.index(numbers[0])
    raise report.cell_error(grid.lines[place], column, numbers[0], problem)


def _numeric_columns(rows: list[list[str]]) -> frozenset[int]:
    valued = {c for row in rows for c, cell in enumerate(row) if kind_of(cell) in VALUES}
    return frozenset(valued - text_columns(rows))


def _goes_on_with_names(above: list[str], cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row with no number is more of the header, and no row with gaps or a stray word."""
    if len(cells) > len(above) and _filled(cells) > _filled(above) + 1 and "" not in above:
        return True  # The row above was a note.
    numeric = _numeric_columns(below)
    words = {cell for c, cell in enumerate(cells) if c in numeric and kind_of(cell) is Kind.NAME}
    others = {c: cell for c, cell in enumerate(cells) if cell.strip("-–—") and c not in numeric}
    if any(row[c : c + 1] == [cell] for row in below for c, cell in others.items()):
        return False
    return len(words) > bool(others) or (bool(words) and len(set(above)) < len(above))


def _names_the_index(rows: list[list[str]], cells: list[str]) -> bool:
    """Whether this is the row in which pandas names the index, below a header of several rows."""
    alone = len(cells) == 1 and kind_of(cells[0]) is Kind.NAME
    return alone and len(rows) > 1 and not any(row[0] for row in rows)


def _header_rows(
    grid: Grid, rows: list[list[str]], options: ReadOptions, report: Reporter
) -> list[int]:
    first = _first_row_of_names(grid, rows, options, report)
    if options.header is False:
        return []
    merged = {line for line, _, _ in grid.merged}
    header = [first]
    while header[0] and len(header) < MOST_HEADER_ROWS:
        upper = header[0] - 1
        spans = grid.lines[upper] in merged and not rows[upper][0]
        if _filled(rows[upper]) < 2 and not spans:
            break
        header.insert(0, upper)
    for place in range(first + 1, min(first + MOST_HEADER_ROWS, len(rows) - 1)):
        cells, above = rows[place], [rows[each] for each in header]
        if _has_values(cells):
            goes_on = is_numeric_level(grid, place, above, options, report)
        else:
            below = rows[place + 1 : place + 50]
            goes_on = _goes_on_with_names(above[-1], cells, below) or _names_the_index(above, cells)
        if not goes_on:
            break
        header.append(place)
    return header


def _below_header(grid: Grid, options: ReadOptions, report: Reporter) -> tuple[Cells, int]:
    """The table whose first rows are in `grid`, and the last line above its body."""
    sample = max(_SAMPLE_CELLS // (max(row.count(SEPARATOR) for row in grid.rows) + 1), 10)
    rows = [grid.cells(index) for index in range(min(len(grid.rows), sample))]
    margin = min(next((c for c, cell in enumerate(row) if cell), 0) for row in rows)
    if margin:
        rows = [row[margin:] for row in rows]
        inside = [SEPARATOR.join(row) for row in rows]
        grid = replace(grid, rows=LongList.of(inside), first_column=margin + 1)
    header_rows = _header_rows(grid, rows, options, report)
    top = header_rows[-1] + 1 if header_rows else _first_row_of_names(grid, rows, options, report)
    width = max(map(len, rows[top:] if not header_rows else [rows[header_rows[-1]]]))
    if top < len(rows):
        usual = Counter(map(len, rows[top:])).most_common(1)[0][0]
        typed = grid.typed_cells(header_rows[-1]) if header_rows else None
        width = max(width, usual, min(max(map(len, rows[top:])), typed or len(max(rows, key=len))))
    if not header_rows:
        names, labelled = [str(number) for number in range(1, width + 1)], False
    elif top < len(rows):
        header = read_header(grid, header_rows, top, width, options, report)
        names, labelled = header.names, header.labelled
    else:
        names, labelled = rows[header_rows[-1]], False
    numeric = frozenset(each for each in _numeric_columns(rows[top:]) if each < len(names))
    if header_rows:
        last = header_rows[-1]
        above = grid.lines[last] + (grid.rows[last].count("\v") if grid.typing else 0)
    else:
        above = grid.lines[top] - 1
    return Cells(names, lambda: iter(()), margin, numeric, labelled, None, options, report), above


def check_no_total(cells: Cells, line: int, last_row: Sequence[str], seen_before: set[str]) -> None:
    """Refuse a last row that is labelled as a total, unless that is a level like any other."""
    for column, cell in enumerate(map(str.strip, last_row)):
        if len(last_row) > 1 and TOTAL.fullmatch(cell) and cell not in seen_before:
            raise cells.report.cell_error(line, cells.margin + column + 1, cell, DELETE_TOTAL)
