"""Dates in text, as microseconds since 1970."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

ISO = ""
_EPOCH = datetime(1970, 1, 1)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d.*)?")
_DAYS = ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y"]
_DAYS += ["%d %b %Y", "%d%b%Y"]
#: The formats that are tried where no schema gives one.
FORMATS = (ISO, *(day + time for day in _DAYS for time in ("", " %H:%M", " %H:%M:%S")))
_LIKE_A_DATE = re.compile(
    r"(?:\d\d?|\d{4})([-/.])(?:\d\d?|[A-Za-z]{3})\1(?:\d\d?|\d{4})(?:[ T].*)?"
    r"|\d\d? ?[A-Za-z]{3} ?\d{4}(?: .*)?"
)


def looks_like_a_date(text: str) -> bool:
    return _LIKE_A_DATE.fullmatch(text) is not None


def microseconds(text: str, format: str) -> float | None:
    """None if the text is no date in this format. A time with an offset is taken to UTC."""
    try:
        if format != ISO:
            moment = datetime.strptime(text, format)
        elif _ISO_DATE.fullmatch(text):
            moment = datetime.fromisoformat(text)
        else:
            return None
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError, re.error):
        return None
    if format in FORMATS and format != ISO and not re.search(r"\d{4}", text):
        return None  # strptime would take 01/02/03 for a day in the year 3.
    return float((moment - _EPOCH) // timedelta(microseconds=1))


def formats_of(texts: Iterable[str], candidates: Iterable[str] = FORMATS) -> list[str]:
    """Those of the candidates in which all the texts are dates."""
    left = list(candidates)
    for text in texts:
        left = [each for each in left if microseconds(text, each) is not None]
        if not left:
            break
    return left
