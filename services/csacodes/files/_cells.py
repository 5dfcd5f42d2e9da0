"""What one cell holds: the spellings of numbers, and how to tell a name from a bad number."""

import re
from decimal import Decimal
from enum import Enum, auto

# Integers up to this size are all exact in float64.
EXACT_FLOAT_LIMIT = 2**53

_GAPS = " '\u2019\u00a0\u2009\u202f"
_TO_ASCII = {
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-"),
    **{ord(character) + 0xFEE0: character for character in "+,-.0123456789"},  # Full-width forms.
}


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    thousands = [rf"[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+" for mark in group + _GAPS]
    lakhs = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if group == "," else []
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    plain = rf"(?:\d+(?:{fraction})?|{point}\d+)(?:[eEdD][+-]?\d+)?"  # D is Fortran's.
    real = rf"[+-]?(?:{plain}|(?:{'|'.join(thousands + lakhs)})(?:{point}\d+)?)"
    parts = rf"(?:(?P<re>[+-]?{plain}) ?(?=[+-]))?(?P<im>(?:\+-|[+-] ?)?{plain})[ij]"
    return re.compile(rf"(?P<real>{real})|(?P<open>\()?{parts}(?(open)\))", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _GAPS),
    ",": str.maketrans("dD,", "ee.", "." + _GAPS),
}
BOOLEANS = {"false": "0", "true": "1"}

_MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity|∞)|n/?a|<na>|null|none|[-—?.]+"
    r"|#(?:n/a|nv|[\w/]+[!?])|\(?nan[+-].*j\)?",
    re.IGNORECASE,
)
# A digit at the start, perhaps after a sign, a currency or a garbled form of either.
_STARTS_AS_NUMBER = re.compile(r"(?:\W|[\x80-\xff]){0,3}\d|[+-]?[Ool][.,]\d")
# A number with a currency, a percent sign or brackets, or a limit such as "<0.5".
_AMOUNT = re.compile(r"[^\w\s]{0,3} ?\d[\d.,' ]*[^\w\s.,]{0,2}")
_DATE_OR_RANK = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?(?:[ T].*)?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?(?: .*)?"
    r"|\d{4}-\d\d|\d{4}[- ]?[QW]\d\d?|\d\d?:\d\d(?::\d\d)?|\d+(?:st|nd|rd|th)\b.*"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|\d+(?: [^\W\d]{2,}){2,}"
)


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    BOOLEAN = auto()
    NAME = auto()
    DOUBTFUL = auto()  # Stands where a number could have been meant: "NaN", "1O", "$5".


def kind_of(cell: str) -> Kind:
    cell = tidy(cell)
    if not cell:
        return Kind.EMPTY
    if is_number(cell, ".") or is_number(cell, ","):
        return Kind.NUMBER
    if cell.lower() in BOOLEANS:
        return Kind.BOOLEAN
    if _MISSING.fullmatch(cell):
        return Kind.DOUBTFUL
    if _STARTS_AS_NUMBER.match(cell) and not _DATE_OR_RANK.fullmatch(cell):
        return Kind.DOUBTFUL
    return Kind.NAME


def is_text(cell: str) -> bool:
    """Whether a cell is a name or a code such as "3b", and no number, amount or missing value."""
    kind, cell = kind_of(cell), tidy(cell)
    if kind is Kind.DOUBTFUL:
        return not _MISSING.fullmatch(cell) and not _AMOUNT.fullmatch(cell)
    return kind is Kind.NAME


def why_no_number(cell: str) -> str:
    """What is wrong with a cell, and the cure, as a phrase whose subject is the cell."""
    if not cell:
        return "is empty; fill it in"
    if cell.lstrip("+-").lower() in ("nan", "inf", "infinity"):
        return "is not a finite number; replace it"
    return "is not a number; correct it"


def tidy(cell: str) -> str:
    """Drop blanks and the guards that keep a spreadsheet from rounding; make numerals ASCII."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).removeprefix("'")


def is_number(cell: str, decimal: str) -> bool:
    return _GRAMMARS[decimal].fullmatch(cell) is not None


def parse_parts(cell: str, decimal: str) -> tuple[int | float, ...]:
    """The value of a real cell, both parts of a complex one, or nothing if it is no number."""
    match = _GRAMMARS[decimal].fullmatch(cell)
    if match is None:
        return ()
    if match["real"]:
        return (_parse_real(match["real"].translate(_TO_PLAIN[decimal])),)
    parts = (match["re"] or "0", match["im"].replace("+-", "-"))
    return tuple(_parse_real(part.translate(_TO_PLAIN[decimal])) for part in parts)


def _parse_real(text: str) -> int | float:
    return parse_integer(text) if text.lstrip("+-").isdigit() else float(text)


def parse_integer(text: str) -> int:
    """Like `int`, but free of Python's limit on digits, which is never below 640."""
    if len(text) <= 640:
        return int(text)
    if text[0] == "-":
        return -parse_integer(text[1:])
    low = len(text) // 2
    scale: int = 10**low
    return parse_integer(text[:-low]) * scale + parse_integer(text[-low:])


def format_integer(value: int) -> str:
    """Like `str`, but free of Python's limit on digits."""
    return str(value) if value.bit_length() <= 2000 else str(Decimal(value))


def fits_float(value: int) -> bool:
    """Whether float64 holds `value` exactly."""
    return value.bit_length() <= 1023 and int(float(value)) == value
