"""Which parts of a result are finished, in terms that hold under any plan."""

import math
from collections.abc import Iterable

from csacodes.field import checkpoint
from csacodes.jobs import Plan, Region


class Ranges:
    """A set of whole numbers, kept as rising ranges that do not touch."""

    def __init__(self, ranges: Iterable[range] = ()) -> None:
        self.ranges = list(ranges)

    def __len__(self) -> int:
        return sum(len(each) for each in self.ranges)

    def add(self, start: int, stop: int) -> None:
        later = []
        while self.ranges and self.ranges[-1].stop >= start:
            last = self.ranges.pop()
            if last.start > stop:
                later.append(last)
            else:
                start, stop = min(start, last.start), max(stop, last.stop)
        self.ranges += [range(start, stop), *reversed(later)]

    def covers(self, start: int, stop: int) -> bool:
        return start == stop or any(each.start <= start < stop <= each.stop for each in self.ranges)

    def common(self, other: "Ranges") -> "Ranges":
        overlaps = [
            range(max(ours.start, theirs.start), min(ours.stop, theirs.stop))
            for ours in self.ranges
            for theirs in other.ranges
        ]
        return Ranges(each for each in overlaps if each)


class FinishedWork:
    """For each tile, the items of the batch in which it is finished.

    A job that is not cut into tiles has just one.
    """

    def __init__(self) -> None:
        #: Items that were complete when the tiles last changed.
        self._complete = Ranges()
        self._by_tile: dict[tuple[range, ...], Ranges] = {}

    def __bool__(self) -> bool:
        return bool(self._complete or self._by_tile)

    def add(self, region: Region) -> None:
        items = self._by_tile.setdefault(region.tile, Ranges(self._complete.ranges))
        items.add(region.start, region.stop)

    def has(self, region: Region) -> bool:
        return self._by_tile.get(region.tile, self._complete).covers(region.start, region.stop)

    def keep_only_complete_items(self, plan: Plan) -> None:
        """Forget the tiles of `plan`, because the next plan cannot use them."""
        if len(self._by_tile) == math.prod(plan.tiles):
            self._complete, *others = self._by_tile.values()
            for items in others:
                self._complete = self._complete.common(items)
        self._by_tile = {}

    def rounds_of(self, plan: Plan) -> Ranges:
        """The rounds of `plan` that would add nothing."""
        rounds = Ranges()
        for round in range(plan.rounds):
            checkpoint()
            if self.has(plan.region(round)):
                rounds.add(round, round + 1)
        return rounds
