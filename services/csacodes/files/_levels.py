"""Rows of numbers that belong to a header of several rows, such as the years below `sys,sys`."""

import re
from collections import defaultdict

from csacodes.files._cells import Kind, kind_of
from csacodes.files._columns import counts_up
from csacodes.files._grid import Grid
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions

#: Any rows of names above so many are titles.
MOST_HEADER_ROWS = 8
YEAR = re.compile(r"(?:19|20)\d\d")

_THOUSANDS = re.compile(r"\d{4}(?:[.,]\d+)?")
_ROWS_BELOW = 50
_IN_DOUBT = (
    "is in a row that may be part of the header or data; if it is part of the header, join it "
    "with the row above, and if it is data, {}"
)


def is_numeric_level(
    grid: Grid, index: int, above: list[list[str]], options: ReadOptions, report: Reporter
) -> bool:
    """Whether a row with numbers is part of the header, whose rows so far are `above`.

    A row in doubt is refused, unless the caller has said which row the header is.
    """
    cells = grid.cells(index)
    below = [grid.cells(row) for row in range(index + 1, len(grid.rows))[:_ROWS_BELOW]]
    if not below or len(cells) < 2:
        return False
    if _names_groups(cells, below[0]):
        return True
    if not above:
        return False
    numbers = [column for column, cell in enumerate(cells) if kind_of(cell) is Kind.NUMBER]
    under = [row[column] for row in below for column in numbers if column < len(row)]
    years = all(YEAR.fullmatch(cells[column]) for column in numbers)
    # A row that was typed shorter, as R's header is, has no gaps for its last name to cover.
    typed_short = (grid.typed_cells(index - 1) or len(cells)) < len(cells)
    groups = [] if typed_short else _groups(above, cells)
    repeated = [group for group in groups if len(group) > 1]
    if repeated and all(len(set(group)) == len(group) for group in groups):
        if (years and not any(map(_THOUSANDS.fullmatch, under))) or _has_a_corner(cells, below):
            return True
        alike = len(repeated) > 1 and all(group == repeated[0] for group in repeated)
        counted = len(repeated[0]) > 1 and counts_up(repeated[0])
        in_doubt = years or alike or counted
        cure = "give each column a name of its own"
    else:
        in_doubt = years and len(numbers) > 1 and not any(map(_THOUSANDS.fullmatch, under))
        cure = "move it further down"
    if in_doubt and not options.header:
        line, column = grid.lines[index], grid.first_column + numbers[0]
        raise report.cell_error(line, column, cells[numbers[0]], _IN_DOUBT.format(cure))
    return False


def _names_groups(cells: list[str], next_row: list[str]) -> bool:
    """Whether numbers stand above names that repeat, as `2021,2021,2022,2022` above `a,b,a,b`."""
    kinds = set(map(kind_of, next_row))
    names = [cell for cell in next_row if cell]
    if kinds - {Kind.EMPTY} != {Kind.NAME} or len(set(names)) == len(names):
        return False
    return len(cells) <= len(next_row) and all(
        len(g) == len(set(g)) for g in _groups([cells], next_row)
    )


def _groups(above: list[list[str]], cells: list[str]) -> list[list[str]]:
    """The `cells` that lie under each name. A name also covers the empty cells to its right."""
    groups = defaultdict(list)
    name: tuple[str, ...] = ()
    for column, cell in enumerate(cells):
        own = [row[column] if column < len(row) else "" for row in above]
        if any(own):
            first = next(level for level, part in enumerate(own) if part)
            name = (*(name[:first] or own[:first]), *own[first:])
        if name:
            groups[name].append(cell)
    return list(groups.values())


def _has_a_corner(cells: list[str], below: list[list[str]]) -> bool:
    """Whether the first cell is unlike the labels below it, as pandas leaves it in a header."""
    if len(below[0]) == 1 and kind_of(below[0][0]) is Kind.NAME:
        return True  # That row names the index.
    labels = [row[0] for row in below]
    if not cells[0]:
        return (all(map(str.isdigit, labels)) and counts_up(labels)) or all(
            kind_of(label) is Kind.NAME for label in labels
        )
    return kind_of(cells[0]) is Kind.NAME and all(map(str.isdigit, labels))
