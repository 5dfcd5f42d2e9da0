"""Find the numbers in a table: below its title and header, and to the right of its labels.

A row or a column is dropped only when it cannot be data. One that is partly numbers may hold a
typing error, so the caller has to decide. A message offers a flag only where the file looks as
if it needs it, because the wrong flag drops data or takes labels for data.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from csacodes.files._cells import Kind, is_number, is_text, kind_of, tidy, why_no_number
from csacodes.files._columns import (
    ASK_LABELS,
    TOTAL,
    check_all_data,
    find_picked,
    is_identifier,
    names_an_index,
    text_columns,
)
from csacodes.files._grid import LINE_BREAK, SEPARATOR, Grid
from csacodes.files._header import (
    SAMPLE_ROWS,
    Outline,
    check_numeric_header,
    counts_up,
    skip_top,
)
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions
from csacodes.files._table import row_labels

_VALUES = (Kind.NUMBER, Kind.BOOLEAN)
_SAMPLE_CELLS = 5000
_SAMPLE_LABELS = 1000


@dataclass(frozen=True)
class Layout:
    """The rectangle that should hold only numbers, and the names of its columns and rows."""

    body: Grid
    columns: tuple[str, ...] | None
    rows: Sequence[str] | None
    #: The column of the file that `rows` are from.
    label_column: int | None


def find_layout(grid: Grid, options: ReadOptions, report: Reporter) -> Layout:
    """Tell the numbers of `grid` from what surrounds them."""
    if not options.row_labels:
        grid = _without_margin(grid, report)
    outline = _outline(grid)
    top, headers = skip_top(grid, outline, options, report)
    body, width = grid.from_row(top), outline.width
    header = headers[-1] if headers else []
    # A last column of text may be empty in most rows.
    span = max(width, len(header) or max(outline.text, default=0) + 1)
    names = _names(headers, span, options)
    picked = None
    if options.columns:
        picked = find_picked(options.columns, names, body.first_column, report)

    labelled = options.row_labels
    if labelled is None:
        _check_no_total(body, width, report)
        if picked is None:
            labelled = width > 1 and _has_labels(body, header, outline, options, report)
        else:
            corner = len(header) >= width and not header[0]
            labelled = 0 not in picked and (corner or 0 in outline.text)
    if labelled:
        if width == 1:
            raise report.error("has one column, so --row-labels yes leaves no numbers")
        if picked and 0 in picked:
            raise report.error("has its row labels in a column that --columns asks for")
        report.note(f"skipped the row labels in column {body.first_column}")
    if options.header is None and not header:
        check_numeric_header(body.without_first_column() if labelled else body, report)

    text = outline.text
    if text - {0} and picked is None:
        # Before advising to leave a column out, look at more than its end.
        step = max(len(body.rows) * span // (10 * _SAMPLE_CELLS), 1)
        text &= text_columns([body.cells(index) for index in range(0, len(body.rows), step)])
    ragged = body.delimiter != " " and (picked is not None or span - 1 in text)
    _check_rectangle(body, span, ragged, len(header), report)
    if options.header is None and 1 < len(header) < width - labelled:
        raise report.error(
            f"row {body.lines[0]} has {width} cells, but the header above it has {len(header)}; "
            "correct the one that is wrong, or pass --header yes if the rows are right"
        )
    rows = row_labels(map(_as_written, body.first_cells()), report) if labelled else None
    label_column = body.first_column if labelled else None
    if picked is None:
        check_all_data(body, names, text, range(labelled, len(names)), report)
        kept = names[labelled:]
        body = body.without_first_column() if labelled else body
    else:
        kept = [names[column] for column in picked]
        body = body.with_columns(picked)
    return Layout(body, tuple(kept) if any(kept) else None, rows, label_column)


def _without_margin(grid: Grid, report: Reporter) -> Grid:
    """`grid` without the empty columns at its left."""
    padding = SEPARATOR + " \t"
    if not grid.rows[-1].startswith(SEPARATOR):
        return grid
    count = min(row.count(SEPARATOR, 0, len(row) - len(row.lstrip(padding))) for row in grid.rows)
    if not count:
        return grid
    report.note("skipped the empty column 1" if count == 1 else f"skipped {count} empty columns")
    rows = grid.rows.map(lambda row: row.split(SEPARATOR, count)[count])
    return Grid(rows, grid.lines, grid.delimiter, count + 1)


def _outline(grid: Grid) -> Outline:
    """Judge the columns by the last rows that hold a number. On a tie, the wider rows win."""
    rows = grid.rows[-SAMPLE_ROWS:]
    numeric = [row for row in rows if _starts_with_a_value(row)]
    counts = Counter(row.count(SEPARATOR) + 1 for row in numeric or rows)
    width = max(counts, key=lambda width: (counts[width], width))
    sample = numeric[-max(_SAMPLE_CELLS // width, 3) :]
    at_top = len(rows) == len(grid.rows) and len(sample) == len(numeric)
    if len(sample) > 1 and at_top and sample[0] == grid.rows[0]:
        del sample[0]  # It may be a header that holds numbers.
    cells = [row.split(SEPARATOR) for row in sample]
    last = cells[-1] if cells else []
    booleans = (column for column, cell in enumerate(last) if kind_of(cell) is Kind.BOOLEAN)
    return Outline(width, text_columns(cells), frozenset(booleans))


def _starts_with_a_value(row: str) -> bool:
    return any(kind_of(cell) in _VALUES for cell in row.split(SEPARATOR, 20)[:20])


def _names(headers: list[list[str]], span: int, options: ReadOptions) -> list[str]:
    """A name, or "", for each column. Of several header rows, one of units may repeat itself."""
    # Above row labels, R leaves out the corner cell.
    rows = [[""] * (span - len(row)) + row for row in headers if span - 1 <= len(row) <= span]
    rows = [list(map(_as_written, row)) for row in rows]
    wanted = {column for column in options.columns or () if isinstance(column, str)}
    rows = [row for row in rows if wanted <= set(row)] or rows
    distinct = [row for row in rows if all(row[1:]) and len(set(row)) == span]
    if distinct:
        return distinct[0]
    return rows[-1] if rows else [""] * span


def _as_written(cell: str) -> str:
    return cell.replace(LINE_BREAK, "\n")


def _check_no_total(body: Grid, width: int, report: Reporter) -> None:
    label = body.cells(-1)[0]
    if width > 1 and TOTAL.fullmatch(label):
        problem = "may mark a row that is not data; delete the row"
        if not any(kind_of(cell) is Kind.NUMBER for cell in body.first_cells()):
            problem += ", or pass --row-labels yes if it is data"
        raise report.cell_error(body.lines[-1], body.first_column, label, problem)


def _kind_of_label(cell: str) -> Kind:
    return Kind.NUMBER if cell.isdigit() else kind_of(cell)


def _has_labels(
    body: Grid, header: list[str], outline: Outline, options: ReadOptions, report: Reporter
) -> bool:
    width = outline.width
    if len(header) >= width and not header[0]:
        return True
    cells = body.first_cells()
    kinds = Counter(map(_kind_of_label, cells[:_SAMPLE_LABELS]))
    if set(kinds) <= set(_VALUES):
        # R leaves out the corner cell, so its header is one cell short.
        some = list(cells[:_SAMPLE_LABELS])
        distinct = all(map(str.isdigit, some)) and len(set(some)) == len(some)
        like_labels = distinct and not options.header and len(header) > 1
        unnamed = len(header) == width - 1 and (like_labels or counts_up(cells))
        named = header and (names_an_index(header[0]) or is_identifier(header[0], body, 0))
        if unnamed or named:
            problem = f"may be a label or data; {ASK_LABELS}, or --row-labels no"
            raise report.cell_error(body.lines[0], body.first_column, cells[0], problem)
        return False
    kinds.update(map(kind_of, cells[_SAMPLE_LABELS:]))
    if not kinds[Kind.NUMBER] and kinds[Kind.NAME] > max(1, len(cells) / 2):
        return True
    index = next(i for i, cell in enumerate(cells) if _kind_of_label(cell) not in _VALUES)
    problem = why_no_number(cells[index])
    if sum(map(is_text, cells)) >= max(kinds[Kind.NUMBER], 1):
        problem += f", or {ASK_LABELS}"
    raise report.cell_error(body.lines[index], body.first_column, cells[index], problem)


def _check_rectangle(body: Grid, width: int, ragged: bool, named: int, report: Reporter) -> None:
    """Refuse a row of more than `width` cells, and unless `ragged`, one of fewer."""
    for index, row in enumerate(body.rows):
        count = row.count(SEPARATOR) + 1
        if count == width or (ragged and count < width):
            continue
        cure = "correct the row"
        if body.delimiter == "," and max(count, width) == 2 and named < 2:
            lines = (tidy(row.replace(SEPARATOR, ",")) for row in body.rows)
            if all(is_number(line, ",") for line in lines):
                cure += ", or pass --decimal comma if it is one column with decimal commas"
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
