"""The labels along an operand's axes, as a frame or a file's header gives them."""

import hashlib
import json
import weakref
from collections.abc import Iterable, Iterator, Sequence, Sized
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, TypeAlias, cast

from csacodes.errors import InvalidInput
from csacodes.spool import LongList, sorted_on_disk

_HASHED_AT_ONCE = 256
#: The order and set digests of labels that are on disk, as many jobs share one table.
_long_digests: weakref.WeakKeyDictionary[LongList[str], tuple[bytes, bytes]] = (
    weakref.WeakKeyDictionary()
)


def label_text(label: Any) -> str:
    """Labels are compared as text, so that a file's 1 is a frame's 1, and its 1.0."""
    if isinstance(label, tuple):
        return repr(tuple(map(label_text, label)))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label)


def _digest(names: Iterable[str]) -> bytes:
    """The SHA-256 of the names as a list in JSON."""
    hashed, rest, comma = hashlib.sha256(b"["), iter(names), ""
    while some := list(islice(rest, _HASHED_AT_ONCE)):
        hashed.update((comma + json.dumps(some)[1:-1]).encode())
        comma = ", "
    hashed.update(b"]")
    return hashed.digest()


@lru_cache(64)
def _digest_of_count(start: int, length: int) -> bytes:
    return _digest(map(str, range(start, start + length)))


def _digests_on_disk(names: LongList[str]) -> tuple[bytes, bytes]:
    repeated = False

    def in_sorted_order() -> Iterator[str]:
        nonlocal repeated
        last = None
        for name in sorted_on_disk(names, "a table's row labels"):
            repeated, last = repeated or name == last, name
            yield name

    if names not in _long_digests:
        set_digest = _digest(in_sorted_order())
        _long_digests[names] = _digest(names), (b"" if repeated else set_digest)
    return _long_digests[names]


class AxisLabels:
    """The labels of one axis. They become text only when needed, as a frame may have millions."""

    def __init__(self, labels: Iterable[Any] | None) -> None:
        self._labels = list(labels) if isinstance(labels, Iterator) else labels

    @classmethod
    def hidden(cls, order_digest: bytes, set_digest: bytes) -> "AxisLabels":
        """Labels that another party keeps. They can be compared, but not read."""
        labels = cls(None)
        labels.order_digest, labels.set_digest = order_digest, set_digest
        return labels

    @cached_property
    def names(self) -> list[str] | None:
        return None if self._labels is None else [label_text(label) for label in self._labels]

    @cached_property
    def order_digest(self) -> bytes:
        if isinstance(self._labels, LongList):
            return _digests_on_disk(self._labels)[0]
        return _digest(self.names or [])

    @cached_property
    def set_digest(self) -> bytes:
        """The order digest of the sorted labels. Empty if one repeats: no order is then right."""
        if isinstance(self._labels, LongList):
            return _digests_on_disk(self._labels)[1]
        names = self.names or []
        return _digest(sorted(names)) if len(set(names)) == len(names) else b""

    def same_order(self, other: "AxisLabels") -> bool:
        equals = getattr(self._labels, "equals", None)  # A pandas index has a quick way.
        return bool(equals and equals(other._labels)) or self.order_digest == other.order_digest

    def counts_rows(self, length: int) -> bool:
        """Whether these `length` labels are just the numbers from 0 or from 1, in order."""
        if self._labels is not None:
            if label_text(next(iter(self._labels), "")) not in ("0", "1"):
                return False
            if type(self._labels).__name__ == "RangeIndex":
                return cast(range, self._labels).step == 1
        return any(self.order_digest == _digest_of_count(start, length) for start in (1, 0))

    def positions(self, wanted: Sequence[str] | None) -> list[int]:
        """Where each of the `wanted` labels is; for None, each label in sorted order."""
        assert self.names is not None
        places = {name: place for place, name in enumerate(self.names)}
        if wanted is None:
            wanted = sorted(places)
        return [places[name] for name in wanted]


#: By axis, counted from the end: -1 has the columns of a table, and -2 its rows.
Labels: TypeAlias = dict[int, AxisLabels]


def table_labels(rows: Iterable[Any] | None, columns: Iterable[Any] | None) -> Labels:
    given = {-2: rows, -1: columns}
    return {axis: AxisLabels(labels) for axis, labels in given.items() if labels is not None}


def labels_of(value: Any, shape: tuple[int, ...], name: str) -> Labels:
    """The labels of a pandas object, of a Polars or Arrow table, or of a list of such."""
    if isinstance(value, list | tuple):
        return _common_labels(value, shape[1:], name) if len(shape) > 1 else {}
    if hasattr(value, "axes") and hasattr(value, "iloc"):
        return {axis - len(shape): AxisLabels(index) for axis, index in enumerate(value.axes)}
    columns = value.column_names if hasattr(value, "column_names") else getattr(value, "columns", 0)
    if isinstance(columns, Sized) and len(shape) == 2 and len(columns) == shape[1]:
        return table_labels(None, cast(Iterable[Any], columns))
    return {}


def _common_labels(items: Sequence[Any], shape: tuple[int, ...], name: str) -> Labels:
    common: Labels = {}
    for item in items:
        if len(shape) == 1 and type(item) in (list, tuple):
            continue
        for axis, labels in labels_of(item, shape, name).items():
            if not common.setdefault(axis, labels).same_order(labels):
                raise InvalidInput(
                    f"the items of {name} have different labels, or the same in another order; "
                    "join them in one frame, or pass them as plain arrays"
                )
    return common
