"""One column of a study's table, kept on disk as floats, in which NaN is a gap."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csacodes.columns import Kind
from csacodes.errors import InvalidInput
from csacodes.spool import LongList, Spool

Floats = NDArray[np.float64]
_BLOCK_ROWS = 1 << 16


class Values:
    """Floats that are written in order. All the columns of a table share one spool."""

    def __init__(self, spool: Spool) -> None:
        self._spool, self._starts, self._offsets = spool, array("q", [0]), array("q")

    def __len__(self) -> int:
        return self._starts[-1]

    def write(self, values: Floats) -> None:
        if len(values):
            self._offsets.append(self._spool.size)
            self._starts.append(len(self) + len(values))
            self._spool.write(values)

    def read(self, start: int, stop: int) -> Floats:
        parts, stop = [], min(stop, len(self))
        while start < stop:
            number = bisect_right(self._starts, start) - 1
            end = min(stop, self._starts[number + 1])
            offset = self._offsets[number] + 8 * (start - self._starts[number])
            parts.append(self._spool.read(offset, offset + 8 * (end - start)))
            start = end
        return np.frombuffer(b"".join(parts), np.float64)

    def blocks(self) -> Iterator[tuple[int, Floats]]:
        for start in range(0, len(self), _BLOCK_ROWS):
            yield start, self.read(start, start + _BLOCK_ROWS)


@dataclass
class Column:
    """A column as its owner has it. What others are told of it is for `records` to decide.

    Attributes:
        values: For a category, the place of each row's level in `counts`; for text, only gaps.
        counts: How many rows each level has, in the order in which they came or were declared.
        texts: The cells of text and keys, without the blanks around them.
        clash: The error for two spellings of one level, which free text may well have.
        is_index: Whether it is a frame's index, which pandas leaves out of every summary.
        from_dtype: Whether only a file's dtype declares its levels. Programs give such a dtype
            to any text, names too.
        gap_spellings: Those that were met, for a draft of a schema.
        date_format: That in which dates were read, if it is not ISO 8601.
    """

    name: str
    kind: Kind
    values: Values
    gaps: int = 0
    counts: dict[str, int] | None = None
    declared: bool = False
    ordered: bool = False
    nullable: bool = False
    whole: bool = False
    texts: LongList[str] | None = None
    fault: InvalidInput | None = None
    clash: InvalidInput | None = None
    remark: str = ""
    is_index: bool = False
    from_dtype: bool = False
    gap_spellings: set[str] = field(default_factory=set)
    date_format: str = ""
    #: Of its values, once someone has needed it.
    digest: str = ""
    #: For numbers, the levels that a schema or a dtype declares.
    number_levels: Sequence[float] | None = None

    def distinct(self, most: int) -> list[float] | None:
        """The numbers that occur, in rising order; None if there are more than `most`."""
        found: Any = np.empty(0)
        for _, block in self.values.blocks():
            found = np.union1d(found, block[~np.isnan(block)])
            if len(found) > most:
                return None
        return list((found + 0.0).tolist())

    def labels(self) -> Iterator[str]:
        """Each row's value as text, by which it is paired with another owner's."""
        if self.texts is not None:
            yield from self.texts
            return
        levels = list(self.counts or ())
        for _, block in self.values.blocks():
            for value in block.tolist():
                if value != value:
                    yield ""
                else:
                    yield levels[int(value)] if levels else number_text(value)


def number_text(value: float) -> str:
    """Text that reads back as `value`, with no point if it is whole."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
