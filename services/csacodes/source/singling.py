"""The warning to an owner whose pooling rule allows a column that singles out a few rows."""

import logging
import threading
from collections.abc import Sequence

import numpy as np

from csacodes.field import Array, checkpoint
from csacodes.files import Table
from csacodes.names import places_of
from csacodes.numbers import release_pages
from csacodes.source.rules import Rule

_FEW_ROWS = 5
_BLOCK_ENTRIES = 1 << 16
_MOST_REMEMBERED = 1000

log = logging.getLogger(__name__)
_looked_at: dict[object, None] = {}
_lock = threading.Lock()


def _unusual_counts(table: Array, columns: list[int]) -> dict[int, int]:
    """For each column that has only a few entries other than its commonest, how many."""
    usual = {}
    for column in columns:
        values, counts = np.unique(table[: 2 * _FEW_ROWS + 1, column], return_counts=True)
        usual[column] = values[counts.argmax()]
    found, step = dict.fromkeys(columns, 0), max(_BLOCK_ENTRIES // table.shape[1], 1)
    for start in range(0, len(table), step):
        if not found:
            break
        checkpoint()
        block = table[start : start + step]
        found = {c: n + int((block[:, c] != usual[c]).sum()) for c, n in found.items()}
        found = {column: count for column, count in found.items() if count < _FEW_ROWS}
        release_pages(table)
    return {column: count for column, count in found.items() if count}


def warn_of_singling(name: str, table: Table, rules: Sequence[Rule]) -> None:
    """Once for each version of a table. Only the owner's log hears of it."""
    key = name, table.version, table.array.shape, tuple(rules)
    with _lock:
        if key in _looked_at or table.array.ndim != 2 or not table.array.size:
            return
        _looked_at[key] = None
        if len(_looked_at) > _MOST_REMEMBERED:
            del _looked_at[next(iter(_looked_at))]
    names = table.columns or [str(place) for place in range(table.array.shape[1])]
    allowed = {
        place
        for rule in rules
        if rule.pool
        for each in rule.pool.columns or names
        for place in places_of(each, names)
    }
    for column, count in _unusual_counts(table.array, sorted(allowed - set(table.faults))).items():
        log.warning(
            "data set %r: the column %r singles out %d of its rows, whose other values a pooling "
            "rule then gives away; leave it out of the rule's `columns`, or use `approved`",
            name,
            names[column],
            count,
        )
