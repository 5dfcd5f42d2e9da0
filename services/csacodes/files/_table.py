"""What a reader returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from csacodes.files._messages import Reporter
from csacodes.spool import ListBuilder

_LABELS_IN_MEMORY = 10_000


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers in a file, and the names that the file gives them.

    Attributes:
        array: The numbers.
        columns: The header's name for each column of `array`, or None if there is no header.
        rows: The label of each row of `array`, or None if there are no row labels. It is a tuple
            unless it is long.
        version: The `file_version` of the bytes that were read. It is empty for a .npy file.
    """

    array: NDArray[Any]
    columns: tuple[str, ...] | None = None
    rows: Sequence[str] | None = None
    version: bytes = field(default=b"", repr=False)


def row_labels(labels: Iterable[str], report: Reporter) -> Sequence[str]:
    kept = ListBuilder[str](report.name).extend(labels).finish()
    return tuple(kept) if len(kept) <= _LABELS_IN_MEMORY else kept
