"""Summaries by group."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from csacodes.arrays.refusals import NoSuchAttribute, NotOffered
from csacodes.field import Array
from csacodes.rows.steps import Verb, constant, step
from csacodes.tables import figures
from csacodes.tables.extra import pandas
from csacodes.tables.figures import Rows, statistic_named, subject_of
from csacodes.tables.pool import listed
from csacodes.tables.result import LazyResult, Passes, together
from csacodes.tables.selection import Selection
from csacodes.tables.typed import Typed, as_number, isna

DESCRIBED = ("count", "mean", "std")


def _with_gaps_as_a_level(key: Typed) -> Typed:
    places = step(Verb.WHERE, isna(key).step, constant(len(key.levels)), key.step)
    return replace(key, step=places, levels=(*key.levels, math.nan))


def _index_of(key: Typed, name: Any) -> Any:
    levels = [level for level in key.levels if level == level]
    if not key.declared:
        return pandas().Index(list(key.levels), name=name, tupleize_cols=False)
    codes = [*range(len(levels)), -1][: len(key.levels)]
    categorical = pandas().Categorical.from_codes(codes, levels, ordered=key.ordered)
    return pandas().CategoricalIndex(categorical, name=name)


class GroupBy:
    """The rows of a `Table` in groups, as `Table.groupby` makes them.

    It has the summaries of a table, and `size`. As in pandas, `groups["age"]` picks one column, and
    `groups[["age", "bmi"]]` several. The client learns the size of every group.

    Examples:
        >>> t = client.table({"sex": ["F", "M", "F"], "age": [30, 40, 50]})
        >>> t.groupby("sex")["age"].mean().compute(secure=1).to_dict()
        {'F': 40.0, 'M': 40.0}
    """

    def __init__(
        self,
        selection: Selection,
        keys: Sequence[tuple[Any, Typed]],
        dropna: bool,
        observed: bool,
        single: bool = False,
    ) -> None:
        """`keys` are categories with their names. With `single`, results are those of a Series."""
        self._selection, self._keys, self._single = selection, keys, single
        self._dropna, self._observed = dropna, observed
        grouped = [key if dropna else _with_gaps_as_a_level(key) for _, key in keys]
        self._rows = Rows(selection.mask, tuple(grouped))
        self._whole = selection

    def __repr__(self) -> str:
        return f"<GroupBy {self._by}: {listed(self._selection.names)}>"

    @property
    def _by(self) -> str:
        return listed([str(key if name is None else name) for name, key in self._keys])

    def __getitem__(self, names: Any) -> "GroupBy":
        single = not isinstance(names, list)
        picked = self._whole.picked([names] if single else names)
        groups = GroupBy(picked, self._keys, self._dropna, self._observed, single)
        groups._whole = self._whole
        return groups

    def __getattr__(self, name: str) -> "GroupBy":
        if not name.startswith("_") and name in self._whole.names:
            return self[name]
        raise NoSuchAttribute(
            f"groups have no {name!r}; they have count, sum, mean, var, std, agg, describe, size, "
            "value_counts, cov and corr, since only sums leave the owners"
        )

    def _data(self) -> Selection:
        """The columns that are summarised: as in pandas, not the keys, unless they were picked."""
        if self._selection is not self._whole or self._single:
            return self._selection
        keys = [name for name, _ in self._keys]
        return self._selection.picked([name for name in self._selection.names if name not in keys])

    def _lazy(
        self, title: str, inner: Callable[[], Passes[Any]], finish: Callable[[Any, Any, Array], Any]
    ) -> LazyResult:
        """`finish` gets what `inner` found, and the index and the places of the groups to show."""

        def passes(warnings: list[str]) -> Passes[Any]:
            found, counts = yield from together([inner(), figures.sizes(self._rows)])
            keys = zip(self._rows.keys, self._keys, strict=True)
            levels = [_index_of(key, name) for key, (name, _) in keys]
            index = levels[0] if len(levels) == 1 else pandas().MultiIndex.from_product(levels)
            kept = np.flatnonzero(counts[: len(index)])
            if not self._observed:  # As in pandas, only a categorical has groups without rows.
                wanted = np.ones(len(index), bool)
                for place, key in enumerate(self._rows.keys):
                    values = index.get_level_values(place)
                    wanted &= values.isin(values[kept]) | (key.declared & ~values.isna())
                kept = np.flatnonzero(wanted)
            index = index[kept]
            return finish(found, index.remove_unused_levels() if len(levels) > 1 else index, kept)

        return LazyResult(self._selection.pool, f"{title}, by {self._by}", passes)

    def _table(
        self, wanted: Mapping[Any, tuple[str, str]], ddof: int = 1, series: bool = False
    ) -> LazyResult:
        """`wanted` has, for each label of the result, a column and a statistic."""
        if not wanted:
            raise NotOffered("there is no column to summarise; count the rows with size()")
        subjects = [(subject_of(self._whole.typed(n), s), s) for n, s in wanted.values()]

        def finish(found: list[Array], index: Any, kept: Array) -> Any:
            columns = {label: each[kept] for label, each in zip(wanted, found, strict=True)}
            frame = pandas().DataFrame(columns, index=index)
            return frame.iloc[:, 0] if series else frame

        names, statistics = (list(dict.fromkeys(e)) for e in zip(*wanted.values(), strict=True))
        title = f"{listed(statistics)} of {listed(names)}"
        return self._lazy(title, lambda: figures.statistics(self._rows, subjects, ddof), finish)

    def _one(self, statistic: str, numeric_only: bool = False, ddof: int = 1) -> LazyResult:
        names = self._data().fit_for(statistic, numeric_only)
        return self._table({name: (name, statistic) for name in names}, ddof, self._single)

    def count(self) -> LazyResult:
        """The number of values that are not missing."""
        return self._one("count")

    def sum(self, numeric_only: bool = False) -> LazyResult:
        """The sums, without the gaps."""
        return self._one("sum", numeric_only)

    def mean(self, numeric_only: bool = False) -> LazyResult:
        """The means, without the gaps."""
        return self._one("mean", numeric_only)

    def var(self, ddof: int = 1, numeric_only: bool = False) -> LazyResult:
        """The variances, whose divisor is the count less `ddof`."""
        return self._one("var", numeric_only, ddof)

    def std(self, ddof: int = 1, numeric_only: bool = False) -> LazyResult:
        """The standard deviations."""
        return self._one("std", numeric_only, ddof)

    def agg(self, func: Any = None, **named: Any) -> LazyResult:
        """Statistics by name: one, a list, a mapping from columns, or `label=(column, name)`."""
        data, full = self._data(), self._whole.full_name
        if func is None:
            if self._single:
                named = {label: (data.names[0], each) for label, each in named.items()}
            if not all(isinstance(each, tuple) and len(each) == 2 for each in named.values()):
                raise NotOffered('agg takes names of statistics, or label=("column", "mean")')
            return self._table({k: (full(n), statistic_named(s)) for k, (n, s) in named.items()})
        if not isinstance(func, Mapping | list | tuple):
            return self._one(statistic_named(func))
        if not isinstance(func, Mapping):
            asked = list(map(statistic_named, func))
            if self._single:
                return self._table({each: (data.names[0], each) for each in asked})
            func = dict.fromkeys(data.fit_for("count" if asked == ["count"] else "", False), asked)
        nested = any(isinstance(each, list | tuple) for each in func.values())
        wanted = {}
        for name, own in func.items():
            for each in map(statistic_named, own if isinstance(own, list | tuple) else [own]):
                wanted[(name, each) if nested else name] = full(name), each
        return self._table(wanted)

    aggregate = agg

    def describe(self) -> LazyResult:
        """The count, mean and standard deviation of each column of numbers."""
        names = self._data().names if self._single else self._data().described()
        pairs = [(name, each) for name in names for each in DESCRIBED]
        table = self._table({pair[1] if self._single else pair: pair for pair in pairs})
        return table._then(lambda frame: frame.apply(_floats_for_integers))

    def size(self) -> LazyResult:
        """The number of rows in each group."""
        name = self._selection.names[0] if self._single else None

        def finish(counts: Array, index: Any, kept: Array) -> Any:
            return pandas().Series(counts[kept], index, name=name)

        return self._lazy("size", lambda: figures.sizes(self._rows), finish)

    def value_counts(self, normalize: bool = False, dropna: bool = True) -> LazyResult:
        """How often each value occurs within each group, the commonest first."""
        data, within = self._data(), list(range(len(self._keys)))
        more = [(name, data.pool.as_category(data.typed(name))) for name in data.names]
        keys = zip(self._keys, self._rows.keys, strict=True)
        keys_and_more = [(name, key) for (name, _), key in keys]
        keys_and_more += [(n, key if dropna else _with_gaps_as_a_level(key)) for n, key in more]

        def finish(counts: Any) -> Any:
            groups = counts.groupby(level=within, dropna=False, sort=False, observed=True)
            order = np.lexsort((-counts.to_numpy(), groups.ngroup().to_numpy()))
            shown = counts / groups.transform("sum") if normalize else counts
            return shown.iloc[order].rename("proportion" if normalize else "count")

        return GroupBy(data, keys_and_more, True, True).size()._then(finish)

    def _matrices(self, correlation: bool, ddof: int, least: int | None, only: bool) -> LazyResult:
        data, title = self._data(), "corr" if correlation else "cov"
        names = data.fit_for(title, only)
        values = [as_number(data.typed(name), title) for name in names]

        def finish(matrices: Array, index: Any, kept: Array) -> Any:
            keys = index.repeat(len(names))
            levels = [*map(keys.get_level_values, range(keys.nlevels)), names * len(index)]
            rows = pandas().MultiIndex.from_arrays(levels)
            return pandas().DataFrame(matrices[kept].reshape(-1, len(names)), rows, names)

        def inner() -> Passes[Array]:
            return figures.association_matrices(self._rows, values, correlation, ddof, least)

        return self._lazy(f"{title} of {listed(names)}", inner, finish)

    def cov(
        self, min_periods: int | None = None, ddof: int = 1, numeric_only: bool = False
    ) -> LazyResult:
        """The covariances within each group."""
        return self._matrices(False, ddof, min_periods, numeric_only)

    def corr(self, *, min_periods: int = 1, numeric_only: bool = False) -> LazyResult:
        """Pearson's correlations within each group."""
        return self._matrices(True, 1, min_periods, numeric_only)


def _floats_for_integers(series: Any) -> Any:
    return series.astype(float) if series.dtype.kind == "i" else series


def value_counts(
    selection: Selection,
    keys: Sequence[tuple[Any, Typed]],
    normalize: bool,
    sort: bool,
    ascending: bool,
    dropna: bool,
) -> LazyResult:
    """Levels that tie keep their order, as no one knows which came first in the rows."""
    categories = [(name, selection.pool.as_category(value)) for name, value in keys]

    def finish(counts: Any) -> Any:
        if sort:
            counts = counts.sort_values(ascending=ascending, kind="stable")
        return (counts / counts.sum()).rename("proportion") if normalize else counts.rename("count")

    return GroupBy(selection, categories, dropna, observed=len(keys) > 1).size()._then(finish)
