"""Counts, sums, means and covariances by group, each rounded once from exact sums."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from csacodes.arrays.known import fitted, nearest, objects, signed_roots
from csacodes.arrays.refusals import NotOffered
from csacodes.columns import Kind
from csacodes.field import Array
from csacodes.jobs.moments import ONES
from csacodes.rows.steps import RowStep, Verb
from csacodes.rows.work import Sums
from csacodes.tables.extra import pandas
from csacodes.tables.result import Passes, Totals
from csacodes.tables.typed import Typed, as_number

_COUNT, _SUM, _SQUARES = (ONES, ONES), (ONES, 0), (0, 0)
_NEEDS = {
    "count": (_COUNT,),
    "sum": (_SUM,),
    "mean": (_COUNT, _SUM),
    "var": (_COUNT, _SUM, _SQUARES),
    "std": (_COUNT, _SUM, _SQUARES),
}
_OF_TIMES = {Kind.DATE: ("mean",), Kind.DURATION: ("sum", "mean", "std")}
_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True)
class Rows:
    """Which rows count, and the categories by which they are grouped."""

    mask: RowStep | None
    keys: tuple[Typed, ...] = ()

    def sums(self, columns: Sequence[RowStep], pairs: Sequence[tuple[int, int]]) -> Sums:
        groups = tuple((key.step, max(len(key.levels), 1)) for key in self.keys)
        return Sums(tuple(columns), tuple(pairs), self.mask, groups)


def statistic_named(name: Any) -> str:
    """The name of a statistic that is offered. It may be given as a function, such as np.mean."""
    name = getattr(name, "__name__", name) if name in (np.sum, np.mean, sum) else name
    if not isinstance(name, str) or name not in _NEEDS:
        raise NotOffered(
            f"{name!r:.60} is not offered, as only sums leave the owners; there are "
            f"{', '.join(_NEEDS)}. For a spread of values, count the rows in bands with .cut(edges)"
        )
    return name


def subject_of(value: Typed, statistic: str) -> Typed:
    """The value of which a statistic is taken. It raises if the kind has no such statistic."""
    if statistic == "count" or statistic in _OF_TIMES.get(value.kind, ()):
        return value
    return as_number(value, statistic)


def _quotients(above: Array, below: Array, root: bool = False) -> Array:
    """NaN where nothing is below."""
    known = (below > 0).astype(bool)
    below = np.where(known, below, objects(1))
    found = signed_roots(above, below, _FLOAT) if root else nearest((above,), below, _FLOAT)
    return np.where(known, found, np.nan)


def _figure(value: Typed, statistic: str, sums: dict[Any, Array], unit: int, ddof: int) -> Array:
    if statistic == "count":
        return (sums[_COUNT] // unit).astype(np.int64)
    total = sums[_SUM]
    if statistic == "sum":
        # A step rounds beyond 2^53, so such a sum must not look exact.
        exact = value.step.verb is Verb.COLUMN or max(map(abs, total)) < unit << 53
        if value.kind in (Kind.INTEGER, Kind.BOOLEAN) and exact and not (total % unit).any():
            return fitted(total // unit, np.dtype(np.int64))
        return nearest((total,), unit, _FLOAT)
    count = sums[_COUNT] // unit
    if statistic == "mean":
        return _quotients(total, count * unit)
    spread = count * sums[_SQUARES] * unit - total * total
    return _quotients(spread, count * (count - ddof) * unit**2, root=statistic == "std")


def _as_time(figures: Array, kind: Kind) -> Any:
    durations = pandas().to_timedelta(np.rint(figures), unit="us").as_unit("us")
    return (durations + pandas().Timestamp(0, unit="us") if kind is Kind.DATE else durations).array


def statistics(
    rows: Rows, wanted: Sequence[tuple[Typed, str]], ddof: int = 1
) -> Passes[list[Array]]:
    """For each value and statistic, the figure of each group."""
    pairs: dict[RowStep, dict[tuple[int, int], None]] = {}
    for value, statistic in wanted:
        pairs.setdefault(value.step, {}).update(dict.fromkeys(_NEEDS[statistic]))
    found = yield [rows.sums([each], list(own)) for each, own in pairs.items()]
    totals = dict(zip(pairs, found, strict=True))
    figures = []
    for value, statistic in wanted:
        own = totals[value.step]
        sums = dict(zip(pairs[value.step], own.whole.T, strict=True))
        figure = _figure(value, statistic, sums, own.unit, ddof)
        is_time = value.kind in _OF_TIMES and statistic != "count"
        figures.append(_as_time(figure, value.kind) if is_time else figure)
    return figures


def sizes(rows: Rows) -> Passes[Array]:
    [found] = yield [rows.sums([], [_COUNT])]
    return found.counts()


def _association(found: Totals, correlation: bool, ddof: int, min_periods: int) -> Array:
    unit = found.unit
    count, x, y, xy, *squares = found.whole.T
    count = np.where(count >= min_periods * unit, count // unit, objects(0))
    joint = count * xy * unit - x * y
    if not correlation:
        return _quotients(joint, count * (count - ddof) * unit**2)
    spreads = (count * squares[0] * unit - x * x) * (count * squares[1] * unit - y * y)
    return _quotients(joint * abs(joint), spreads * (count > 0), root=True)


def associations(
    rows: Rows,
    pairs: Sequence[tuple[Typed, Typed]],
    correlation: bool,
    ddof: int,
    min_periods: int | None,
) -> Passes[list[Array]]:
    """For each pair, its covariance or correlation in each group, over the rows that have both."""
    needs = [_COUNT, _SUM, (ONES, 1), (0, 1), *([_SQUARES, (1, 1)] if correlation else [])]
    found = yield [rows.sums([a.step, b.step], needs) for a, b in pairs]
    return [_association(each, correlation, ddof, min_periods or 1) for each in found]


def association_matrices(
    rows: Rows, values: Sequence[Typed], correlation: bool, ddof: int, min_periods: int | None
) -> Passes[Array]:
    """One matrix for each group."""
    places = list(combinations_with_replacement(range(len(values)), 2))
    pairs = [(values[i], values[j]) for i, j in places]
    found = yield from associations(rows, pairs, correlation, ddof, min_periods)
    matrices = np.full((len(found[0]), len(values), len(values)), math.nan)
    for (i, j), figures in zip(places, found, strict=True):
        matrices[:, i, j] = matrices[:, j, i] = figures
    return matrices
