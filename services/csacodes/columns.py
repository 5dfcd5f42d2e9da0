"""What is known of a column of a study's table, by its owner and by the client alike."""

from dataclasses import dataclass
from enum import StrEnum

#: No category has more levels than this, even if a schema declares it.
MAX_LEVELS = 1000
#: Dates and durations are floats that count microseconds, and dates count them from 1970.
MICROSECONDS_A_DAY = 86_400_000_000


class Kind(StrEnum):
    """What a column holds. These words travel in messages."""

    NUMBER = "number"
    #: As in pandas, whole numbers with gaps are of the kind NUMBER.
    INTEGER = "integer"
    BOOLEAN = "boolean"
    CATEGORY = "category"
    DATE = "date"
    DURATION = "duration"
    TEXT = "text"
    #: It says whom a row is about.
    KEY = "key"
    #: Every cell is missing, so it fits any kind that another owner has.
    EMPTY = "empty"


NUMERIC = (Kind.NUMBER, Kind.INTEGER, Kind.BOOLEAN)
#: Of these, only the gaps can be counted.
UNTOLD = (Kind.TEXT, Kind.KEY)


@dataclass(frozen=True)
class ColumnInfo:
    """What an owner tells of a column.

    Attributes:
        levels: Those of a category, or None if the owner does not tell them. For numbers, their
            distinct values as text, if they are declared or were asked for.
        declared: Whether a schema or a dtype gave the levels, and so their order.
        ordered: Whether levels may be compared with `<`.
        nullable: Whether a comparison with a gap is a gap, as with pandas' nullable dtypes.
        fault: Why the column cannot be used. It quotes no cell of another owner's.
        remark: A warning for whoever uses it; for text, why it is no category.
    """

    name: str
    kind: Kind
    levels: tuple[str, ...] | None = None
    declared: bool = False
    ordered: bool = False
    nullable: bool = False
    fault: str = ""
    remark: str = ""


def folded(level: str) -> str:
    """It is equal for levels that differ only in case or spacing."""
    return "".join(level.casefold().split())
