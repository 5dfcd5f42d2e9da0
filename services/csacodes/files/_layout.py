"""Find the numbers in a table: below its title and header, and to the right of its labels.

A row or a column is dropped only when it cannot be data. One that is partly numbers may hold a
typing error, so the caller has to decide.
"""

import re
from collections import Counter
from dataclasses import dataclass

from csacodes.files._cells import Kind, kind_of
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions

_INDEX_NAME = re.compile(r"id|index|idx|row|#|no\.|nr\.?|unnamed: 0", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)
_WORDY_NUMBER = re.compile(r"\d[.,]\d|\s\d+$")
_YEAR = re.compile(r"(?:19|20)\d\d")
_ASK_HEADER = "pass --header yes if the row names the columns"
_ASK_LABELS = "pass --row-labels yes if the column names the rows"


@dataclass(frozen=True)
class Layout:
    """The rectangle that should hold only numbers, and the names of its columns and rows."""

    body: Grid
    columns: tuple[str, ...] | None
    rows: tuple[str, ...] | None


def find_layout(grid: Grid, options: ReadOptions, report: Reporter) -> Layout:
    """Tell the numbers of `grid` from what surrounds them."""
    width = _usual_width(grid)
    while grid.rows[-1].startswith(SEPARATOR) and not any(grid.first_cells()):
        if options.row_labels:
            break
        report.note(f"skipped the empty column {grid.first_column}")
        grid, width = grid.without_first_column(), width - 1

    top, header = _skip_top(grid, width, options, report)
    if top == len(grid.rows):
        raise report.error("holds no numbers")
    body = grid.from_row(top)
    labelled = options.row_labels
    if labelled is None:
        labelled = width > 1 and _has_labels(body, header, width, report)
    if labelled:
        if width == 1:
            raise report.error("has one column, so --row-labels yes leaves no numbers")
        report.note(f"skipped the row labels in column {body.first_column}")
        label = body.cells(-1)[0]
        if options.row_labels is None and _TOTAL.fullmatch(label):
            problem = "may mark a row that is not data; delete the row, or pass --row-labels yes"
            raise report.cell_error(body.lines[-1], body.first_column, label, problem)
    _check_rectangle(body, max(width, len(header)), report)
    if options.header is None and 1 < len(header) < width - labelled:
        raise report.error(
            f"row {body.lines[0]} has {width} cells, but the header above it has {len(header)}; "
            "pass --header yes if the rows are right, or else --delimiter"
        )
    rows = None
    if labelled:
        rows = tuple(body.first_cells())
        body = body.without_first_column()
    if options.header is None and not header:
        _check_numeric_header(body, report)
    # Above row labels, the header may or may not have a corner cell.
    count = width - labelled
    columns = tuple(header[-count:]) if len(header) >= count else None
    return Layout(body, columns, rows)


def _usual_width(grid: Grid) -> int:
    """The commonest count of cells among the last rows that hold a number; the larger on a tie."""
    rows = grid.rows[-50:]
    numeric = [row for row in rows if Kind.NUMBER in map(kind_of, row.split(SEPARATOR, 3)[:3])]
    counts = Counter(row.count(SEPARATOR) + 1 for row in numeric or rows)
    return max(counts, key=lambda width: (counts[width], width))


def _skip_top(
    grid: Grid, width: int, options: ReadOptions, report: Reporter
) -> tuple[int, list[str]]:
    """The index of the first row of data, and the cells of the header if there is one."""
    header: list[str] = []
    skipped: list[str] = []
    for index, line in enumerate(grid.lines):
        cells = grid.cells(index)
        kinds = [kind_of(cell) for cell in cells]
        filled = [kind for kind in kinds if kind is not Kind.EMPTY]
        beside_corner = width == 2 and kinds == [Kind.EMPTY, Kind.NAME]
        # In a full row, a name in the first cell alone could be the label of missing values.
        telling = kinds[1:] if len(kinds) == width > 1 else kinds
        names = Kind.NUMBER not in kinds and Kind.NAME in telling
        if width > 1 and filled == [Kind.NAME] and not beside_corner:
            if len(header) == width:  # Below the header, this is a label whose values are missing.
                break
            skipped.append(f"skipped the title in row {line}")
            continue
        if options.header is False:
            break
        if names and len(cells) != width and _is_prose(grid, index, width):
            skipped.append(f"skipped the title in row {line}")
            continue
        if header and width == 1 and _WORDY_NUMBER.search(cells[0]):
            names = False
        if names or (not header and (options.header or _has_empty_corner(grid, index, width))):
            skipped.append(f"skipped the header in row {line}")
            header = cells
            continue
        if not header or Kind.NUMBER not in kinds:
            _check_first_row(grid, index, width, bool(header), options, report)
        break
    else:
        return len(grid.rows), header
    for text in skipped:
        report.note(text)
    return index, header


def _is_prose(grid: Grid, index: int, width: int) -> bool:
    """Whether a row of names that does not match the columns is a sentence, not a header."""
    if grid.delimiter == " ":
        return len(grid.cells(index)) != width - 1
    spaced = [SEPARATOR + " " in row for row in (grid.rows[index], grid.rows[-1])]
    return spaced == [True, False]


def _has_empty_corner(grid: Grid, index: int, width: int) -> bool:
    """Whether the row is a header of numbers above row labels, as pandas writes by default."""
    cells = grid.cells(index)
    if cells[0] or len(cells) != width or index + 1 == len(grid.rows):
        return False
    labels = grid.from_row(index + 1).first_cells()
    if _counts_up(cells[1:]) and _counts_up(labels):
        return True
    return all(kind_of(label) is Kind.NAME for label in labels)


def _counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in starts)


def _check_first_row(
    grid: Grid, index: int, width: int, below_header: bool, options: ReadOptions, report: Reporter
) -> None:
    """Refuse a first row that is neither all names nor all numbers."""
    kinds = [kind_of(cell) for cell in grid.cells(index)]
    may_be_label = kinds[0] is not Kind.EMPTY and len(kinds) == width > 1
    first = 1 if options.row_labels or (options.row_labels is None and may_be_label) else 0
    for column in range(first, len(kinds)):
        if kinds[column] is not Kind.NUMBER:
            line = grid.lines[index]
            problem = "is empty" if kinds[column] is Kind.EMPTY else "is not a number"
            cure = f"correct it, or pass --skip-rows {line} if the data start below it"
            if not below_header:
                cure += ", or --header yes if the row names the columns"
            cell = grid.cells(index)[column]
            raise report.cell_error(line, grid.first_column + column, cell, f"{problem}; {cure}")


def _has_labels(body: Grid, header: list[str], width: int, report: Reporter) -> bool:
    if len(header) == width and not header[0]:
        return True
    cells = body.first_cells()
    kinds = [Kind.NUMBER if cell.isdigit() else kind_of(cell) for cell in cells[:1000]]
    if set(kinds) == {Kind.NUMBER}:
        # R leaves out the corner cell, so its header is one cell short.
        unnamed = len(header) == width - 1 and _counts_up(cells)
        if unnamed or (header and _INDEX_NAME.fullmatch(header[0])):
            problem = f"may be a label or data; {_ASK_LABELS}, or else --row-labels no"
            raise report.cell_error(body.lines[0], body.first_column, cells[0], problem)
        return False
    kinds += map(kind_of, cells[1000:])
    if Kind.NUMBER not in kinds and kinds.count(Kind.NAME) > max(1, len(kinds) / 2):
        return True
    index = next(i for i, kind in enumerate(kinds) if kind is not Kind.NUMBER)
    problem = "is not a number" if cells[index] else "is empty"
    cure = f"correct it, or {_ASK_LABELS}"
    if index == 0 and not header:
        cure += ", or --header yes if the row names the columns"
    raise report.cell_error(
        body.lines[index], body.first_column, cells[index], f"{problem}; {cure}"
    )


def _check_rectangle(body: Grid, width: int, report: Reporter) -> None:
    for index, row in enumerate(body.rows):
        count = row.count(SEPARATOR) + 1
        if count == width:
            continue
        cure = "check the row, or pass --delimiter or --skip-rows"
        if body.delimiter == "," and max(count, width) == 2:
            cure = "check the row, or pass --decimal comma for one column with decimal commas"
        cell, problem = (
            ("", "is empty") if count < width else (body.cells(index)[width], "is extra")
        )
        raise report.cell_error(
            body.lines[index],
            body.first_column + min(count, width),
            cell,
            f"{problem}: the row ends at column {body.first_column + count - 1} and the table at "
            f"column {body.first_column + width - 1}; {cure}",
        )


def _check_numeric_header(body: Grid, report: Reporter) -> None:
    """Do not silently take years, or the column numbers that pandas writes, for data."""
    if len(body.rows) < 2:
        return
    first, second = body.cells(0), body.cells(1)
    numbered = _counts_up(first, (0,))
    years = (
        len(first) > 1
        and all(map(_YEAR.fullmatch, first))
        and _counts_up(first, (int(first[0]),))
        and not any(map(_YEAR.fullmatch, second))
    )
    below = (cell for index in range(1, min(len(body.rows), 10)) for cell in body.cells(index))
    if years or (numbered and all("." in cell for cell in below)):
        problem = f"starts a row that may be a header or data; {_ASK_HEADER}, or else --header no"
        raise report.cell_error(body.lines[0], body.first_column, first[0], problem)
    if numbered and len(first) > 1:
        report.note(f"read row {body.lines[0]} as data; {_ASK_HEADER}")
