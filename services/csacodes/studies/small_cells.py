"""The search for sums that rest on a few rows, or that differ from another in a few.

A sum has one term for each row, which is 0 if the row is left out. To compare all pairs of
thousands of sums, the rows are dealt into buckets, and each sum gets a hash for each bucket. Two
sums differ in at least as many rows as hashes, so only the few near pairs are compared in full.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csacodes.field import Array
from csacodes.rows.evaluation import Evaluation, Floats
from csacodes.rows.steps import RowStep, in_order
from csacodes.rows.totals import cells_of, used_rows
from csacodes.rows.work import Sums

_LEAST_BUCKETS, _MOST_BUCKETS = 64, 4096


@dataclass(frozen=True, eq=False)
class Contents:
    """One version of a table, as far as a study reads it.

    Attributes:
        values: Those of the steps that read a column.
        keys: A hash of each row's primary key, if the table has one.
    """

    values: Mapping[RowStep, Floats]
    rows: int
    keys: Array | None = None


class Place(NamedTuple):
    """One sum among those of a `Released`."""

    sums: Sums
    cell: int
    pair: tuple[int, int]


def _mixed(bits: Array) -> Array:
    """A hash of 64-bit integers: the last steps of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def unusual_rows(terms: Floats, most: int) -> int:
    """How many terms are not the commonest; `most` if there are at least so many."""
    values, counts = np.unique(terms[: 2 * most + 1], return_counts=True)
    return min(int((terms != values[counts.argmax()]).sum()), most) if len(terms) else 0


class Released:
    """Some sums, with their terms in one version of a table."""

    def __init__(self, sums: Sequence[Sums], contents: Contents) -> None:
        self.sums, self.contents = list(dict.fromkeys(sums)), contents
        self.places = [
            Place(each, cell, pair)
            for each in self.sums
            for pair in each.pairs
            for cell in range(each.cells)
        ]
        self._evaluated = functools.lru_cache(2)(self._evaluate)

    def _evaluate(self, sums: Sums) -> tuple[Array, Array, list[Floats]]:
        """The rows that count, the group of each, and their columns, with ones last, at ONES."""
        contents = self.contents
        block = Evaluation(in_order(sums.roots), contents.values.__getitem__, contents.rows)
        rows = np.flatnonzero(used_rows(block, sums, sums.columns))
        columns = [block.values[each].floats[rows] for each in sums.columns]
        return rows, cells_of(block, sums, rows), [*columns, np.ones(len(rows))]

    def columns(self, sums: Sums) -> list[Floats]:
        """In the rows that count. It raises if a step is infinite there."""
        return self._evaluated(sums)[2]

    def _products(self, sums: Sums, pair: tuple[int, int]) -> Floats:
        columns = self.columns(sums)
        with np.errstate(all="ignore"):
            return columns[pair[0]] * columns[pair[1]] + 0.0  # No term is to be -0.

    def terms(self, place: Place) -> Floats:
        rows, cells, _ = self._evaluated(place.sums)
        terms = np.zeros(self.contents.rows)
        terms[rows] = np.where(cells == place.cell, self._products(place.sums, place.pair), 0)
        return terms

    def resting_on_few(self, least: int) -> Iterator[tuple[Place, int]]:
        """Each sum of which 1 to `least` − 1 terms are not 0, or are not the commonest."""
        for sums in self.sums:
            cells = self._evaluated(sums)[1]
            for pair in sums.pairs:
                filled = cells[self._products(sums, pair) != 0]
                for cell, count in enumerate(np.bincount(filled, minlength=sums.cells).tolist()):
                    place = Place(sums, cell, pair)
                    if count >= least and self.contents.rows - count < least:
                        count = unusual_rows(self.terms(place), least)
                    if 0 < count < least:
                        yield place, count

    def hashes(self, names: Array, buckets: int) -> Array:
        """A row for each of `places`. `names` tell the rows apart; 0 goes by the term alone."""
        found = []
        for sums in self.sums:
            rows, cells, _ = self._evaluated(sums)
            salts = _mixed(names[rows].astype(np.uint64))
            for pair in sums.pairs:
                terms = self._products(sums, pair)
                hashed = _mixed(_mixed(terms.view(np.uint64)) + salts) * (terms != 0)
                dealt = np.where(salts, salts, hashed) % np.uint64(buckets)
                table = np.zeros(sums.cells * buckets, np.uint64)
                np.add.at(table, cells * buckets + dealt.astype(np.intp), hashed)
                found.append(table.reshape(-1, buckets))
        return np.concatenate(found) if found else np.zeros((0, buckets), np.uint64)


def _identities(contents: Contents, steps: Sequence[RowStep], by_key: bool) -> list[Hashable]:
    if by_key:
        assert contents.keys is not None
        return list(contents.keys.tolist())
    hashed = np.zeros(contents.rows, np.uint64)
    for each in steps:
        values = np.nan_to_num(contents.values[each] + 0.0, nan=np.inf)
        hashed = _mixed(hashed + _mixed(values.view(np.uint64)))
    return list(hashed.tolist())


def _common_rows(ours: Contents, theirs: Contents) -> tuple[Array, Array]:
    """The places in both of the rows that they share, by their keys or else by their values."""
    if ours is theirs:
        return np.arange(ours.rows), np.arange(ours.rows)
    steps = [each for each in theirs.values if each in ours.values]
    by_key = ours.keys is not None and theirs.keys is not None
    by_key = by_key and bool(np.isin(np.asarray(ours.keys), np.asarray(theirs.keys)).any())
    waiting: dict[Hashable, list[int]] = defaultdict(list)
    for place, identity in reversed(list(enumerate(_identities(theirs, steps, by_key)))):
        waiting[identity].append(place)
    pairs = [
        (place, waiting[identity].pop())
        for place, identity in enumerate(_identities(ours, steps, by_key))
        if waiting.get(identity)
    ]
    left, right = np.array(pairs, np.intp).reshape(-1, 2).T
    return left, right


def _differing_rows(a: Floats, b: Floats, common: tuple[Array, Array]) -> int:
    """Among the rows that only one has, equal terms cancel, and an edited row counts once."""
    rest = [
        Counter(np.delete(terms, own).tolist()) for terms, own in zip((a, b), common, strict=True)
    ]
    for counts in rest:
        del counts[0.0]
    unshared = max((rest[0] - rest[1]).total(), (rest[1] - rest[0]).total())
    return int((a[common[0]] != b[common[1]]).sum()) + unshared


def differing_in_few(
    ours: Released, theirs: Released, least: int
) -> Iterator[tuple[Place, Place, int]]:
    """Each pair of a sum of ours and one of theirs that differ in 1 to `least` − 1 rows."""
    if least < 2:
        return
    common = _common_rows(ours.contents, theirs.contents)
    buckets = min(max(8 * least, _LEAST_BUCKETS), _MOST_BUCKETS)

    def distinct(released: Released, shared: Array) -> tuple[Array, Array]:
        names = np.zeros(released.contents.rows, np.int64)
        names[shared] = np.arange(1, len(shared) + 1)
        hashes, firsts = np.unique(released.hashes(names, buckets), axis=0, return_index=True)
        return hashes[np.argsort(firsts)], np.sort(firsts)

    own = distinct(ours, common[0])
    hashes, others = own if theirs is ours else distinct(theirs, common[1])
    # An edited row that nothing identifies changes two hashes.
    reach = least if len(common[0]) == ours.contents.rows == theirs.contents.rows else 2 * least
    for row, place in zip(*own, strict=True):
        apart = (hashes != row).sum(axis=1)
        near = others[(apart > 0) & (apart < reach)].tolist()
        terms = ours.terms(ours.places[place]) if near else np.empty(0)
        for other in near:
            count = _differing_rows(terms, theirs.terms(theirs.places[other]), common)
            if 0 < count < least:
                yield ours.places[place], theirs.places[other], count
