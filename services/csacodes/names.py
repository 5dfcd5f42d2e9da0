"""The names of columns that have a header of several rows, and the short forms that find them.

Such a name is the text of a tuple with a part for each row, as in `('mass', 'kg')`. That is how
pandas names the columns of a MultiIndex in Parquet, so files and frames are paired with each other.
"""

import re
from collections.abc import Iterable, Sequence

_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")
_LONGEST_PARSED = 4096


def full_name(parts: Iterable[str]) -> str:
    """The name made of a column's cells in the header, from the top row down."""
    parts = tuple(parts)
    return parts[0] if len(parts) == 1 else repr(parts)


def parts_of(name: str) -> tuple[str, ...]:
    """The inverse of `full_name`."""
    if not name.startswith(("('", '("')) or len(name) > _LONGEST_PARSED:
        return (name,)
    escaped = [single or double for single, double in _QUOTED.findall(name)]
    # Doubling a backslash that starts no escape of `repr` keeps the codec from warning about it.
    escaped = [re.sub(r"\\([\\'tnrxuU]?)", _as_escape, part) for part in escaped]
    try:
        parts = tuple(
            part.encode("latin-1", "backslashreplace").decode("unicode_escape") for part in escaped
        )
    except UnicodeError:
        return (name,)
    return parts if len(parts) > 1 and repr(parts) == name else (name,)


def _as_escape(found: re.Match[str]) -> str:
    return found[0] if found[1] else r"\\"


def spoken(name: str) -> str:
    """The parts with blanks between them, as in `mass kg`."""
    return " ".join(filter(None, parts_of(name)))


def places_of(wanted: str, names: Sequence[str]) -> list[int]:
    """Where in `names` the columns are that `wanted` may mean.

    It means the columns that have exactly that name. If there are none, it means those that have
    it as one part of their name, or as all the parts with blanks between them.
    """
    places = [place for place, name in enumerate(names) if name == wanted]
    if places or not wanted:
        return places
    return [
        place
        for place, name in enumerate(names)
        if wanted in parts_of(name) or wanted == spoken(name)
    ]
