"""What an owner is asked to work out from its rows."""

import math
from dataclasses import dataclass, field

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.jobs.moments import MAX_MOMENTS, ONES
from csacodes.rows.steps import RowStep, in_order

MAX_STEPS = 20_000
#: Of all the steps together, with their inputs and levels.
MAX_NUMBERS = 1 << 18


@dataclass(frozen=True)
class Sums:
    """For each group of rows, exact sums of products of two columns.

    A row is left out if its mask is not 1, or if it has a gap in a group or in any of the columns.

    Attributes:
        pairs: Places in `columns`, or ONES. Two of those count the rows.
        groups: Steps that give a place from 0, each with how many places there are.
        title: What the client's reports call the columns, in place of their formulas.
    """

    columns: tuple[RowStep, ...]
    pairs: tuple[tuple[int, int], ...]
    mask: RowStep | None = None
    groups: tuple[tuple[RowStep, int], ...] = ()
    title: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        places = {place for pair in self.pairs for place in pair}
        if not places or min(places) < ONES or max(places) >= len(self.columns):
            raise InvalidInput("sums need pairs of the columns that they list")
        if any(size < 1 for _, size in self.groups):
            raise InvalidInput("a grouping has at least one group")

    @property
    def cells(self) -> int:
        """The number of groups."""
        return math.prod(size for _, size in self.groups)

    @property
    def count(self) -> int:
        return self.cells * len(self.pairs)

    @property
    def roots(self) -> list[RowStep]:
        mask = [self.mask] if self.mask else []
        return [*mask, *(each for each, _ in self.groups), *self.columns]


@dataclass(frozen=True, eq=False)
class RowWork:
    """Either `sums`, which are shared as one batch of one, or the columns `shared` themselves.

    Attributes:
        version: That of the table, as its owner told it. The owner refuses if it has changed.
        sorted_by: The key by whose text the shared rows are sorted first, if any.
    """

    version: bytes
    sums: tuple[Sums, ...] = ()
    shared: tuple[RowStep, ...] = ()
    sorted_by: str = ""

    def __post_init__(self) -> None:
        if bool(self.sums) == bool(self.shared):
            raise InvalidInput("work on rows has sums or shared columns")
        if sum(each.count for each in self.sums) > MAX_MOMENTS:
            raise LimitExceeded(
                f"one pass over a table gives at most {MAX_MOMENTS:,} sums; take fewer groups, "
                "columns or terms at once"
            )
        steps = self.steps
        numbers = sum(len(each.numbers) + len(each.inputs) + len(each.levels) for each in steps)
        if len(steps) > MAX_STEPS or numbers > MAX_NUMBERS:
            raise LimitExceeded(
                f"one pass over a table has at most {MAX_STEPS:,} row steps and {MAX_NUMBERS:,} "
                "numbers in them; compute fewer results or terms at once"
            )

    @property
    def steps(self) -> list[RowStep]:
        return in_order([*(root for each in self.sums for root in each.roots), *self.shared])
