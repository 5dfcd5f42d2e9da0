"""What a reader returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.files._messages import Reporter
from csacodes.spool import ListBuilder

_LABELS_IN_MEMORY = 10_000


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers in a file, and the names that the file gives them.

    `read_table` returns one. A client takes one as an input, and pairs its names as it does those
    of a pandas frame. Making one checks nothing, so the names may fail to match the shape.

    Attributes:
        array: The numbers.
        columns: The header's name for each column of `array`, or None if there is no header.
        rows: The label of each row of `array`, or None if there are no row labels. Up to 10,000
            labels are a tuple, and more are a sequence that is read from disk.
        version: The `file_version` of the bytes that were read. It is empty for a `.npy` file.
        faults: After a `lenient` read, why each column that is no data was refused, by its place
            in `array`. Such a column holds zeros, and a job that uses it raises its error.
        name: What messages call it. `read_table` gives the file's path.
        label_name: The header's name for the column that `rows` are from, if it has one.

    Examples:
        >>> Table(np.array([[41, 2]]), columns=("age", "dose"))
        Table(array=array([[41,  2]]), columns=('age', 'dose'), rows=None)
    """

    array: NDArray[Any]
    columns: tuple[str, ...] | None = None
    rows: Sequence[str] | None = None
    version: bytes = field(default=b"", repr=False)
    faults: Mapping[int, InvalidInput] = field(default_factory=dict, repr=False)
    name: str = field(default="", repr=False)
    label_name: str | None = field(default=None, repr=False)


def row_labels(labels: Iterable[str], report: Reporter) -> Sequence[str]:
    """The value for `Table.rows`."""
    kept = ListBuilder[str](report.name).extend(labels).finish()
    return tuple(kept) if len(kept) <= _LABELS_IN_MEMORY else kept
