"""Read the cells of .xlsx workbooks, a row at a time (ECMA-376, part 1, clause 18).

openpyxl converts the dates and the names of cells. Its `load_workbook` cannot do the rest: it keeps
all the strings in memory, gives either a cell's formula or its value, and takes the dates of East
Asia and Thailand for numbers.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.utils import coordinate_to_tuple, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from csacodes.errors import Error
from csacodes.files._memory import check_memory
from csacodes.files._messages import Reporter
from csacodes.files._package import Package, children, is_set, local
from csacodes.files._snapshot import Bytes
from csacodes.spool import ListBuilder, LongList

_STRING_BATCH_CHARACTERS, _STRING_BATCHES = 1 << 13, 64
_AREA_BYTES = 250
_LAST_COLUMN = 16_384
_ERROR = "#VALUE!"

# The number formats that a workbook need not spell out. Those from 27 on depend on the language.
_DATE_FORMATS = {*range(14, 23), *range(27, 37), *range(45, 48), *range(50, 59), *range(71, 82)}
_DURATION_FORMATS = {46, 79}
_ELAPSED = re.compile(r"\[(?:h+|m+|s+)\]", re.IGNORECASE)
# What a format shows as it is, its colours, conditions and languages, and fractions of a second.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]|(?<=[s\]])[.,]0+', re.I)
_DIGITS = re.compile(r"[0#?]|general|standard|boolean", re.IGNORECASE)
# With the years of eras, and Japanese days of the week.
_DATE_PART = re.compile(r"[dmyhsegb]|aaa", re.IGNORECASE)

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
# Text in a formula, and its references to other sheets.
_ELSEWHERE = re.compile(r""""[^"]*"|(?:'[^']*'|\b[\w.]+)![\w$:]+""")
_REFERENCE = re.compile(r"\b[A-Z]{1,3}[1-9]\d*(?::[A-Z]{1,3}[1-9]\d*)?\b(?!\()")


class Area(NamedTuple):
    """A rectangle of cells, with its edges. Rows and columns count from 1."""

    left: int
    top: int
    right: int
    bottom: int

    @classmethod
    def named(cls, reference: str) -> "Area":
        """The area of a reference such as B2:C3."""
        return cls(*map(int, range_boundaries(reference)))

    def holds(self, row: int, column: int) -> bool:
        return self.top <= row <= self.bottom and self.left <= column <= self.right


class Cell(NamedTuple):
    """A cell that is not empty.

    Attributes:
        column: It counts from 1.
        value: A number, a boolean, text or a date; None for a formula with no saved result.
        formula: Whether a formula computes it, which may be in another cell of its array.
        summary: Whether that formula is about several other cells of the same column.
    """

    column: int
    value: object
    formula: bool = False
    summary: bool = False


@dataclass
class Sheet:
    """What a sheet declares beside its cells. It is complete once all its rows have been read.

    Attributes:
        part: Its file in the archive.
        hidden: Whether a spreadsheet program does not show it.
        stale: Whether its writer says that the results of its formulas are yet to be computed.
        merged: The areas that are shown as one cell.
        hidden_rows: How many rows that are not empty are hidden or filtered out.
    """

    part: str
    hidden: bool
    stale: bool
    merged: list[Area] = field(default_factory=list)
    hidden_rows: int = 0


@contextmanager
def _parsing(report: Reporter) -> Iterator[None]:
    """Report any failure of the archive or its XML as a damaged workbook."""
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception:  # The libraries have errors of many kinds, which may quote a cell.
        raise report.error(
            "is not a .xlsx workbook, or is damaged, cut short or protected by a password"
        ) from None


class Workbook:
    """A workbook's sheets of cells.

    Attributes:
        sheets: By their names, in order.
    """

    def __init__(self, data: Bytes, report: Reporter) -> None:
        self._report = report
        with _parsing(report):
            package = self._package = Package(data, report)
            (part,) = package.linked("", "officeDocument")
            book, links = package.whole(part), package.links(part)
            if local(book.tag) != "workbook":
                raise ValueError("it is another kind of document")
            from_1904 = any(is_set(each, "date1904") for each in children(book, "workbookPr"))
            self._epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
            stale = any(map(_is_stale, children(book, "calcPr")))
            self.sheets: dict[str, Sheet] = {}
            for sheet in children(book, "sheets", "sheet"):
                ids = [value for name, value in sheet.items() if local(name) == "id" and value]
                if ids and links[ids[0]].kind == "worksheet":
                    hidden = sheet.get("state", "visible") != "visible"
                    self.sheets[sheet.attrib["name"]] = Sheet(links[ids[0]].part, hidden, stale)
            self._dates = _date_styles(package, part)
            self._strings = _shared_strings(package, part, report)

    def tables_with_totals(self, sheet: Sheet) -> list[Area]:
        """The areas that a sheet declares to be tables, and that end with a row of totals."""
        areas = []
        with _parsing(self._report):
            tables = self._package.linked(sheet.part, "table")
            for table in map(self._package.whole, tables):
                if int(table.get("totalsRowCount", 0)):
                    areas.append(Area.named(table.attrib["ref"]))
        return areas

    def rows(self, sheet: Sheet) -> Iterator[tuple[int, list[Cell]]]:
        """The number and the cells of each row that is not empty, both in rising order."""
        sheet.merged, sheet.hidden_rows = [], 0
        formulas = _Formulas()
        last = 0
        with _parsing(self._report):
            for element in self._package.elements(sheet.part, {"row", "mergeCell", "sheetCalcPr"}):
                if local(element.tag) == "mergeCell":
                    sheet.merged.append(Area.named(element.attrib["ref"]))
                    if len(sheet.merged) % 1000 == 0:
                        size = len(sheet.merged) * _AREA_BYTES
                        check_memory(size, "has very many merged cells", self._report)
                elif local(element.tag) == "sheetCalcPr":
                    sheet.stale |= _is_stale(element)
                elif places := children(element, "c"):
                    number = _row_number(element, places[0], last)
                    if number <= last:
                        raise ValueError("the rows are out of order")
                    last = number
                    if cells := list(self._cells(places, number, formulas)):
                        sheet.hidden_rows += is_set(element, "hidden")
                        yield number, cells
                else:
                    last = max(int(float(element.get("r", last + 1))), last)

    def _cells(self, places: list[Element], row: int, formulas: "_Formulas") -> Iterator[Cell]:
        """Without the cells that are blank, or are formulas whose result is the empty text."""
        formulas.start_row(row)
        last = 0
        for place in places:
            reference = place.get("r")
            its_row, column = coordinate_to_tuple(reference) if reference else (row, last + 1)
            if its_row != row or not last < column <= _LAST_COLUMN:
                raise ValueError("the cells are out of order")
            last = column
            parts = {local(child.tag): child for child in place}
            value = self._value(place, parts)
            if "f" in parts:
                cell = Cell(column, value, True, formulas.add(parts["f"], row, column))
            else:
                cell = Cell(column, value, formulas.covers(row, column))
            blank = not value.strip() if isinstance(value, str) else value is None
            if not blank or (value is None and cell.formula):
                yield cell

    def _value(self, place: Element, parts: dict[str, Element]) -> object:
        kind = place.get("t", "n")
        if "is" in parts and kind == "inlineStr":
            return _text_of(parts["is"])
        if "v" not in parts:
            return None
        text = parts["v"].text or ""
        if kind in ("str", "inlineStr"):
            return _unescaped(text)
        if not (text := text.strip()):
            return None
        if kind == "s":
            return self._strings[range(len(self._strings)).index(int(text))]
        if kind == "b":
            return {"0": False, "false": False, "1": True, "true": True}[text.lower()]
        if kind == "e":
            # Any other spelling, such as #GETTING_DATA, could be taken for a name.
            return text if text == "#N/A" or text.endswith(("!", "?")) else _ERROR
        if kind not in ("n", "d"):
            raise ValueError("there is no such type of cell")
        if kind == "d":
            return _iso_date(text)
        number = int(text) if text.lstrip("+-").isdigit() else float(text)
        is_duration = self._dates.get(int(place.get("s") or 0))
        if is_duration is None:
            return number
        try:
            return from_excel(number, self._epoch, is_duration)
        except (OverflowError, ValueError):
            return _ERROR


class _Formulas:
    """The formulas so far that are written in one cell and hold for others too."""

    def __init__(self) -> None:
        self._arrays: list[Area] = []
        self._shared_summaries: set[str | None] = set()

    def start_row(self, row: int) -> None:
        self._arrays = [area for area in self._arrays if area.bottom >= row]

    def covers(self, row: int, column: int) -> bool:
        """Whether a cell with no formula of its own holds a result of another cell's."""
        return any(area.holds(row, column) for area in self._arrays) if self._arrays else False

    def add(self, formula: Element, row: int, column: int) -> bool:
        """Take in a cell's formula, and tell whether it is a summary of its column."""
        kind = formula.get("t")
        if kind in ("array", "dataTable") and ":" in formula.get("ref", ""):
            self._arrays.append(Area.named(formula.attrib["ref"]))
        if kind == "shared" and not formula.text:
            return formula.get("si") in self._shared_summaries
        summary = _is_summary(formula.text or "", row, column)
        if kind == "shared" and summary:
            self._shared_summaries.add(formula.get("si"))
        return summary


def _is_summary(formula: str, row: int, column: int) -> bool:
    """Whether a formula uses several other cells of its own column, as SUM(B2:B9) in B10 does."""
    count = 0
    for reference in set(_REFERENCE.findall(_ELSEWHERE.sub("", formula).replace("$", "").upper())):
        area = Area.named(reference)
        if area.left <= column <= area.right and not area.holds(row, column):
            count += area.bottom - area.top + 1
    return count > 1


def _is_stale(calculation: Element) -> bool:
    unfinished = not is_set(calculation, "calcCompleted", True)
    by_hand = calculation.get("calcMode") == "manual"
    put_off = by_hand and not is_set(calculation, "calcOnSave", True)
    return is_set(calculation, "fullCalcOnLoad") or unfinished or put_off


def _row_number(row: Element, first_cell: Element, last: int) -> int:
    """A row need not state its number, nor a cell its place."""
    if number := row.get("r"):
        return int(float(number))
    reference = first_cell.get("r")
    return coordinate_to_tuple(reference)[0] if reference else last + 1


def _iso_date(text: str) -> object:
    try:
        return from_ISO8601(text)
    except (OverflowError, ValueError):
        return _ERROR


def _date_styles(package: Package, book: str) -> dict[int, bool]:
    """For each style that shows a number as a date or a time, whether that is a duration."""
    dates = {}
    for part in package.linked(book, "styles"):
        styles = package.whole(part)
        formats = children(styles, "numFmts", "numFmt")
        codes = {int(each.attrib["numFmtId"]): each.attrib["formatCode"] for each in formats}
        listed = [style for styles in children(styles, "cellXfs") for style in styles]
        for index, entry in enumerate(listed):
            # Some programs wrap a style in a choice between several forms of it.
            style = next((each for each in entry.iter() if local(each.tag) == "xf"), entry)
            number = int(style.get("numFmtId", 0))
            if number not in codes:
                if number in _DATE_FORMATS:
                    dates[index] = number in _DURATION_FORMATS
            elif _shows_a_date(codes[number]):
                dates[index] = bool(_ELAPSED.search(codes[number]))
    return dates


def _shows_a_date(code: str) -> bool:
    """Whether some section of a number format has a part of a date, and no place for digits."""
    sections = _LITERAL.sub("", code).split(";")
    return any(_DATE_PART.search(each) and not _DIGITS.search(each) for each in sections)


def _shared_strings(package: Package, book: str, report: Reporter) -> LongList[str]:
    """The list of all the workbook's texts, which cells refer to by number."""
    strings = ListBuilder[str](report.name, _STRING_BATCH_CHARACTERS)
    for part in package.linked(book, "sharedStrings") or package.declared("sharedStrings"):
        if part in package:
            strings.extend(map(_text_of, package.elements(part, {"si"})))
    return strings.finish(_STRING_BATCHES)


def _text_of(string: Element) -> str:
    """Plain text, or runs of it in several fonts. The guides to its pronunciation are left out."""
    pieces = children(string, "t") + children(string, "r", "t")
    return _unescaped("".join(piece.text or "" for piece in pieces))


def _unescaped(text: str) -> str:
    """What XML cannot hold is written as _x000D_. A NUL would be taken for the end of a cell."""
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda found: chr(int(found[1], 16) or 0xFFFD), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
