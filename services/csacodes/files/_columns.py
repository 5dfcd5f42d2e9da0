"""Which columns are data: those that the caller picks, or all if none is text or an identifier."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from csacodes.errors import InvalidInput
from csacodes.files._cells import VALUES, is_text, kind_of, tidy
from csacodes.files._grid import SEPARATOR, Grid
from csacodes.files._messages import Reporter, quote
from csacodes.names import may_identify, names_a_key, places_of, spoken, words

ASK_LABELS = "pass --row-labels yes if the column names the rows"
# Text and Parquet files are asked the same questions.
LABEL_OR_DATA = f"may be a label or data; {ASK_LABELS}, or --row-labels no"
LABELS_PICKED = "has its row labels in a column that --columns asks for"
#: The label of a last row that may not be data.
TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?", re.IGNORECASE)
DELETE_TOTAL = "may mark a row that is not data; delete the row, or label it otherwise if it is"

# What R, readr, pandas and Arrow call a column that holds the names or numbers of rows.
_ROW_NAMES = re.compile(r"(?i:\.?row[._ ]?names?)|Unnamed: 0(?:\.\d+)*|\.\.\.1|__index_level_\d+__")
# R's read.csv gives these names to such a column, and keeps it.
_RENAMED_BY_R = re.compile(r"X(?:\.\d+)?")
# These match a name whose words are in lower case, with one blank between them.
_INDEX_NAME = re.compile(r"id|index|idx|row|#|no|nr|rn|obs|unnamed 0")
_CODE_NAME = re.compile(r"unnamed 0(?: \d+)?|level 0|(?:zip|post|postal) ?code")
_INTEGER = re.compile(r"[0-9]+(?:\.0)?")
_SAMPLE_CELLS = 5000


def counts_up(cells: Sequence[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells are consecutive integers, from one of `starts`."""
    for start in starts:
        if all(cell == str(number) for number, cell in enumerate(cells, start)):
            return True
    return False


def names_the_rows(name: str) -> bool:
    """Whether programs give this name to the labels of rows, and no person gives it to data."""
    return _ROW_NAMES.fullmatch(spoken(name)) is not None


def may_be_labels(names: Sequence[str], body: Grid) -> bool:
    """Whether a first column of numbers holds labels more often than data, given its name."""
    name = spoken(names[0])
    if name in ("no", "No", "NO"):  # Without its point, it may be an answer or nitric oxide.
        return False
    if name.lower() in ("obs", "rn"):  # These are also short for measurements.
        return counts_up(_sample(body, 0))
    return _INDEX_NAME.fullmatch(words(name)) is not None or _is_identifier(names, body, 0)


def _sample(body: Grid, column: int) -> list[str]:
    cells = []
    for row in body.rows[: max(_SAMPLE_CELLS // (column + 1), 2)]:
        split = row.split(SEPARATOR, column + 1)
        if column < len(split):
            cells.append(tidy(split[column]))
    return cells


def _is_identifier(names: Sequence[str], body: Grid, column: int) -> bool:
    """Whether a column of whole numbers has a name such as patient_id, or numbers the rows."""
    name = spoken(names[column])
    if _RENAMED_BY_R.fullmatch(name):
        leads = all(not each or _RENAMED_BY_R.fullmatch(each) for each in names[:column])
        coordinate = len(names) == 2 or "Y" in names
        cells = _sample(body, column) if leads and not coordinate else []
        return len(cells) > 1 and counts_up(cells, (1,))
    certain = (
        names_a_key(names[column]) or names_the_rows(name) or _CODE_NAME.fullmatch(words(name))
    )
    if not certain and not may_identify(names[column]):
        return False
    cells = _sample(body, column)
    if not cells or not all(map(_INTEGER.fullmatch, cells)):
        return False
    distinct = len(cells) > 1 and len(set(cells)) == len(cells)
    return bool(certain) or distinct


def text_columns(rows: Sequence[list[str]]) -> frozenset[int]:
    """The columns, counted from 0, in which most of the cells that are not empty hold text."""
    lead: Counter[int] = Counter()  # The cells of text, less those of numbers.
    for cells in rows:
        for column, cell in enumerate(cells):
            if kind_of(cell) in VALUES:
                lead[column] -= 1
            elif is_text(cell):
                lead[column] += 1
    return frozenset(column for column, count in lead.items() if count > 0)


def doubtful_columns(
    body: Grid, names: list[str], text: frozenset[int], columns: Sequence[int], report: Reporter
) -> dict[int, InvalidInput]:
    """A question for each of `columns` that holds text, or identifiers and is not the first."""
    numeric = [column for column in columns if column not in text]
    identifiers = {column for column in numeric if column and _is_identifier(names, body, column)}
    plain = [column for column in numeric if column not in identifiers]
    if len(plain) == len(columns) or not numeric:
        return {}

    def flag(picked: list[int]) -> str:
        return "--columns " + _ranges([body.first_column + each for each in picked])

    if not identifiers:
        problem = f"is in a column of text; pass {flag(plain)} to read the others"
    else:
        # Leaving a key out would pair the rows of two tables by their places.
        problem = (
            "is in a column that may not be data; if it names the rows, make it the first column. "
            "Otherwise list the columns that are data in --columns"
        )
        if not any(names_a_key(names[column]) for column in identifiers) and plain:
            problem = f"is in a column that may not be data; pass {flag(plain)} to read the others"
    first_row = body.cells(0) + [""] * len(names)
    return {
        column: report.cell_error(
            body.lines[0], body.first_column + column, first_row[column], problem
        )
        for column in sorted(set(columns).difference(plain))
    }


def _ranges(positions: list[int]) -> str:
    """Rising positions as --columns takes them: 1-3,5."""
    runs: list[list[int]] = []
    for position in positions:
        if runs and position == runs[-1][-1] + 1:
            runs[-1].append(position)
        else:
            runs.append([position])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def find_picked(
    wanted: Sequence[str | int], names: list[str], first_column: int, report: Reporter
) -> list[int]:
    """The index in `names`, which has an entry for every column, of each wanted column."""
    exact = defaultdict(list)
    for index, name in enumerate(names):
        exact[name].append(index)
    picked = []
    for column in wanted:
        if isinstance(column, int):
            if not 0 <= column - first_column < len(names):
                last = first_column + len(names) - 1
                raise report.error(
                    f"has no column {column}, which --columns asks for; "
                    f"its columns are {first_column} to {last}"
                )
            picked.append(column - first_column)
        elif len(places := exact.get(column) or places_of(column, names)) == 1:
            picked += places
        elif places:
            raise report.error(f"has several columns {quote(column)}; give --columns a position")
        elif any(names):
            raise report.error(f"has no column {quote(column)}, which --columns asks for")
        else:
            raise report.error(f"has no header, so --columns cannot find {quote(column)}")
    if len(set(picked)) < len(picked):
        raise report.error("has a column that --columns asks for twice")
    return picked
