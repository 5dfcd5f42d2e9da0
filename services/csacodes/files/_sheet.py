"""The table on a sheet of a workbook.

The cells are written as text, without loss, and then go the way of a text file. So a sheet is
asked the same questions, and two more: which sheet, and whether to trust what formulas gave.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

from csacodes.errors import InvalidInput
from csacodes.files._cells import format_integer, is_number, tidy, why_no_number
from csacodes.files._grid import LINE_BREAK, SEPARATOR, Grid, rows_to_skip
from csacodes.files._layout import Layout, find_layout
from csacodes.files._lenient import header_alone, table_of
from csacodes.files._messages import Reporter, counted, quote, quote_all
from csacodes.files._options import ReadOptions
from csacodes.files._snapshot import Bytes
from csacodes.files._table import Table
from csacodes.files._workbook import Cell, Sheet, Workbook
from csacodes.spool import ListBuilder, LongList

_UNSAVED = (
    "is a formula with no saved result; open the workbook in a spreadsheet program and save it"
)
_FORMULA = (
    "is the saved result of a formula, which may be out of date; pass --formulas yes to read such "
    "results"
)
_EITHER_MARK = (
    "is text, with a mark that may be a decimal mark or may group thousands; "
    "pass --decimal point or --decimal comma"
)
_COMMA = "is text, with a decimal comma; pass --decimal comma"
_STALE = (
    "is a formula whose result the workbook marks as yet to be computed; open the workbook in a "
    "spreadsheet program, recalculate it and save it"
)
_SUMMARY = "is a formula over other cells of its column, such as a total; delete the row"


#: A cell that is refused if it turns out to be data: its row, its column, its text, and why.
_Doubt: TypeAlias = tuple[int, int, str, str]


def read_sheet(data: Bytes, key: str | None, options: ReadOptions, report: Reporter) -> Table:
    """The table on one sheet of a workbook. `key` is the sheet that the file's name asks for."""
    sheet, grid, doubts = _open_sheet(data, key, options, report)
    if empty := header_alone(grid, report):
        return empty
    layout = find_layout(grid, options, report)
    _check_no_summary(doubts, layout, report)
    faults = _refused_cells(doubts, layout, sheet, options, report)
    if faults and not report.lenient:
        raise next(iter(faults.values()))
    one_column = not any(SEPARATOR in row.lstrip(SEPARATOR) for row in grid.rows)
    if one_column:
        _check_no_gap(grid, layout.body, report)
    if sheet.hidden_rows:
        report.note(f"read {counted(sheet.hidden_rows, 'hidden row')} like all others")
    layout = replace(layout, faults=faults | layout.faults)
    return table_of(layout, options.decimal or ".", report)


def sheet_grid(
    data: Bytes, key: str | None, options: ReadOptions, report: Reporter
) -> tuple[Grid, Callable[[Grid, int], dict[int, InvalidInput]]]:
    """The cells of a sheet, and a check of a body of some width that gives its refused columns."""
    sheet, grid, doubts = _open_sheet(data, key, options, report)

    def check(body: Grid, width: int) -> dict[int, InvalidInput]:
        layout = Layout(body, width, None, None, None, {})
        _check_no_summary(doubts, layout, report)
        return _refused_cells(doubts, layout, sheet, options, report)

    return grid, check


def _open_sheet(
    data: Bytes, key: str | None, options: ReadOptions, report: Reporter
) -> tuple[Sheet, Grid, LongList[_Doubt]]:
    book = Workbook(data, report)
    sheet = book.sheets[_choose_sheet(book, key, options, report)]
    return sheet, *_as_grid(book, sheet, options, report)


def _choose_sheet(book: Workbook, key: str | None, options: ReadOptions, report: Reporter) -> str:
    if options.sheet is not None and key not in (None, options.sheet):
        raise report.error(f"is read from the sheet that --sheet names, not from {quote(key)}")
    wanted = key if options.sheet is None else options.sheet
    shown = [name for name in book.sheets if not book.sheets[name].hidden]
    if wanted is not None:
        # Only the workbook's owner can ask for a hidden sheet.
        if wanted not in (shown if options.sheet is None else book.sheets):
            raise report.error(f"has no sheet {quote(wanted)}; its sheets are {quote_all(shown)}")
        return wanted
    filled = [name for name in shown if next(book.rows(book.sheets[name]), None)]
    if not filled:
        raise report.error("holds no numbers")
    if len(filled) > 1:
        raise report.error(
            f"holds {len(filled)} sheets; add :SHEET to its name or pass --sheet SHEET, where "
            f"SHEET is one of {quote_all(filled)}"
        )
    if len(book.sheets) > 1:
        report.note(f"skipped the sheets that are empty or hidden, and read {quote(filled[0])}")
    return filled[0]


def _as_grid(
    book: Workbook, sheet: Sheet, options: ReadOptions, report: Reporter
) -> tuple[Grid, LongList[_Doubt]]:
    """The cells of a sheet as text, and those of them that are in doubt."""
    rows = ListBuilder[str](report.name)
    numbers = ListBuilder[int](report.name)
    doubts = ListBuilder[_Doubt](report.name)
    start = rows_to_skip(options.skip_rows, report)
    totals = book.tables_with_totals(sheet)
    for number, cells in book.rows(sheet):
        if number <= start:
            continue
        if areas := [area for area in totals if area.bottom == number]:
            if any(not areas[0].holds(number, cell.column) for cell in cells):
                raise report.error(
                    f"has a table's totals beside other cells in row {number}; delete them"
                )
            report.note(f"skipped the totals in row {number}")
            continue
        texts = [""] * cells[-1].column
        for cell in cells:
            text = _as_text(cell.value, options.decimal or ".")
            texts[cell.column - 1] = text
            for problem in _doubts(cell, options):
                shown = "" if cell.value is None else quote(text)[1:-1]
                doubts.append((number, cell.column, shown, problem))
        rows.append(SEPARATOR.join(texts))
        numbers.append(number)
    merged = [(area.top, area.left, area.right) for area in sheet.merged]
    grid = Grid(rows.finish(), numbers.finish(), "\t", merged=merged)
    if not grid.rows:
        raise report.error("holds no numbers")
    if blanks := grid.lines[-1] - start - len(grid.rows):
        report.note(f"skipped {counted(blanks, 'blank row')}")
    return grid, doubts.finish()


def _as_text(value: object, decimal: str) -> str:
    if value is None:
        return "1"  # It stands where a number will be, so that the row is taken for data.
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if type(value) is int:
        return format_integer(value)
    return str(value).replace("\r\n", "\n").replace("\r", "\n").replace("\n", LINE_BREAK)


def _doubts(cell: Cell, options: ReadOptions) -> Iterator[str]:
    """Why a cell may be refused if it turns out to be data."""
    if cell.summary:
        yield _SUMMARY
    if cell.formula:
        yield _UNSAVED if cell.value is None else _FORMULA
    if isinstance(cell.value, str) and options.decimal is None:
        text = tidy(cell.value)
        if ("." in text or "," in text) and is_number(text, ","):
            yield _EITHER_MARK if is_number(text, ".") else _COMMA


def _check_no_summary(doubts: LongList[_Doubt], layout: Layout, report: Reporter) -> None:
    """Refuse a row of totals or means, whatever its label. A running total is data."""
    body = layout.body
    columns = {body.column(place) for place in range(layout.width)}
    counts: Counter[int] = Counter()
    last = {}
    for doubt in doubts:
        row, column, _, problem = doubt
        if problem == _SUMMARY and row >= body.lines[0] and column in columns:
            counts[column] += 1
            last[column] = doubt
    for column, count in counts.items():
        if count == 1 or count < len(body.rows) / 2:
            raise report.cell_error(*last[column])


def _refused_cells(
    doubts: LongList[_Doubt], layout: Layout, sheet: Sheet, options: ReadOptions, report: Reporter
) -> dict[int, InvalidInput]:
    """For each column of data, the error of its first doubtful cell.

    A formula among the names or labels is refused at once if it has no true result.
    """
    places = {layout.body.column(place): place for place in range(layout.width)}
    top = layout.body.lines[0]
    faults: dict[int, InvalidInput] = {}
    for row, column, text, problem in doubts:
        # XlsxWriter and others save 0 for every formula, and ask for a recalculation.
        placeholder = problem == _FORMULA and sheet.stale and text in ("0", "0.0", "0,0", "False")
        unknown = placeholder or problem == _UNSAVED
        if problem == _SUMMARY or (problem == _FORMULA and options.formulas and not unknown):
            continue
        if problem == _FORMULA and sheet.stale:
            problem = _STALE
        if row >= top and column in places:
            if places[column] not in faults:
                faults[places[column]] = report.cell_error(row, column, text, problem)
        elif unknown and (column in places or column == layout.label_column):
            raise report.cell_error(row, column, text, problem)
    return faults


def _check_no_gap(grid: Grid, body: Grid, report: Reporter) -> None:
    """Refuse a blank row in a single column, where it is how a missing value looks."""
    header = max(len(grid.rows) - len(body.rows) - 1, 0)
    for above, below in pairwise(grid.lines[header:]):
        if below > above + 1:
            raise report.cell_error(above + 1, body.column(0), "", why_no_number(""))
