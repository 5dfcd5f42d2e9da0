"""Find what separates the cells of a text file.

The best delimiter is the one that splits the most rows into numbers. `csv.Sniffer` only counts
characters, so it takes the decimal commas of `1,5;2,5` for delimiters.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from csacodes.files._cells import VALUES, Kind, is_number, kind_of, tidy
from csacodes.files._grid import SEPARATOR, records, rows_to_skip
from csacodes.files._messages import Reporter
from csacodes.files._options import ReadOptions, can_delimit

# In order of preference: a comma or a blank may also be part of a number or a label.
_CANDIDATES = ("\t", ";", "|", ",", " ")
_ALSO_IN_CELLS = {",": "comma", " ": "space"}
_SAMPLE_LINES = 25
_SAMPLE_CELLS = 20
_NO_TEXT = {*VALUES, Kind.EMPTY}
# Excel reads a first line such as "sep=;" as the name of the delimiter.
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)


class _Score(NamedTuple):
    """How well a delimiter splits some lines.

    Attributes:
        labelled: The rows that are all numbers after their first cell.
        whole: The rows that are all numbers.
        numbers: The cells that are numbers.
        rows: The rows that have such a cell, and more than one cell.
    """

    labelled: int
    whole: int
    numbers: int
    rows: int

    def rank(self) -> tuple[int, int, bool]:
        """More numbers are no better: cutting at decimal commas would double their count."""
        return self.labelled, self.whole, self.numbers > 0


def find_delimiter(lines: Sequence[str], options: ReadOptions, report: Reporter) -> tuple[int, str]:
    """The index of the first line to read, and the delimiter, which is "" for a single column."""
    start = rows_to_skip(options.skip_rows, report)
    delimiter = options.delimiter
    declared = _DECLARATION.fullmatch(lines[0])
    if declared and can_delimit(declared[1]):
        if delimiter is None:
            delimiter = declared[1]
        if not start:
            report.note("skipped the sep= line in row 1")
            start = 1
    if delimiter is not None:
        return start, delimiter

    head = range(start, min(start + _SAMPLE_LINES, len(lines)))
    tail = range(max(head.stop, len(lines) - _SAMPLE_LINES), len(lines))
    sample = {index: lines[index] for index in (*head, *tail)}
    delimiter = _best_delimiter(list(sample.values()))
    if delimiter not in _ALSO_IN_CELLS:
        return start, delimiter

    numbers = _lines_if_one_column(sample)
    if not numbers:
        return start, delimiter
    if delimiter == options.decimal and all(is_number(tidy(n), ",") for n in numbers.values()):
        return start, ""
    first = min(numbers)
    above = lines[first - 1] if first > start else ""
    _check_not_one_column(numbers, above, delimiter, report)
    return start, delimiter


def _best_delimiter(sample: list[str]) -> str:
    """The candidate that best splits some lines into numbers, or "" if none does."""
    scores = {candidate: _score(sample, candidate) for candidate in _CANDIDATES}
    # One that splits only a few rows is part of a text, as in "late; 5 calls".
    most = max(score.rows for score in scores.values())
    usual = [each for each in _CANDIDATES if 2 * scores[each].rows >= most]
    best = max(usual, key=lambda candidate: scores[candidate].rank())
    if not scores[best].numbers:
        filled = [line for line in sample if line.strip()]
        if len(filled) == 1 and kind_of(filled[0]) is Kind.NAME:  # It may be a header alone.
            return next((each for each in _CANDIDATES[:-1] if each in filled[0]), "")
        return ""
    if best in _ALSO_IN_CELLS and not scores[best].whole:
        # It may be inside a cell of text, as in "Ann;x;1,5" or "Ann,1,Room 5".
        return next(each for each in usual if scores[each].numbers >= scores[best].numbers)
    return best


def _score(sample: list[str], delimiter: str) -> _Score:
    labelled = whole = numbers = rows = 0
    for _, record in records(sample, 0, delimiter):
        if record is None or SEPARATOR not in record:
            continue
        cells = record.split(SEPARATOR, _SAMPLE_CELLS)[:_SAMPLE_CELLS]
        kinds = [kind_of(cell) for cell in cells]
        count = sum(kind in VALUES for kind in kinds)
        if not count:
            continue
        numbers, rows = numbers + count, rows + 1
        if _NO_TEXT.issuperset(kinds[1:]):
            labelled += 1
        if _NO_TEXT.issuperset(kinds):
            whole += 1
    return _Score(labelled, whole, numbers, rows)


def _lines_if_one_column(sample: dict[int, str]) -> dict[int, str]:
    """The lines of data by their index, if each could be one number such as 1,000. Else none."""
    kinds = {index: kind_of(line) for index, line in sample.items()}
    last = max(index for index, line in sample.items() if line.strip())
    if kinds[last] is not Kind.NUMBER or Kind.DOUBTFUL in kinds.values():
        return {}
    return {index: line.strip() for index, line in sample.items() if kinds[index] is Kind.NUMBER}


def _check_not_one_column(
    numbers: dict[int, str], above: str, delimiter: str, report: Reporter
) -> None:
    """Ask the caller if there is a sign that `delimiter` is inside the numbers of one column."""
    # One word above two columns is more likely the name of one column than a title.
    named = re.fullmatch(r"\w+", above.strip('" '))
    from_spreadsheet = report.path.suffix.lower() != ".txt"
    for index, line in numbers.items():
        grouped_by_blanks = from_spreadsheet and re.search(r"\d \d", line)
        leading_zero = re.search(r"[, ]0\d", line)
        if grouped_by_blanks or leading_zero or (named and delimiter in line):
            name = _ALSO_IN_CELLS[delimiter]
            problem = f"may be one number or several; pass --delimiter none or --delimiter {name}"
            raise report.cell_error(index + 1, 1, line, problem)
