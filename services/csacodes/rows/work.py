"""What an owner is asked to work out from its rows."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.jobs.moments import MAX_MOMENTS, ONES
from csacodes.rows.steps import FROM_THE_CLIENT, RowStep, in_order

MAX_STEPS = 20_000
#: Of all the steps together, with their inputs and levels.
MAX_NUMBERS = 1 << 18
# Of the steps of each `Sums` apart, all added up.
_MOST_VISITS = 2_000_000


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

    def digest(self, with_coefficients: bool = False) -> str:
        """It is equal only for the same steps and sums, with whichever coefficients."""
        places = {each: place for place, each in enumerate(in_order(self.roots))}
        steps = [
            [each.verb, [places[one] for one in each.inputs], each.column, each.levels]
            + [list(map(float.hex, each.numbers))]
            * (with_coefficients or each.verb not in FROM_THE_CLIENT)
            for each in places
        ]
        roots, sizes = [places[each] for each in self.roots], [size for _, size in self.groups]
        text = json.dumps([steps, roots, bool(self.mask), sizes, self.pairs])
        return hashlib.sha256(text.encode()).hexdigest()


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
        if len(self.sums) * len(self.steps) > _MOST_VISITS and (
            any(
                total > _MOST_VISITS
                for total in accumulate(len(in_order(e.roots)) for e in self.sums)
            )
        ):
            raise LimitExceeded("too many sums rest on long steps; compute fewer results at once")
        steps = self.steps
        numbers = sum(len(each.numbers) + len(each.inputs) + len(each.levels) for each in steps)
        if len(steps) > MAX_STEPS or numbers > MAX_NUMBERS:
            raise LimitExceeded(
                f"one pass over a table has at most {MAX_STEPS:,} row steps and {MAX_NUMBERS:,} "
                "numbers in them; compute fewer results or terms at once"
            )

    @cached_property
    def steps(self) -> list[RowStep]:
        return in_order([*(root for each in self.sums for root in each.roots), *self.shared])

    def digest(self) -> str:
        """What all the owners of a pool say of their work, if each sums the same in each place."""
        digests = {each: each.digest(with_coefficients=True) for each in self.sums}
        return hashlib.sha256(" ".join(digests[each] for each in self.sums).encode()).hexdigest()
