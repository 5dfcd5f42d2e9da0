"""The values from outside on which a graph depends."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from csacodes.arrays.known import Exact, Rounded
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.numbers import Labels
from csacodes.ops import Shape
from csacodes.ops.graph import Vertex

_numbers = itertools.count()


class Pooling(Enum):
    """What the owners of a pool hold apart, if a policy allows only pooled statistics."""

    NONE = 0
    ROWS = 1
    COLUMNS = 2


@dataclass(frozen=True, eq=False)
class Data:
    """An input as the client knows it."""

    #: What a job takes for it; only the client's layer looks inside.
    input: Any
    #: As in "'patients' at host:port".
    title: str
    shape: Shape
    dtype: np.dtype[Any]
    labels: Labels
    #: Set if the client holds it.
    array: Array | None = None
    #: Of its shape and labels, unless the client holds it.
    fingerprint: bytes = b""
    #: Whether its source does any work on it that a client asks for.
    takes_work: bool = False
    pooling: Pooling = Pooling.NONE
    stored: bool = False
    in_field: bool = False
    #: Whether it is stored in groups along axis 0, which must then be the batch.
    grouped: bool = False
    #: Why some columns of a table that the client holds are no data.
    faults: Mapping[int, InvalidInput] = field(default_factory=dict)
    #: Whether the client read it from a file.
    from_file: bool = False
    #: Whether the type that it was given as takes `*` for a matrix product.
    matrix: bool = False

    @property
    def owner(self) -> object:
        """All the client's own arrays have one owner, but a file may be anyone's."""
        if self.array is None:
            return self.title
        return id(self.array) if self.from_file else None


class Held(Vertex):
    """An input."""

    def __init__(self, data: Data, sort_rows: bool = False) -> None:
        super().__init__(data.shape)
        self.data, self.sort_rows, self.number = data, sort_rows, next(_numbers)

    @property
    def works(self) -> bool:
        """Whether it is at a source that does some work alone."""
        return self.data.takes_work or self.data.pooling is not Pooling.NONE

    @cached_property
    def sorted(self) -> "Held":
        """The same table, with its rows in the order of their labels."""
        return Held(self.data, sort_rows=True)


class Empty(Vertex):
    """An array with no entries. No step ever takes one."""


class Inverse(Vertex):
    """One over a whole number that is no power of two."""

    def __init__(self, divisor: int) -> None:
        super().__init__(())
        self.divisor = divisor


class Whole(Vertex):
    """Integers that the client has worked out, and keeps as secret as any input."""

    def __init__(self, array: Array) -> None:
        super().__init__(array.shape)
        self.array = array


class Packed(Whole):
    """Many arrays of the client's, side by side."""


#: The parts in which the rows are held, in order; each has the tables that lie side by side there.
Pool: TypeAlias = tuple[tuple[Held, ...], ...]
#: A column is named by its table's number times this, plus its place in the table.
TABLE_STRIDE = 1 << 32


class Moments(Vertex):
    """Sums over all the rows of a pool, each of the product of two columns."""

    def __init__(self, pool: Pool, columns: Array) -> None:
        """`columns` has the shape (2, parts of the pool, *shape), and ONES for ones."""
        super().__init__(columns.shape[2:])
        self.pool, self.columns = pool, columns
        self.tables = [table for part in pool for table in part]
        #: Whether a policy has the client take the moments themselves, and do the rest alone.
        self.demanded = any(table.data.pooling is not Pooling.NONE for table in self.tables)


class OwnMoments(Vertex):
    """One table's part of some moments, as a batch of one."""

    def __init__(self, table: Held, pairs: Array) -> None:
        super().__init__((1, len(pairs)))
        self.table, self.pairs = table, pairs


#: A value that the client must learn, and what the report calls it.
Source: TypeAlias = tuple[Vertex, str]
Finisher: TypeAlias = Callable[[Sequence[Exact], list[str]], Exact | Rounded]


class Finished(Vertex):
    """What is no polynomial: the client learns the `sources` exactly, and does the rest."""

    def __init__(
        self, shape: Shape, name: str, sources: Sequence[Source], finish: Finisher
    ) -> None:
        """`finish` may add to a list of warnings."""
        super().__init__(shape)
        self.name, self.sources, self.finish = name, sources, finish


def plain_array(each: Vertex) -> Array | None:
    """The entries of a leaf that the client holds."""
    if isinstance(each, Whole):
        return each.array
    return each.data.array if isinstance(each, Held) else None


def inputs_of(root: Vertex) -> list[Held]:
    """The inputs on which `root` depends, in the order in which the client first met them."""
    found: set[Held] = set()
    seen, todo = set(root.leaves), list(root.leaves)
    while todo:
        leaf = todo.pop()
        if isinstance(leaf, Held):
            found.add(leaf)
        elif isinstance(leaf, Finished):
            more = {one for source, _ in leaf.sources for one in source.leaves} - seen
            seen |= more
            todo += more
    return sorted(found, key=lambda held: held.number)
