"""The name of each column, from the rows of a header.

A name stays above the cells that it was written above. The one exception is R's header, which has
no cell above the row names.
"""

import re
from dataclasses import dataclass

from csacodes.files._cells import Kind, kind_of
from csacodes.files._columns import LABEL_OR_DATA, counts_up
from csacodes.files._grid import LINE_BREAK, Grid
from csacodes.files._levels import MOST_HEADER_ROWS
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions
from csacodes.names import THING, full_name, names_a_key, words

_SAMPLE_LABELS = 1000
# A header that starts with one of these more likely names the first column than the second.
_LABEL_NAME = re.compile(
    rf"{THING}|(?:.* )?(?:name|label|site|centre|center|clinic|hospital|region|country|city|date)"
)


@dataclass(frozen=True)
class Header:
    """What the top of a table says of its columns.

    Attributes:
        names: A name, or "", for each column.
        rows: The rows of the grid that the names are from.
        labelled: Whether it shows that the first column names the rows.
    """

    names: list[str]
    rows: list[int]
    labelled: bool


def as_written(cell: str) -> str:
    return cell.replace(LINE_BREAK, "\n")


def read_header(
    grid: Grid, rows: list[int], top: int, width: int, options: ReadOptions, report: Reporter
) -> Header:
    """The header in some of the `rows`, above data that start at `top` and are `width` wide."""
    if not rows:
        return Header([""] * width, [], labelled=False)
    body = grid.from_row(top)
    rows = _without_preamble(grid, rows, width)
    levels = [list(map(as_written, grid.cells(row))) for row in rows]
    short = [_is_one_short(grid, row, body, width) for row in rows]
    # Blanks cannot set off an empty cell, so there each row may lack its corner.
    shifts = all(short) or (grid.delimiter == " " and any(short))
    if shifts and _lacks_its_corner(levels[short.index(True)], body, options, report):
        levels = [["", *row] if own else row for row, own in zip(levels, short, strict=True)]
    span = max(width, *map(len, levels))
    levels = [row + [""] * (span - len(row)) for row in levels]
    labelled = not any(row[0] for row in levels)
    if len(levels) > 1 and levels[-1][0] and _is_index_row(levels):
        del levels[-1]
        labelled = True
    _repeat_merged(grid, rows, levels)
    _repeat_groups(levels)
    names = [full_name(parts) if any(parts) else "" for parts in zip(*levels, strict=True)]
    return Header(names, rows, labelled)


def _is_index_row(levels: list[list[str]]) -> bool:
    """Whether the last row names only the index, as pandas writes it, and is no row of units."""
    count = len(list(filter(None, levels[-1])))
    if not all(levels[-1][:count]) or count == len(levels[-1]):
        return False
    corners = [row[0] for row in levels[:-1]]
    return not any(corners) or (len(levels) > 2 and all(corners))


def _without_preamble(grid: Grid, rows: list[int], width: int) -> list[int]:
    """The rows that make the names. Those above them hold notes, such as `Site:,North`."""
    kept = [rows[-1]]
    for row in reversed(rows[-MOST_HEADER_ROWS:-1]):
        cells, names = grid.cells(row), [grid.cells(each) for each in kept]
        ends_on = grid.lines[row] + (grid.rows[row].count(LINE_BREAK) if grid.typing else 0)
        complete = len(names[0]) >= width and all(names[0][1:])
        distinct = complete and len(set(names[0])) == len(names[0])
        set_apart = grid.lines[kept[0]] > ends_on + 1
        at_the_left = all(cells) and len(cells) < len(names[0])
        if distinct and (set_apart or at_the_left or len(cells) > len(names[0]) + 1):
            break
        kept.insert(0, row)
    if grid.delimiter == " ":  # Nothing shows which columns a shorter row is about.
        return [row for row in kept if len(grid.cells(row)) >= width - 1] or kept[-1:]
    return kept


def _is_one_short(grid: Grid, row: int, body: Grid, width: int) -> bool:
    """Whether a row was typed with one cell less than the data."""
    typed = grid.typed_cells(row)
    if typed is None or typed + 1 != body.typed_cells(0):
        return False
    # Only the data may end with a delimiter. Or R's last column is empty.
    return len(grid.cells(row)) < width or (body.starts_quoted(0) and body.cells(0)[0].isdigit())


def _lacks_its_corner(names: list[str], body: Grid, options: ReadOptions, report: Reporter) -> bool:
    """Whether a header that is one cell short lacks its first cell, and not its last."""
    if options.row_labels is not None:
        return options.row_labels
    labels = [body.cells(row)[0] for row in range(len(body.rows))[:_SAMPLE_LABELS]]
    distinct = len(set(labels)) == len(labels)  # R's row names always are.
    numbers = all(map(str.isdigit, labels))
    if distinct and numbers:
        if body.starts_quoted(0):
            return True
        if counts_up(labels) or not options.header:
            raise report.cell_error(body.lines[0], body.first_column, labels[0], LABEL_OR_DATA)
    named_first = names_a_key(names[0]) or _LABEL_NAME.fullmatch(words(names[0]))
    second_is_text = kind_of([*body.cells(0), ""][1]) is Kind.NAME
    text = any(kind_of(label) is not Kind.NUMBER for label in labels)
    if distinct and text and (second_is_text or not named_first):
        return True
    if options.header and not text:
        return False
    raise report.error(
        f"row {body.lines[0]} has one cell more than the header, so it is not clear which column "
        "has no name; add the name that is missing"
    )


def _repeat_merged(grid: Grid, rows: list[int], levels: list[list[str]]) -> None:
    """Give the name in a sheet's merged cell to each column that it covers."""
    by_line = {grid.lines[row]: level for row, level in zip(rows, levels, strict=False)}
    for line, first, last in grid.merged:
        start = first - grid.first_column
        if line in by_line and 0 <= start < len(level := by_line[line]):
            for column in range(start, min(last - grid.first_column + 1, len(level))):
                level[column] = level[start]


def _repeat_groups(levels: list[list[str]]) -> None:
    """Give the name of a group to the columns on its right, as text keeps it only in the first.

    A gap may also be a column with no name. So a row is taken for one of groups only if the rows
    below it repeat a name, or if each of its names has a gap beside it.
    """
    for depth, level in enumerate(levels[:-1]):
        lower = list(zip(*levels[depth + 1 :], strict=True))
        named = [column for column, parts in enumerate(lower) if any(parts)]
        repeats = len({lower[column] for column in named}) < len(named)
        heads = [column for column in named if level[column] and column]
        spaced = all(level[column + 1 : column + 2] == [""] for column in heads)
        if not repeats and not spaced:
            continue
        for column in named:
            left = column - 1
            same_group = all(row[column] == row[left] for row in levels[:depth])
            if column and not level[column] and any(lower[left]) and same_group:
                level[column] = level[left]
