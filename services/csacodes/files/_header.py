"""The top of a table: its titles, its header, and first rows that could be a header or data."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

from csacodes.files._cells import Kind, is_text, kind_of, why_no_number
from csacodes.files._columns import counts_up
from csacodes.files._grid import MOST_TOP_ROWS, SEPARATOR, Grid
from csacodes.files._levels import MOST_HEADER_ROWS, YEAR, is_numeric_level
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions

#: How many rows are enough to judge a table by.
SAMPLE_ROWS = 50
ASK_HEADER = "--header yes if the row names the columns"

# Text that holds a value, such as "about 1.5" or "over 7".
_WORDY_NUMBER = re.compile(r"\d[.,]\d|\s\d+$")
_FRACTION = re.compile(r"\d[.,]\d")


@dataclass(frozen=True)
class Outline:
    """What the last rows of a table, which are data, say about its columns.

    Attributes:
        width: The usual count of cells in a row.
        text: The columns that hold mostly text, counted from 0.
        booleans: The columns whose last cell is True or False.
    """

    width: int
    text: frozenset[int]
    booleans: frozenset[int]

    def kinds(self, cells: list[str]) -> list[Kind]:
        """The kind of each cell. True is a number only in a column of booleans."""
        kinds = []
        for column, cell in enumerate(cells):
            kind = kind_of(cell)
            if kind is Kind.BOOLEAN:
                kind = Kind.NUMBER if column in self.booleans else Kind.DOUBTFUL
            kinds.append(kind)
        return kinds


class _Role(Enum):
    """What a row at the top of a table is."""

    TITLE = auto()
    HEADER = auto()
    DATA = auto()


def skip_top(
    grid: Grid, outline: Outline, options: ReadOptions, report: Reporter
) -> tuple[int, list[int]]:
    """The index of the first row of data, and that of each row of the header."""
    headers: list[int] = []
    for index in range(len(grid.rows)):
        if index == MOST_TOP_ROWS:
            raise report.error(
                f"holds no numbers in its first {index} rows; if the table starts below them, "
                "say where with --skip-rows"
            )
        role = _role_of(grid, index, outline, headers, options, report)
        if role is _Role.DATA:
            return index, headers
        if role is _Role.HEADER:
            headers.append(index)
    raise report.error("holds no numbers")


def _role_of(
    grid: Grid,
    index: int,
    outline: Outline,
    headers: list[int],
    options: ReadOptions,
    report: Reporter,
) -> _Role:
    """What a row is, given the `headers` above it. A row in doubt is refused."""
    width = outline.width
    cells = grid.cells(index)
    kinds = outline.kinds(cells)
    filled = [kind for kind in kinds if kind is not Kind.EMPTY]
    above = [grid.cells(row) for row in headers[-MOST_HEADER_ROWS:]]
    below_header = bool(above) and max(map(len, above)) >= width
    only_names = Kind.NAME in kinds and Kind.NUMBER not in kinds
    if below_header and width > 1 and only_names:
        named = {column for column, kind in enumerate(kinds) if kind is Kind.NAME}
        if any(not _WORDY_NUMBER.search(cells[column]) for column in named - outline.text):
            return _Role.HEADER  # Such as a row of units.
        if named <= outline.text:
            return _Role.HEADER if _names_the_index(above, kinds) else _Role.DATA
    beside_corner = width == 2 and kinds == [Kind.EMPTY, Kind.NAME]
    if width > 1 and filled == [Kind.NAME] and not beside_corner:
        if options.header is not False and _heads_one_column(grid, index, outline):
            return _Role.HEADER
        # A lone name is a title, unless its place shows a row whose values are missing.
        in_text_column = kinds.index(Kind.NAME) in outline.text - {0}
        return _Role.DATA if below_header or in_text_column else _Role.TITLE
    if options.header is False:
        return _Role.DATA
    if _is_all_names(grid, index, outline):
        if len(cells) != width and _is_prose(grid, index, width):
            return _Role.TITLE
        wordy_value = headers and width == 1 and _WORDY_NUMBER.search(cells[0])
        if not wordy_value:
            return _Role.HEADER
    if Kind.NUMBER in kinds and is_numeric_level(grid, index, above, options, report):
        return _Role.HEADER
    if not headers and (options.header or _is_numbered(grid, index, outline)):
        return _Role.HEADER
    if not headers or Kind.NUMBER not in kinds:
        _check_first_row(grid, index, outline, bool(headers), options, report)
    return _Role.DATA


def _names_the_index(above: list[list[str]], kinds: list[Kind]) -> bool:
    """Whether this is the row in which pandas names the index, below a header of several rows."""
    if len(above) < 2 or any(kind is not Kind.NAME for kind in kinds):
        return False
    corners = [row[0] for row in above]
    groups = above[0][len(kinds) :]
    return not any(corners) or (all(corners) and len(set(groups)) < len(groups))


def _heads_one_column(grid: Grid, index: int, outline: Outline) -> bool:
    """Whether a lone name is a header, as R writes it above one column and its row names."""
    if outline.width != 2 or index + 1 == len(grid.rows) or len(grid.cells(index)) != 1:
        return False
    below = grid.from_row(index + 1)
    if Kind.NUMBER not in outline.kinds(below.cells(0)):
        return False
    if grid.typed_cells(index) != 1:
        return False
    if grid.starts_quoted(index) and below.starts_quoted(0):
        return True
    one_word = re.fullmatch(r"[\w.]+", grid.cells(index)[0])
    return bool(one_word) and len(below.rows) > 1 and counts_up(below.first_cells(), (1,))


def _is_all_names(grid: Grid, index: int, outline: Outline) -> bool:
    """Whether a row has no number, and has a name where the data have numbers."""
    kinds = outline.kinds(grid.cells(index))
    if Kind.NUMBER in kinds:
        return False
    typed_short = (grid.typed_cells(index) or outline.width) < outline.width
    if typed_short or outline.width == 1:
        return Kind.NAME in kinds
    numeric = [column for column in range(len(kinds)) if column not in outline.text]
    if len(numeric) > 1 and numeric[0] == 0 and len(kinds) >= outline.width:
        del numeric[0]  # In a full row, the first cell could be a label.
    if not numeric and index + 1 < len(grid.rows):  # It may be a title above the header.
        return Kind.NUMBER not in outline.kinds(grid.cells(index + 1))
    return any(kinds[column] is Kind.NAME for column in numeric)


def _is_prose(grid: Grid, index: int, width: int) -> bool:
    """Whether a row of names that does not match the columns is a sentence, not a header."""
    if grid.delimiter == " ":
        return len(grid.cells(index)) != width - 1
    # A sentence has a blank after each comma, and the data have none.
    spaced = SEPARATOR + " "
    return spaced in grid.rows[index] and spaced not in grid.rows[-1]


def _is_numbered(grid: Grid, index: int, outline: Outline) -> bool:
    """Whether the row is a header of numbers, as pandas writes by default, and cannot be data."""
    cells = grid.cells(index)
    width = outline.width
    if len(cells) < width or index + 1 == len(grid.rows):
        return False
    if counts_up(cells, (0,)):
        return bool(outline.booleans or outline.text)
    if cells[0] or len(cells) > width:
        return False
    # The corner is empty, so the first column may be an index.
    labels = grid.from_row(index + 1).first_cells()
    if counts_up(cells[1:]) and counts_up(labels):
        return True
    if width > 2 and counts_up(cells[1:], (0,)) and all(map(str.isdigit, labels)):
        return True  # A frame that was filtered or sorted.
    return all(kind_of(label) is Kind.NAME for label in labels)


def _check_first_row(
    grid: Grid,
    index: int,
    outline: Outline,
    below_header: bool,
    options: ReadOptions,
    report: Reporter,
) -> None:
    """Refuse a first row that is neither all names nor all numbers, with the cures that fit."""
    cells = grid.cells(index)
    line = grid.lines[index]
    kinds = outline.kinds(cells)
    full = len(cells) >= outline.width
    faults = [column for column, kind in enumerate(kinds) if kind is not Kind.NUMBER]
    if full and outline.width > 1:
        faults = [column for column in faults if column not in outline.text]
        # A name above numbers starts a header. Anything else in the corner may be a label.
        if options.row_labels or (cells[0] and kinds[0] is not Kind.NAME):
            faults = [column for column in faults if column > 0]
    if not faults:
        return
    wordy = [column for column in faults if is_text(cells[column])]
    flag = None
    if index + 1 < len(grid.rows) and not below_header:
        above_header = Kind.NUMBER not in outline.kinds(grid.cells(index + 1))
        if wordy and (not full or above_header):
            flag = f"--skip-rows {line} if the table starts below it"
        elif full and _may_name_columns(cells, kinds, wordy):
            flag = ASK_HEADER
    if full and not flag and (options.columns or faults == [0] or (report.lenient and not wordy)):
        return  # The checks of the columns know better what to say.
    column = (wordy or faults)[0]
    problem = why_no_number(cells[column])
    if flag:
        problem += f", or pass {flag}"
    elif below_header:  # Skipping the header with it would lose the names.
        problem += ", or delete the row if it is not data"
    raise report.cell_error(line, grid.first_column + column, cells[column], problem)


def _may_name_columns(cells: list[str], kinds: list[Kind], wordy: list[int]) -> bool:
    """Whether a row is more like a header than like data with a gap or a typing error."""
    names = [cells[column] for column in wordy if kinds[column] is Kind.NAME]
    if any(not _FRACTION.search(name) for name in names):  # "about 1.5" is no name.
        return True
    if kinds[0] is Kind.EMPTY:
        return all(map(str.isdigit, cells[1:])) and len(set(cells)) == len(cells)
    return bool(wordy) and Kind.NUMBER not in kinds


def check_numeric_header(body: Grid, report: Reporter) -> None:
    """Do not silently take years, or the column numbers that pandas writes, for data.

    `body` has only the columns of numbers.
    """
    first = body.cells(0)
    if len(body.rows) < 2 or not (first[0] == "0" or YEAR.fullmatch(first[0])):
        return
    rows = [body.cells(index) for index in range(min(len(body.rows), SAMPLE_ROWS))]
    if may_be_header(rows, body.delimiter, report.path.suffix):
        problem = f"starts a row that may be a header or data; pass {ASK_HEADER}, or --header no"
        raise report.cell_error(body.lines[0], body.column(0), first[0], problem)
    if counts_up(first, (0,)):
        report.note(f"read row {body.lines[0]} as data, though pandas writes such a header")


def may_be_header(rows: list[list[str]], delimiter: str, suffix: str) -> bool:
    """Whether the first of a table's first rows is in doubt, though it is all numbers."""
    first, below = rows[0], rows[1:]
    if not below:
        return False
    rising_years = all(map(YEAR.fullmatch, first)) and first == sorted(set(first))
    if len(first) > 1 and rising_years:
        return not any(map(YEAR.fullmatch, below[0]))
    if not counts_up(first, (0,)):
        return False
    if all("." in cell for row in below[:9] for cell in row):
        return True  # Integers above floats.
    if delimiter == " " or (len(first) == 1 and suffix.lower() == ".txt"):
        return False  # This is how NumPy saves text, and it writes no header.
    return not _continues(rows)


def _continues(rows: list[list[str]]) -> bool:
    """Whether the rows below 0,1,2,... follow a pattern that includes that row."""
    cells = [cell for row in rows for cell in row]
    if counts_up(cells, (0,)):
        return True
    if len(rows[0]) == 1:
        return "0" in cells[1:] or _has_equal_steps(cells)
    return _holds_distances(rows)


def _has_equal_steps(cells: list[str]) -> bool:
    if len(cells) < 3 or not all(re.fullmatch(r"-?[0-9]{1,18}", cell) for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    return len(steps) == 1


def _holds_distances(rows: list[list[str]]) -> bool:
    """Whether these are the first rows of a symmetric matrix with zeros on its diagonal."""
    width = len(rows[0])
    if len(rows) != min(width, SAMPLE_ROWS) or any(len(row) != width for row in rows):
        return False
    for index, row in enumerate(rows):
        column = [other[index] for other in rows]
        if row[index] != "0" or row[: len(rows)] != column:
            return False
    return True
