"""The names of columns: how a header of several rows gives them, and what they tell.

Under such a header, a name is the text of a tuple with a part for each row, as in `('mass', 'kg')`.
That is how pandas names the columns of a MultiIndex in Parquet, so files and frames are paired with
each other.
"""

import re
from collections.abc import Iterable, Sequence

_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")
_LONGEST_PARSED = 4096

THING = (
    "(?:account|case|client|customer|employee|household|invoice|item|member|order|participant"
    "|patient|person|product|record|respondent|row|sample|serial|student|subject|user)"
)
_KEY_NAME = re.compile(
    rf"(?:.* )?(?:id|identifier|uuid|guid|mrn|ssn)(?: \d+)?|id .*|idx"
    rf"|{THING} ?(?:id|no|nr|num|number|key|code|index|#)"
)
_PERSON_NAME = re.compile(
    "(?:patient|subject|person|participant|respondent|customer|employee|student|user)"
    "(?: ?(?:id|no|nr|num|number|key|code|#))?|mrn|ssn"
)
_NUMBERING = re.compile(rf"{THING}|key|index|row|#|nr")
_WORD_BREAK = re.compile(r"[^\w#]+|_+|(?<=[a-z])(?=[A-Z])")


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

    It means the columns that have exactly that name, or else that short name. If there are none, it
    means those that have it as one part of their name, or as all the parts with blanks between.
    """
    places = [place for place, name in enumerate(names) if name == wanted]
    if places or not wanted:
        return places
    if wanted in (short := short_names(names)):
        return [short.index(wanted)]
    return [
        place
        for place, name in enumerate(names)
        if wanted in parts_of(name) or wanted == spoken(name)
    ]


def short_names(names: Sequence[str]) -> list[str]:
    """The first row of the header that tells all the columns apart; without one, `names`.

    Releases up to 0.2.0 know the columns of text files and sheets by that row alone.
    """
    return next(iter(telling_rows(names)), list(names))


def telling_rows(names: Sequence[str]) -> list[list[str]]:
    """Those rows of a header of several rows that tell all its columns apart."""
    if not names or len(parts_of(names[0])) == 1:
        return []
    parts = [parts_of(name) for name in names]
    if len(set(map(len, parts))) > 1:
        return []
    rows = zip(*parts, strict=True)
    return [list(row) for row in rows if all(row) and len(set(row)) == len(row)]


def words(name: str) -> str:
    """Both patientID and Patient_id give "patient id"."""
    return " ".join(_WORD_BREAK.sub(" ", name[:200]).lower().split())


def names_a_key(name: str) -> bool:
    """Whether a column of this name says whom a row is about, as patient_id does."""
    return any(_KEY_NAME.fullmatch(words(part)) for part in parts_of(name))


def names_a_person(name: str) -> bool:
    """Whether a column of this name is a key even where its values repeat, as over visits."""
    return any(_PERSON_NAME.fullmatch(words(part)) for part in parts_of(name))


def may_identify(name: str) -> bool:
    """Whether a column of this name is a key if none of its values repeats."""
    return names_a_key(name) or _NUMBERING.fullmatch(words(spoken(name))) is not None
