"""Cells to a column: what kind it is, which cells are gaps, and whether it keeps to its schema."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from csacodes.columns import MAX_LEVELS, Kind, folded
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.files import _dates
from csacodes.files._cells import BOOLEANS, EXACT_FLOAT_LIMIT, is_number, parse_parts, tidy
from csacodes.files._column import Column, Floats, Values, number_text
from csacodes.files._grid import LINE_BREAK, SEPARATOR
from csacodes.files._messages import Reporter
from csacodes.files.schema import KINDS, Field
from csacodes.names import may_identify, names_a_person
from csacodes.spool import ListBuilder, Spool

#: What pandas reads as a gap.
USUAL_GAPS = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "#N/A N/A", "#NA", "<NA>", "NULL", "null", "None", "NaN"}
    | {"nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"}
)
# Among numbers and dates these can be nothing else, in any case. SAS and Stata write the point.
_GAPS_AMONG_VALUES = frozenset({*map(str.lower, USUAL_GAPS), ".", "nat"})
_PLAIN = b"0123456789+-.eE \0"
_WHOLE_WITH_POINT = re.compile(r"(-?\d+)\.0+")
# Whether numbers are whole is settled only at the end.
_DECLARED = KINDS | {"integer": Kind.NUMBER, "year": Kind.NUMBER}
_KEEPS: dict[str, Callable[[Any, Any], Any]] = {
    "minimum": np.greater_equal,
    "maximum": np.less_equal,
    "exclusiveMinimum": np.greater,
    "exclusiveMaximum": np.less,
}
_STRAY = (
    "is not {}, as most of its column is; correct it, or declare it in the table's schema under "
    "missingValues or categories"
)
_SAMPLE = 300


class ColumnBuilder:
    """Takes a column's cells block by block. The first block with a value decides its kind.

    The first cell that is refused becomes the column's fault, and later ones are not looked at.
    """

    def __init__(
        self,
        name: str,
        position: int,
        field: Field,
        is_key: bool,
        spool: Spool,
        decimal: Callable[[], str],
        report: Reporter,
    ) -> None:
        """`position` is the column's number in messages."""
        self._field, self._position, self._report, self._spool = field, position, report, spool
        self._decimal: Callable[[], str] = lambda: field.decimal or decimal()
        self._is_key = is_key and field.categories is None
        self.column = Column(name, Kind.EMPTY, Values(spool), whole=True)
        self._texts = ListBuilder[str](report.name)
        #: For text: each spelling that was met, with the code of its level, or NaN for a gap.
        self._codes: dict[str, float] = {}
        self._first_lines: dict[str, int] = {}
        self._date_formats = [field.format] if field.format else list(_dates.FORMATS)
        self._gaps = set(USUAL_GAPS if field.missing is None else {"", *field.missing})
        self._gaps -= set(field.categories or ()) if field.missing is None else set()
        self._gap_numbers = [
            float(each) for each in field.missing or () if re.fullmatch(r"-?\d+(\.\d+)?", each)
        ]
        #: Whether the cells are a file's text, and not strings that a typed format holds.
        self.untyped = True
        #: Whether a gap is refused, as in a primary key.
        self.needs_values = False

    def _refuse(self, line: int, cell: object, problem: str) -> InvalidInput:
        return self._report.cell_error(line, self._position, str(cell), problem)

    def _guarded(self, add: Callable[[], Floats], lines: Sequence[int]) -> None:
        column = self.column
        if column.fault is None:
            try:
                values = add()
                self._check_limits(values, lines)
                column.gaps += int(np.isnan(values).sum())
                column.values.write(values)
            except LimitExceeded:
                raise
            except InvalidInput as error:
                column.fault = error.with_traceback(None)

    def add_text(self, cells: list[str], lines: Sequence[int]) -> None:
        self._guarded(lambda: self._from_text(cells, lines), lines)

    def add_strings(self, strings: Sequence[str | None], lines: Sequence[int]) -> None:
        """Strings of a typed format. Only None is a gap there, unless a schema says otherwise."""
        if self.untyped:
            self.untyped = False
            if self._field.missing is None and self._field.type in ("any", "string"):
                self._gaps = {""}
        self.add_text(["" if each is None else each for each in strings], lines)

    def add_values(self, values: Floats, kind: Kind, lines: Sequence[int]) -> None:
        """Numbers, booleans, dates or durations of a typed format."""
        declared = _DECLARED.get(self._field.type, kind)
        numbers = kind in (Kind.NUMBER, Kind.INTEGER)
        self.column.whole &= kind is not Kind.NUMBER
        kind = Kind.NUMBER if numbers else kind
        as_text = self._is_key or self._field.labelled or declared in (Kind.TEXT, Kind.BOOLEAN)
        if numbers and self.column.kind is Kind.EMPTY:
            as_text |= self._is_identifier(
                [number_text(v) for v in values[:_SAMPLE].tolist() if v == v]
            )
        if numbers and (as_text or self.column.kind is Kind.KEY):
            self.add_text([number_text(v) if v == v else "" for v in values.tolist()], lines)
            return

        def checked() -> Floats:
            if declared not in (kind, Kind.INTEGER) or self.column.kind not in (kind, Kind.EMPTY):
                raise self._refuse(lines[0], "", f"is of the type {kind}, unlike what is declared")
            self.column.kind = kind
            return self._without_coded_gaps(values.copy()) if numbers else values

        self._guarded(checked, lines)

    def _is_gap(self, cell: str, among_values: bool) -> bool:
        cell = cell.strip()
        lenient = among_values and self._field.missing is None
        if cell in self._gaps or (lenient and cell.lower() in _GAPS_AMONG_VALUES):
            self.column.gap_spellings.add(cell)
            return True
        return False

    def _is_identifier(self, filled: list[str]) -> bool:
        """Whether the name and the first values are those of a key that nobody has declared."""
        if self._field.type != "any" or self._field.categories is not None:
            return False
        distinct = len(set(filled))
        if any(is_number(cell, ".") and not re.fullmatch(r"\d+(\.0)?", cell) for cell in filled):
            return False
        if names_a_person(self.column.name) and distinct > 2:
            return True
        return may_identify(self.column.name) and distinct == len(filled) > 2

    def _kind_of(self, cells: list[str]) -> Kind:
        field = self._field
        filled = [cell.strip() for cell in cells if not self._is_gap(cell, False)][:_SAMPLE]
        if not filled:
            return Kind.EMPTY
        if self._is_key or self._is_identifier(filled):
            return Kind.KEY
        declared = _DECLARED.get(field.type)
        if field.categories is not None and (field.labelled or declared is not Kind.NUMBER):
            return Kind.CATEGORY
        if declared:
            return declared
        values = [tidy(cell) for cell in filled if cell.lower() not in _GAPS_AMONG_VALUES]
        if not values:
            return Kind.NUMBER if self.untyped else Kind.CATEGORY
        if self.untyped and 2 * sum(map(_is_real, values)) > len(values):
            return Kind.NUMBER
        if self.untyped and 2 * sum(cell.lower() in BOOLEANS for cell in values) > len(values):
            return Kind.BOOLEAN
        if 2 * sum(map(_dates.looks_like_a_date, values)) > len(values):
            return Kind.DATE
        return Kind.CATEGORY

    def _from_text(self, cells: list[str], lines: Sequence[int]) -> Floats:
        column = self.column
        if column.kind is Kind.EMPTY:
            column.kind = self._kind_of(cells)
            if column.kind is Kind.CATEGORY:
                levels = (self._field.categories or {}).values()
                column.counts, column.declared = dict.fromkeys(levels, 0), bool(levels)
            if column.kind in (Kind.CATEGORY, Kind.TEXT, Kind.KEY, Kind.DATE):
                self._texts.extend("" for _ in range(len(column.values)))
        match column.kind:
            case Kind.EMPTY:
                return np.full(len(cells), np.nan)
            case Kind.NUMBER:
                return self._without_coded_gaps(self._numbers(cells, lines))
            case Kind.BOOLEAN:
                return self._looked_up(cells, lines, self._boolean)
            case Kind.DATE:
                return self._dates(cells, lines)
            case Kind.CATEGORY if column.declared:
                return self._levels(cells, lines)
        texts = self._keep_texts(cells, lines)
        if column.kind is Kind.CATEGORY and len(self._codes.keys() | cells) > 2 * MAX_LEVELS:
            column.kind, column.counts, self._codes = Kind.TEXT, None, {}
        if column.kind is Kind.CATEGORY:
            return self._levels(cells, lines)
        return np.where(np.fromiter(map(bool, texts), bool), 0.0, np.nan)

    def _keep_texts(self, cells: list[str], lines: Sequence[int]) -> list[str]:
        gaps, texts = self._gaps, list(map(str.strip, cells))
        if not gaps.isdisjoint(texts):
            self.column.gap_spellings |= gaps.intersection(texts)
            texts = ["" if text in gaps else text for text in texts]
        if self.column.kind is Kind.KEY and ".0" in "".join(texts):  # A key with gaps in pandas.
            texts = [m[1] if (m := _WHOLE_WITH_POINT.fullmatch(t)) else t for t in texts]
        if allows := self._field.allows_text:
            for line, text in zip(lines, texts, strict=True):
                if text and not allows(text):
                    raise self._refuse(line, text, "breaks the schema's pattern or length")
        self._texts.add_batch(texts)
        return texts

    def _looked_up(
        self, cells: list[str], lines: Sequence[int], convert: Callable[[str, int], float]
    ) -> Floats:
        """Each distinct spelling is converted once, in the order of the rows."""
        codes = self._codes
        if not codes.keys() >= set(cells):
            for line, cell in zip(lines, cells, strict=True):
                if cell not in codes:
                    codes[cell] = convert(cell, line)
        return np.fromiter(map(codes.__getitem__, cells), np.float64, len(cells))

    def _boolean(self, cell: str, line: int) -> float:
        field, text = self._field, cell.strip()
        if self._is_gap(cell, True):
            return math.nan
        if field.type == "boolean" and text in (*field.true_values, *field.false_values):
            return float(text in field.true_values)
        if field.type != "boolean" and text.lower() in BOOLEANS:
            return float(BOOLEANS[text.lower()])
        raise self._refuse(line, cell, _STRAY.format("true or false"))

    def _levels(self, cells: list[str], lines: Sequence[int]) -> Floats:
        codes = self._looked_up(cells, lines, self._level)
        counts = self.column.counts
        assert counts is not None
        found = np.bincount(codes[~np.isnan(codes)].astype(np.intp), minlength=len(counts))
        for level, count in zip(list(counts), found.tolist(), strict=True):
            counts[level] += count
        return codes

    def _level(self, cell: str, line: int) -> float:
        counts, categories = self.column.counts, self._field.categories
        assert counts is not None
        if self._is_gap(cell, False):
            return math.nan
        level = cell.strip().replace(LINE_BREAK, "\n")
        if categories is not None:
            whole = _WHOLE_WITH_POINT.fullmatch(level)
            level = whole[1] if whole and level not in categories else level
            if level not in categories:
                raise self._refuse(line, cell, "is not one of the schema's categories; correct one")
            return float(list(counts).index(categories[level]))
        self._first_lines[cell] = line
        if level in counts:
            return float(list(counts).index(level))
        counts[level] = 0
        return float(len(counts) - 1)

    def _dates(self, cells: list[str], lines: Sequence[int]) -> Floats:
        """Until one format is left, only the gaps are noted, and `finish` reads the texts."""
        texts = ["" if self._is_gap(cell, True) else cell.strip() for cell in cells]
        self._texts.add_batch(texts)
        values = dict.fromkeys(texts, math.nan)
        for text in filter(None, values):
            if len(self._date_formats) > 1:
                self._date_formats = _dates.formats_of([text], self._date_formats) or [_dates.ISO]
            value = _dates.microseconds(text, self._date_formats[0])
            if value is None:
                problem = (
                    "is not a date like the others, or like 2024-01-31; correct it, or give the "
                    "column's format in the table's schema"
                )
                raise self._refuse(lines[texts.index(text)], text, problem)
            values[text] = value
        return np.fromiter(map(values.__getitem__, texts), np.float64, len(texts))

    def _numbers(self, cells: list[str], lines: Sequence[int]) -> Floats:
        values = self._plain_numbers(cells)
        if values is None:
            pairs = zip(cells, lines, strict=True)
            values = np.array([self._number(*each) for each in pairs], np.float64)
        return values

    def _plain_numbers(self, cells: list[str]) -> Floats | None:
        """Plainly spelled numbers at the speed of `float`, or None if any cell needs a look."""
        text, gaps = SEPARATOR.join(cells), self._gaps.intersection(cells)
        if gaps:
            self.column.gap_spellings |= gaps
            text = SEPARATOR.join([cell for cell in cells if cell not in gaps])
        marked = "." in text or "," in text
        if marked and self._decimal() == ",":
            if "." in text:
                return None
            text, cells = (
                text.replace(",", "."),
                [c if c in gaps else c.replace(",", ".") for c in cells],
            )
        if not text.isascii() or text.encode().translate(None, _PLAIN):
            return None
        spelled = ["nan" if cell in gaps else cell for cell in cells] if gaps else cells
        try:
            values = np.fromiter(map(float, spelled), np.float64, len(cells))
        except ValueError:
            return None
        if (np.abs(values) >= EXACT_FLOAT_LIMIT).any():
            return None
        self.column.whole &= not marked and "e" not in text and "E" not in text
        return values

    def _number(self, cell: str, line: int) -> float:
        if self._is_gap(cell, True):
            return math.nan
        cell = tidy(cell)
        parts = parse_parts(cell, self._decimal() if "." in cell or "," in cell else ".")
        if len(parts) != 1:
            raise self._refuse(line, cell, _STRAY.format("a number"))
        [value] = parts
        if isinstance(value, float):
            self.column.whole = False
            if math.isinf(value):
                raise self._refuse(line, cell, "is too large for float64")
        elif value.bit_length() > 1023 or int(float(value)) != value:
            problem = (
                "holds an integer that float64 would round; if the column is a key, declare that "
                "in the table's schema, and otherwise write a decimal mark to accept rounding"
            )
            raise self._refuse(line, cell, problem)
        return float(value)

    def _without_coded_gaps(self, values: Floats) -> Floats:
        if self._gap_numbers:
            values[np.isin(values, self._gap_numbers)] = np.nan
        return values

    def _check_limits(self, values: Floats, lines: Sequence[int]) -> None:
        field, kind, gaps = self._field, self.column.kind, np.isnan(values)

        def refuse_any(broken: Any, problem: str) -> None:
            if broken.any():
                row = int(broken.argmax())
                cell = (
                    number_text(values[row].item()) if kind is Kind.NUMBER and not gaps[row] else ""
                )
                raise self._refuse(lines[row], cell, f"{problem}; correct it, or the schema")

        if field.required or self.needs_values:
            refuse_any(gaps, "is missing, and the schema requires a value")
        if kind is Kind.NUMBER and field.type in ("integer", "year"):
            refuse_any(~gaps & (values != np.rint(values)), "is not an integer, as the schema says")
            self.column.whole = True
        if kind is Kind.NUMBER and field.categories is not None:
            allowed = np.isin(values, [float(each) for each in field.categories])
            refuse_any(~gaps & ~allowed, "is not one of the schema's categories")
        for name, bound in field.bounds.items() if kind in (Kind.NUMBER, Kind.DATE) else ():
            limit = bound if isinstance(bound, float) else _dates.microseconds(bound, _dates.ISO)
            if limit is None:
                raise self._report.error(f"has a schema whose {name} is no date such as 2024-01-31")
            if kind is Kind.NUMBER or len(self._date_formats) == 1:
                refuse_any(~gaps & ~_KEEPS[name](values, limit), f"is beyond the schema's {name}")

    def finish(self) -> Column:
        column, field = self.column, self._field
        if column.kind is Kind.EMPTY and field.categories is not None:
            column.kind = Kind.NUMBER
            if field.labelled or _DECLARED.get(field.type) is not Kind.NUMBER:
                column.kind, column.declared = Kind.CATEGORY, True
                column.counts = dict.fromkeys(field.categories.values(), 0)
        if column.kind is Kind.NUMBER:
            column.whole &= field.type != "number"
            if column.whole and (not column.gaps or column.nullable):
                column.kind = Kind.INTEGER
            if field.categories is not None:
                column.number_levels = [float(each) for each in field.categories]
                column.declared = True
        column.ordered |= field.ordered
        if column.fault is None and column.kind is Kind.DATE and self._texts_are_dates():
            self._settle_dates()
        elif column.kind in (Kind.TEXT, Kind.KEY):
            column.texts = self._texts.finish()
        elif column.kind is Kind.CATEGORY and not column.declared and column.fault is None:
            self._judge_levels()
        return column

    def _texts_are_dates(self) -> bool:
        return self._date_formats != list(_dates.FORMATS)

    def _settle_dates(self) -> None:
        """Read the dates again, if the format was still open while the first ones were read."""
        column, formats = self.column, self._date_formats
        column.date_format = formats[0]
        if len(formats) > 1:
            column.fault = self._report.error(
                f"has dates in column {self._position} whose day may come before or after the "
                'month; say which in its schema, as with "type": "date", "format": "%d/%m/%Y"'
            )
        elif formats[0] != _dates.ISO and not self._field.format:
            column.values, first = Values(self._spool), 1
            for texts in self._texts.finish().batches():
                known = {text: _dates.microseconds(text, formats[0]) for text in set(texts)}
                values = np.array([known[text] for text in texts], np.float64)
                self._check_limits(values, range(first, first + len(texts)))
                column.values.write(values)
                first += len(texts)

    def _judge_levels(self) -> None:
        """Refuse levels that are rather numbers with a stray word, or one level in two forms."""
        column, counts = self.column, self.column.counts
        assert counts is not None
        column.texts = self._texts.finish()
        numbers = sum(count for level, count in counts.items() if _is_real(level))
        if self.untyped and 2 * numbers > sum(counts.values()):
            cell, line = next(e for e in self._first_lines.items() if not _is_real(e[0].strip()))
            column.fault = self._refuse(line, cell, _STRAY.format("a number"))
        elif len(counts) > MAX_LEVELS:
            column.kind, column.counts = Kind.TEXT, None
        elif twins := _first_twins(self._first_lines):
            (_, earlier), (cell, line) = twins
            problem = (
                f"differs from that of row {earlier} only in case or spacing; spell them alike"
            )
            column.clash = self._refuse(line, cell, problem)
        elif self._field.missing is None and self.untyped:
            column.remark = _doubtful_gap(column.gap_spellings, counts)


def _is_real(cell: str) -> bool:
    return any(len(parse_parts(cell, mark)) == 1 for mark in ".,")


def _first_twins(lines: dict[str, int]) -> list[tuple[str, int]] | None:
    """The first two spellings of one level, each with its line."""
    repeated = [form for form, count in Counter(map(folded, lines)).items() if count > 1]
    return (
        [each for each in lines.items() if folded(each[0]) == repeated[0]][:2] if repeated else None
    )


def _doubtful_gap(spellings: set[str], levels: dict[str, int]) -> str:
    """A warning if a usual spelling of a gap may be a level: no treatment, or Namibia."""
    codes = len(levels) > 1 and all(re.fullmatch("[A-Z]{2}", level) for level in levels)
    for spelling in spellings & ({"None", "NA"} if codes else {"None"}):
        return (
            f"{spelling!r} is read as a gap, as pandas reads it; if it is a level, list it under "
            "categories in the table's schema"
        )
    return ""
