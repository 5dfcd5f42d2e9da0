"""Find the numbers in a table: below its title and header, and to the right of its labels.

A row or a column is dropped only when it cannot be data. One that is partly numbers may hold a
typing error, so the caller has to decide. A message offers a flag only where the file looks as
if it needs it, because the wrong flag drops data or takes labels for data.

No library does this part. Those that read tables are told where the header is, or assume it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from csacodes.errors import InvalidInput
from csacodes.files._cells import VALUES, Kind, is_number, is_text, kind_of, tidy, why_no_number
from csacodes.files._columns import (
    ASK_LABELS,
    DELETE_TOTAL,
    LABEL_OR_DATA,
    LABELS_PICKED,
    TOTAL,
    doubtful_columns,
    find_picked,
    may_be_labels,
    names_the_rows,
    text_columns,
)
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._header import SAMPLE_ROWS, Outline, check_numeric_header, skip_top
from csacodes.files._messages import ContentError, Reporter
from csacodes.files._names import Header, as_written, read_header
from csacodes.files._options import ReadOptions
from csacodes.files._table import row_labels

_SAMPLE_CELLS = 5000
_SAMPLE_LABELS = 1000
_FIRST_CELLS = 20


@dataclass(frozen=True)
class Layout:
    """The rectangle that should hold only numbers, and the names of its columns and rows."""

    body: Grid
    width: int
    columns: tuple[str, ...] | None
    rows: Sequence[str] | None
    #: The column of the file that `rows` are from.
    label_column: int | None
    #: For a lenient read, why columns of `body` are no data.
    faults: dict[int, InvalidInput]
    label_name: str | None = None


def find_layout(grid: Grid, options: ReadOptions, report: Reporter) -> Layout:
    """Tell the numbers of `grid` from what surrounds them."""
    if not options.row_labels:
        grid = _without_margin(grid, report)
    outline = _outline(grid)
    top, header_rows = skip_top(grid, outline, options, report)
    body = grid.from_row(top)
    partial = report.lenient or bool(options.columns)
    width = _full_width(grid, header_rows, body, outline, partial)
    header = read_header(grid, header_rows, top, width, options, report)
    for row in range(top):
        role = "header" if row in header.rows else "title"
        report.note(f"skipped the {role} in row {grid.lines[row]}")
    names, span = header.names, len(header.names)
    picked = None
    if options.columns:
        picked = find_picked(options.columns, names, body.first_column, report)

    faults: dict[int, InvalidInput] = {}
    if options.row_labels is None:
        _check_no_total(body, outline, report)
    try:
        labelled = _is_labelled(body, header, outline, picked, options, report)
    except ContentError as error:
        if not report.lenient:
            raise
        labelled, faults[0] = False, error
    first_data = 1 if labelled else 0

    text = outline.text
    if text - {0} and picked is None:
        # Before advising to leave a column out, look at more than its end.
        step = max(len(body.rows) * span // (10 * _SAMPLE_CELLS), 1)
        text &= text_columns([body.cells(index) for index in range(0, len(body.rows), step)])
    if options.header is None and not header.rows:
        numeric = [column for column in range(first_data, span) if column not in text]
        first_rows = replace(body, rows=body.rows[:SAMPLE_ROWS], lines=body.lines[:SAMPLE_ROWS])
        if numeric:
            check_numeric_header(first_rows.with_columns(numeric), report)
    ragged = body.delimiter != " " and (partial or span - 1 in text)
    _check_rectangle(body, span, ragged, sum(map(bool, names)), report)
    if ragged and picked is None:
        _check_no_cell_lost(body, span, text, report)
    if options.header is None and header.rows:
        _check_header_fits(grid, header, body, outline.width - first_data, report)

    if picked is None:
        picked = list(range(first_data, span))
        faults = doubtful_columns(body, names, text, picked, report) | faults
        data = body.without_first_column() if labelled else body
    else:
        data = body.with_columns(picked)
    if faults and not report.lenient:
        raise faults[min(faults)]
    kept = [names[column] for column in picked]
    return Layout(
        data,
        len(picked),
        columns=tuple(kept) if any(kept) else None,
        rows=row_labels(map(as_written, body.first_cells()), report) if labelled else None,
        label_column=body.first_column if labelled else None,
        faults={column - first_data: error for column, error in faults.items()},
        label_name=names[0] if labelled else None,
    )


def _full_width(
    grid: Grid, header_rows: list[int], body: Grid, outline: Outline, partial: bool
) -> int:
    """The count of columns. The last ones may be empty in most rows, and may have no name."""
    if not header_rows:
        return max(outline.width, max(outline.text, default=0) + 1)
    typed = grid.typed_cells(header_rows[-1])
    if not partial or (typed is not None and typed <= len(grid.cells(header_rows[-1]))):
        return outline.width
    widest = max(row.count(SEPARATOR) + 1 for row in body.rows)
    return max(outline.width, min(widest, typed or widest))


def _is_labelled(
    body: Grid,
    header: Header,
    outline: Outline,
    picked: list[int] | None,
    options: ReadOptions,
    report: Reporter,
) -> bool:
    """Whether the first column names the rows, as the caller says or as the file shows."""
    labelled = options.row_labels
    if labelled is None:
        shown = header.labelled or names_the_rows(header.names[0])
        if picked is not None:
            labelled = 0 not in picked and (shown or 0 in outline.text)
        elif outline.width > 1:
            labelled = shown or _holds_labels(body, header.names, report)
    if not labelled:
        return False
    if outline.width == 1:
        raise report.error("has one column, so --row-labels yes leaves no numbers")
    if picked and 0 in picked:
        raise report.error(LABELS_PICKED)
    report.note(f"skipped the row labels in column {body.first_column}")
    return True


def _without_margin(grid: Grid, report: Reporter) -> Grid:
    """`grid` without the empty columns at its left."""
    if not grid.rows[-1].startswith(SEPARATOR):
        return grid
    count = min(map(_empty_cells_at_start, grid.rows))
    if not count:
        return grid
    report.note("skipped the empty column 1" if count == 1 else f"skipped {count} empty columns")
    rows = grid.rows.map(lambda row: row.split(SEPARATOR, count)[count])
    return replace(grid, rows=rows, first_column=count + 1)


def _empty_cells_at_start(row: str) -> int:
    filled = row.lstrip(SEPARATOR + " \t")
    return row.removesuffix(filled).count(SEPARATOR)


def _outline(grid: Grid) -> Outline:
    """Judge the columns by the last rows that hold a number. On a tie, the wider rows win."""
    rows = grid.rows[-SAMPLE_ROWS:]
    numeric = [row for row in rows if _has_a_value(row)]
    counts = Counter(row.count(SEPARATOR) + 1 for row in numeric or rows)
    width = max(counts, key=lambda width: (counts[width], width))
    sample = numeric[-max(_SAMPLE_CELLS // width, 3) :]
    at_top = len(rows) == len(grid.rows) and len(sample) == len(numeric)
    if len(sample) > 1 and at_top and sample[0] == grid.rows[0]:
        del sample[0]  # It may be a header that holds numbers.
    cells = [row.split(SEPARATOR) for row in sample]
    last = cells[-1] if cells else []
    booleans = [column for column, cell in enumerate(last) if kind_of(cell) is Kind.BOOLEAN]
    return Outline(width, text_columns(cells), frozenset(booleans))


def _has_a_value(row: str) -> bool:
    """Whether one of a row's first cells is a number or a boolean."""
    cells = row.split(SEPARATOR, _FIRST_CELLS)[:_FIRST_CELLS]
    return any(kind_of(cell) in VALUES for cell in cells)


def _check_no_total(body: Grid, outline: Outline, report: Reporter) -> None:
    """Refuse a last row that is labelled as a total, in whichever column."""
    if outline.width > 1:
        for column, cell in enumerate(body.cells(-1)):
            if TOTAL.fullmatch(cell):
                line = body.lines[-1]
                raise report.cell_error(line, body.first_column + column, cell, DELETE_TOTAL)


def _kind_of_label(cell: str) -> Kind:
    """As `kind_of`, but quick for the digits that a first column often holds."""
    return Kind.NUMBER if cell.isdigit() else kind_of(cell)


def _holds_labels(body: Grid, names: list[str], report: Reporter) -> bool:
    """Whether the first column is mostly names, and no numbers. One in doubt is refused."""
    cells = body.first_cells()
    kinds = Counter(map(_kind_of_label, cells[:_SAMPLE_LABELS]))
    if set(kinds).issubset(VALUES):
        if may_be_labels(names, body):
            raise report.cell_error(body.lines[0], body.first_column, cells[0], LABEL_OR_DATA)
        return False
    kinds.update(map(kind_of, cells[_SAMPLE_LABELS:]))
    if not kinds[Kind.NUMBER] and kinds[Kind.NAME] > max(1, len(cells) / 2):
        return True
    index = next(i for i, cell in enumerate(cells) if _kind_of_label(cell) not in VALUES)
    problem = why_no_number(cells[index])
    if sum(map(is_text, cells)) >= max(kinds[Kind.NUMBER], 1):
        problem += f", or {ASK_LABELS}"
    raise report.cell_error(body.lines[index], body.first_column, cells[index], problem)


def _check_header_fits(
    grid: Grid, header: Header, body: Grid, width: int, report: Reporter
) -> None:
    """Refuse a header that was typed for fewer columns than the data have."""
    typed = max(grid.typed_cells(row) or width for row in header.rows)
    if 1 < typed < width - 1:
        raise report.error(
            f"row {body.lines[0]} has {len(body.cells(0))} cells, but the header above it has "
            f"{typed}; correct the one that is wrong"
        )


def _check_no_cell_lost(body: Grid, width: int, text: frozenset[int], report: Reporter) -> None:
    """Refuse a row that lacks the delimiters of numbers, as any cell may be the lost one."""
    numbers_end = max((column + 1 for column in range(width) if column not in text), default=0)
    for count, line in body.typing.last_with.items() if body.typing else ():
        if line >= body.lines[0] and count < body.first_column - 1 + numbers_end:
            problem = f"is empty: the row ends at column {count}; correct the row"
            raise report.cell_error(line, count + 1, "", problem)


def _check_rectangle(body: Grid, width: int, ragged: bool, named: int, report: Reporter) -> None:
    """Refuse a row of more than `width` cells, and unless `ragged`, one of fewer.

    `named` is the number of cells in the header.
    """
    for index, row in enumerate(body.rows):
        count = row.count(SEPARATOR) + 1
        if count == width or (ragged and count < width):
            continue
        cure = "correct the row"
        if body.delimiter == "," and max(count, width) == 2 and named < 2:
            lines = (tidy(row.replace(SEPARATOR, ",")) for row in body.rows)
            if all(is_number(line, ",") for line in lines):
                cure += ", or pass --decimal comma if it is one column with decimal commas"
        if count < width:
            cell, problem = "", "is empty"
        else:
            cell, problem = body.cells(index)[width], "is extra"
        raise report.cell_error(
            body.lines[index],
            body.first_column + min(count, width),
            cell,
            f"{problem}: the row ends at column {body.first_column + count - 1} and the table at "
            f"column {body.first_column + width - 1}; {cure}",
        )
