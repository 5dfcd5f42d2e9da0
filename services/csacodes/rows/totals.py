"""One pass over an owner's table, in bounded memory: its exact sums, or the columns to share."""

import functools
import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from csacodes.columns import UNTOLD, Kind
from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.field import Array, checkpoint
from csacodes.files.records import Records
from csacodes.jobs import Operand
from csacodes.jobs.exact import ExactOperand
from csacodes.jobs.moments import ONES, moments
from csacodes.numbers import AxisLabels, Profile, Scaling, measure, taken
from csacodes.rows.evaluation import Evaluation, Flags, Floats
from csacodes.rows.formulas import text_of
from csacodes.rows.steps import READING, RowStep, Verb
from csacodes.rows.telling import key_of, tell
from csacodes.rows.work import RowWork, Sums
from csacodes.spool import Spool

_BLOCK_ENTRIES, _MOST_ROWS, _FEWEST_ROWS = 1 << 22, 1 << 15, 256
# Every product of two floats is a multiple of 2**-_FINEST.
_FINEST = 2200
# All sums are described as multiples of 2^-256 below 2^128, unless they do not fit. So their scale
# says nothing of which rows were used.
_USUAL_LOW, _USUAL_TOP, _WIDER_BY = -256, 128, 256
#: The sums of an approved study always have that scale. So `approve` demands that they keep below
#: the first figure, and that each column's largest entry is not below the second. A sum of an
#: iteration that reaches the third may have been cut off.
LARGEST_SUM, SMALLEST_COLUMN, CLIPPED_SUM = 2**120, 2**-48, 2 ** (_USUAL_TOP - 1)


def reader(records: Records, each: RowStep, private: bool) -> Callable[[int, int], Floats]:
    """How a step reads a range of rows. This is where text and keys are kept in."""
    name, column = each.column, records.named(each.column)
    if column is None:
        raise InvalidInput(f"the table has no column {name!r:.80}; call client.table again")
    told, read = tell(column, private), column.values.read
    if error := column.fault or (column.clash if told.fault else None):
        raise error.with_traceback(None)
    if each.verb is Verb.GAP:
        return lambda start, stop: np.isnan(read(start, stop)).astype(np.float64)
    if told.kind in UNTOLD:
        raise PermissionDenied(
            f"{name!r:.80} is free text or a key, of which only the gaps can be counted"
        )
    if told.kind is Kind.EMPTY or (each.verb is Verb.COLUMN and told.kind is not Kind.CATEGORY):
        return read
    if each.verb is Verb.COLUMN or column.counts is None:
        raise InvalidInput(f"{name!r:.80} is of another kind than this step reads")
    places = {level: float(place) for place, level in enumerate(each.levels)}
    if any(count and level not in places for level, count in column.counts.items()):
        raise InvalidInput(
            f"{name!r:.80} has a level that no other owner has told of, and too few rows for this "
            "owner to tell it; its owner can list the categories in the table's schema"
        )
    codes = np.array([*(places.get(level, np.nan) for level in column.counts), np.nan])
    return lambda start, stop: codes[np.nan_to_num(read(start, stop), nan=-1).astype(np.intp)]


def values_digest(records: Records, name: str) -> str:
    """A digest of all that steps can read of a column; empty if they cannot."""
    column = records.named(name)
    if column is None or column.fault:
        return ""
    if not column.digest:
        digest = hashlib.sha256(repr(list(column.counts or ())).encode())
        for _, block in column.values.blocks():
            digest.update(block.data)
        column.digest = digest.hexdigest()
    return column.digest


def _blocks(records: Records, work: RowWork, private: bool) -> Iterator[Evaluation]:
    steps = work.steps
    readers = {each: reader(records, each, private) for each in steps if each.verb in READING}
    size = min(max(_BLOCK_ENTRIES // max(len(steps), 1), _FEWEST_ROWS), _MOST_ROWS)

    def read(start: int, stop: int, each: RowStep) -> Floats:
        return readers[each](start, stop)

    for start in range(0, records.rows, size):
        checkpoint()
        stop = min(start + size, records.rows)
        yield Evaluation(steps, functools.partial(read, start, stop), stop - start)


def work_bytes(work: RowWork) -> int:
    """About the memory that a pass takes."""
    widest = max((len(each.columns) for each in work.sums), default=0)
    sums = sum(each.count for each in work.sums)
    entries = min(len(work.steps) * _MOST_ROWS, max(_BLOCK_ENTRIES, len(work.steps) * _FEWEST_ROWS))
    return 24 * entries + 1200 * (sums + widest**2)


def _exact_sums(columns: Floats, pairs: Array) -> Array:
    """For each pair of these rows of `columns`, the sum of their products, times 2**_FINEST."""
    # Columns of one size have the fewest digits. Making the small ones larger loses no bit.
    tops = np.frexp(np.maximum(columns.max(axis=1), -columns.min(axis=1)))[1]
    lifts = tops.max() - tops
    table = np.ldexp(columns, lifts[:, None]).T
    found = moments(Operand(table, measure(table, Scaling(), "the rows")), pairs)
    lifted = np.append(lifts, 0)[pairs].sum(axis=1).astype(object)
    whole: Array = (found.array[0] << (int(found.profile.exponents) + _FINEST)) >> lifted
    return whole


def used_rows(
    block: Evaluation, sums: Sums, columns: Sequence[RowStep], lenient: bool = False
) -> Flags:
    """The rows that count. One that an infinite value went into is an error, unless `lenient`."""
    used = np.ones(block.rows, bool)
    if sums.mask:
        block.check_finite(sums.mask, None)
        used = block.values[sums.mask].floats == 1
    steps = [*(each for each, _ in sums.groups), *columns]
    for each in steps:
        if (gaps := block.gaps(each)) is not None:
            used &= ~gaps
    for each in steps:
        if lenient and (spoiled := block.values[each].spoiled) is not None:
            used &= spoiled == 0
        block.check_finite(each, used)
    return used


def cells_of(block: Evaluation, sums: Sums, rows: Any) -> Array:
    """The group of each of these rows."""
    cells: Array = np.zeros(block.rows, np.intp)[rows]
    for each, size in sums.groups:
        places = block.values[each].floats[rows]
        if ((places < 0) | (places >= size) | (places != np.floor(places))).any():
            raise InvalidInput(f"{text_of(each)} is not the place of a group in every row")
        cells = cells * size + places.astype(np.intp)
    return cells


class _Together:
    """Sums that run over the same rows of a block, and so are worked out at once."""

    def __init__(self, members: Sequence[Sums]) -> None:
        self.columns = list(dict.fromkeys(one for each in members for one in each.columns))
        places = {one: place for place, one in enumerate(self.columns)}
        pairs = [
            np.array([*(places[one] for one in each.columns), ONES])[np.array(each.pairs)]
            for each in members
        ]
        self.pairs, picks = np.unique(np.sort(np.concatenate(pairs)), axis=0, return_inverse=True)
        self.picks = np.split(picks.ravel(), np.cumsum([len(each) for each in pairs])[:-1])
        self._first = members[0]

    def by_group(self, block: Evaluation, lenient: bool) -> Iterator[tuple[int, Array]]:
        """Each group that has rows in the block, with its sums."""
        used = used_rows(block, self._first, self.columns, lenient)
        rows: Any = slice(None) if used.all() else np.flatnonzero(used)
        cells = cells_of(block, self._first, rows)
        if self._first.groups:
            rows = np.flatnonzero(used)[np.argsort(cells, kind="stable")]
        counts, start = np.bincount(cells), 0
        only_counts = (self.pairs == ONES).all()
        if not only_counts:
            columns = np.array([block.values[each].floats[rows] for each in self.columns])
        for cell in np.flatnonzero(counts).tolist():
            count = int(counts[cell])
            if only_counts:
                yield cell, np.array([count << _FINEST], object)
            else:
                yield cell, _exact_sums(columns[:, start : start + count], self.pairs)
            start += count


def _at_the_usual_scale(whole: Array) -> ExactOperand:
    """Sums that count 2**-_FINEST, as a batch of one."""
    bits = functools.reduce(int.__or__, map(abs, whole.tolist()))
    low, top = _USUAL_LOW, _USUAL_TOP
    if bits:
        lowest, highest = (bits & -bits).bit_length() - 1 - _FINEST, bits.bit_length() - _FINEST
        low -= _WIDER_BY * max(math.ceil((low - lowest) / _WIDER_BY), 0)
        top += _WIDER_BY * max(math.ceil((highest - top) / _WIDER_BY), 0)
    low = max(low, -_FINEST)
    profile = Profile("float64", top - low, np.array(low, np.int32))
    return ExactOperand((whole >> (low + _FINEST))[None], profile)


def totals(records: Records, work: RowWork, private: bool, approved: bool = False) -> ExactOperand:
    """All the sums of `work` in turn; each by group, and within a group by pair.

    Work that is `approved` has the usual scale and no error, whatever coefficients it is given.
    """
    found = [np.zeros((each.cells, len(each.pairs)), object) for each in work.sums]
    together = functools.lru_cache(64)(lambda places: _Together([work.sums[p] for p in places]))
    for block in _blocks(records, work, private):
        alike = defaultdict(list)
        for place, each in enumerate(work.sums):
            doubtful = frozenset(
                one
                for one in each.columns
                if block.gaps(one) is not None or block.values[one].spoiled is not None
            )
            alike[each.mask, each.groups, doubtful].append(place)
        for places in alike.values():
            members = together(tuple(places))
            for cell, sums in members.by_group(block, lenient=approved):
                for place, picks in zip(places, members.picks, strict=True):
                    found[place][cell] += sums[picks]
    whole = np.concatenate([each.ravel() for each in found])
    if approved:
        limit, shift = (1 << (_USUAL_TOP - _USUAL_LOW)) - 1, _USUAL_LOW + _FINEST
        whole = np.minimum(np.maximum(whole >> shift, np.array(-limit)), np.array(limit)) << shift
    return _at_the_usual_scale(whole)


def shared_columns(records: Records, work: RowWork, private: bool) -> Array:
    """The columns that an owner puts beside those of others. A long matrix is on disk."""
    if not records.rows:
        raise InvalidInput("the table has no rows to put beside another's")
    spool = Spool("the columns to share")
    for block in _blocks(records, work, private):
        for each in work.shared:
            block.check_finite(each, None)
            if block.gaps(each) is not None:
                raise InvalidInput(
                    f"{text_of(each)} has gaps, and side by side no owner can leave a row out "
                    "without telling the others which; fill them with fillna, or do without it"
                )
        spool.write(np.column_stack([block.values[each].floats for each in work.shared]))
    matrix = spool.array(np.float64).reshape(records.rows, -1)
    if not work.sorted_by:
        return matrix
    labels = AxisLabels(records.labels(key_of(records, work.sorted_by)))
    return taken(matrix, labels.positions(None), 0)
