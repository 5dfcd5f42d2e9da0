"""A first schema for a table, from what its cells show."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from csacodes.columns import MICROSECONDS_A_DAY, ColumnInfo, Kind
from csacodes.files._builder import USUAL_GAPS
from csacodes.files._write import write_text
from csacodes.files.records import Column, Records
from csacodes.spool import sorted_on_disk

__all__ = ["write_draft", "write_text"]

_TYPES = {
    Kind.INTEGER: "integer",
    Kind.BOOLEAN: "boolean",
    Kind.CATEGORY: "string",
    Kind.TEXT: "string",
    Kind.KEY: "string",
}


def _field(column: Column, told: ColumnInfo) -> dict[str, Any]:
    field: dict[str, Any] = {"name": column.name, "type": _TYPES.get(told.kind, "any")}
    if told.fault:  # With a type, it would have the whole file refused.
        field["type"] = "any"
    elif told.kind is Kind.NUMBER:
        field["type"] = "integer" if column.whole else "number"
    elif told.kind is Kind.DATE:
        timed = any((block % MICROSECONDS_A_DAY > 0).any() for _, block in column.values.blocks())
        field["type"] = "datetime" if timed else "date"
        field |= {"format": column.date_format} if column.date_format else {}
    elif told.kind is Kind.CATEGORY and column.counts:
        field["categories"] = list(told.levels or sorted(column.counts))
        field |= {"categoriesOrdered": True} if told.ordered else {}
    # What counts as a gap only among numbers must not make one of a level.
    if column.gap_spellings - USUAL_GAPS:
        field["missingValues"] = sorted(column.gap_spellings | {""})
    return field


def _is_unique(records: Records, name: str) -> bool:
    last = None
    for label in sorted_on_disk(records.labels(name), name):
        if not label or label == last:
            return False
        last = label
    return True


def write_draft(path: Path, records: Records, told: Mapping[str, ColumnInfo]) -> None:
    """`told` has each column as a source would describe it. One field stands on each line."""
    keys = [name for name in records.columns if told[name].kind is Kind.KEY]
    key = next((name for name in keys if not told[name].fault and _is_unique(records, name)), None)
    gaps = {spelling for each in records.columns.values() for spelling in each.gap_spellings}
    fields = [_field(column, told[name]) for name, column in records.columns.items()]
    lines = ",\n".join(f"    {_json(field)}" for field in fields)
    parts = [f'  "fields": [\n{lines}\n  ]']
    parts.append(f'  "missingValues": {_json(sorted(gaps & USUAL_GAPS | {""}))}')
    parts += [f'  "primaryKey": {_json([key])}'] * (key is not None)
    write_text(path, "{\n" + ",\n".join(parts) + "\n}\n")


def _json(value: object) -> str:
    """Letters stay readable, and control characters are escaped."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text)
