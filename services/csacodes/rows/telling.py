"""What the owner of a table tells a client of it. docs/tables.md states these rules."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from csacodes.columns import MAX_LEVELS, ColumnInfo, Kind
from csacodes.errors import InvalidInput
from csacodes.files.records import Column, Records, number_text
from csacodes.files.schema import KINDS, Field, Schema
from csacodes.names import places_of, words
from csacodes.numbers import AxisLabels

_MOST_LEVELS, _LONGEST_LEVEL, _MOST_WORDS_OF_A_RARE_LEVEL = 100, 60, 4
# So few rows cannot show whether their values repeat.
_FEW_ROWS = 20
# Enough for ages in years.
_FEW_WHOLE_NUMBERS = 128
_PERSONAL = re.compile(
    r"(?:(?:first|last|given|family|full|middle|patient|doctor|user) ?)?name|surname|initials"
    r"|(?:.* )?(?:notes?|comments?|remarks?|address|street|e ?mail|phone|telephone|free ?text)"
)
_TOO_FEW = "it has too few rows to show that its values repeat"


@dataclass(frozen=True)
class TableInfo:
    """What an owner tells of its table.

    Attributes:
        version: It changes when the file or its schema does, and tells nothing of either.
        takes_steps: If not, the owner sums only plain columns, as for lazy arrays.
        key: The key that was asked for, if the table has it.
        key_labels: That key's digests.
        rows: Told only with a key.
        needs_approval: Whether the owner runs steps only as part of a study that it has approved.
        also_plain: Whether a pooling rule then also allows sums of plain columns.
    """

    columns: tuple[ColumnInfo, ...]
    version: bytes = b""
    takes_steps: bool = True
    key: str = ""
    key_labels: AxisLabels | None = None
    rows: int = 0
    needs_approval: bool = False
    also_plain: bool = False


def _why_no_category(column: Column) -> str:
    """Why text that nobody has declared may be free text, which stays with its owner."""
    assert column.counts is not None
    levels, filled = column.counts, sum(column.counts.values())
    rare = [level for level, count in levels.items() if count < 2]
    if _PERSONAL.fullmatch(words(column.name)):
        return "of its name"
    if len(levels) > _MOST_LEVELS:
        return f"it has more than {_MOST_LEVELS} distinct values"
    if any(len(level) > _LONGEST_LEVEL or "\n" in level for level in levels) or any(
        len(level.split()) > _MOST_WORDS_OF_A_RARE_LEVEL for level in rare
    ):
        return "some of its values are long"
    if filled < 2 * len(levels) or len(rare) > max(3, len(levels) // 4):
        return _TOO_FEW if filled < _FEW_ROWS else "too many of its values occur only once"
    return ""


def _message(error: InvalidInput | None, private: bool) -> str:
    if error is None:
        return ""
    return str(getattr(error, "redacted", error) if private else error)


def tell(column: Column, private: bool, wants_values: bool = False) -> ColumnInfo:
    """With `private`, the client is another party. `wants_values` asks for distinct numbers."""
    kind, levels, remark, fault = column.kind, None, column.remark, column.fault
    if kind is Kind.CATEGORY:
        assert column.counts is not None
        declared = column.declared and (column.ordered or not column.from_dtype)
        why_not = "" if declared else _why_no_category(column)
        if why_not and why_not != _TOO_FEW and (private or column.clash):
            kind, remark = Kind.TEXT, why_not
        elif why_not and private:
            remark, fault = why_not, fault or column.clash
        else:
            levels = tuple(column.counts if column.declared else sorted(column.counts))
            fault = fault or column.clash
    elif column.number_levels is not None:
        levels = tuple(map(number_text, column.number_levels))
    elif wants_values and kind in (Kind.NUMBER, Kind.INTEGER) and not fault:
        few = _FEW_WHOLE_NUMBERS if column.whole else _FEW_ROWS
        repeating = max((len(column.values) - column.gaps) // 2, few)
        values = column.distinct(min(repeating, MAX_LEVELS) if private else MAX_LEVELS)
        levels = None if values is None else tuple(map(number_text, values))
    return ColumnInfo(
        name=column.name,
        kind=kind,
        levels=None if fault else levels,
        declared=column.declared and levels is not None,
        ordered=column.ordered,
        nullable=column.nullable,
        fault=_message(fault, private),
        remark=remark,
    )


def _declared(field: Field, is_key: bool, wants_values: bool) -> ColumnInfo | None:
    kind, levels = KINDS.get(field.type), None
    if field.categories is not None:
        if field.labelled or kind not in (Kind.NUMBER, Kind.INTEGER):
            kind, levels = Kind.CATEGORY, tuple(field.categories.values())
        else:
            levels = tuple(number_text(float(each)) for each in field.categories)
        return ColumnInfo(field.name, kind, levels, declared=True, ordered=field.ordered)
    low, high = field.bounds.get("minimum"), field.bounds.get("maximum")
    bounded = isinstance(low, float) and isinstance(high, float) and high - low < MAX_LEVELS
    if wants_values and kind is Kind.INTEGER and bounded and not is_key:
        levels = tuple(
            map(str, range(math.ceil(float(low or 0)), math.floor(float(high or 0)) + 1))
        )
    kind = Kind.KEY if is_key else kind
    remark = "its schema lists no categories" if kind is Kind.TEXT else ""
    return ColumnInfo(field.name, kind, levels, remark=remark) if kind else None


def declared_columns(schema: Schema, values_of: Collection[str] = ()) -> tuple[ColumnInfo, ...]:
    """What a schema alone tells: the fields that have a type or categories."""
    fields = schema.fields.items()
    found = (_declared(field, name in schema.key, name in values_of) for name, field in fields)
    return tuple(filter(None, found))


def key_of(records: Records, name: str) -> str:
    """The full name of a column that has a value of its own in every row."""
    names = list(records.columns)
    if len(places := places_of(name, names)) != 1:
        raise InvalidInput(
            f"the table must have one column {name!r:.80}, by which to pair its rows"
        )
    column = records.columns[names[places[0]]]
    if column.fault:
        raise column.fault.with_traceback(None)
    if column.gaps:
        raise InvalidInput(f"the key {name!r:.80} has gaps; its owner must give every row a key")
    if records.rows and not AxisLabels(records.labels(column.name)).set_digest:
        raise InvalidInput(
            f"the key {name!r:.80} repeats, so the rows cannot be paired by it; its owner must "
            "keep one row for each"
        )
    return column.name


def table_info(
    records: Records, private: bool, version: bytes, key: str, values_of: Collection[str]
) -> TableInfo:
    key = key and key_of(records, key)
    columns = tuple(
        ColumnInfo(name, Kind.KEY) if name == key else tell(column, private, name in values_of)
        for name, column in records.columns.items()
    )
    if not key:
        return TableInfo(columns, version)
    labels = AxisLabels(records.labels(key))
    hidden = AxisLabels.hidden(labels.order_digest, labels.set_digest)
    return TableInfo(columns, version, key=key, key_labels=hidden, rows=records.rows)
