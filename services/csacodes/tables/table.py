"""The lazy table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NoReturn

from csacodes.arrays.refusals import NoSuchAttribute, NotOffered
from csacodes.columns import Kind
from csacodes.errors import InvalidInput
from csacodes.rows.steps import ZERO, Verb, step
from csacodes.tables import figures, typed
from csacodes.tables.column import DTYPES, Column, rows_stay
from csacodes.tables.extra import pandas
from csacodes.tables.figures import Rows, statistic_named, subject_of
from csacodes.tables.grouping import DESCRIBED, GroupBy, value_counts
from csacodes.tables.pool import listed
from csacodes.tables.result import LazyResult, Passes, together
from csacodes.tables.selection import Selection
from csacodes.tables.typed import Typed
from csacodes.transport.status import printable


def _as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list | pandas().Index) else [names]


class Table:
    """A lazy table: the rows of several owners, who never show them.

    `Client.table` makes one. As in pandas, `t["age"]` is a column, `t[["age", "bmi"]]` has some
    columns, `t[t["age"] >= 18]` has some rows, and `t["adult"] = ...` adds a column. None of that
    moves data. Each summary is a `LazyResult`, whose `compute` returns what pandas would on the
    pooled table. `ols` and `glm` fit models to it.

    Examples:
        >>> t = client.table({"age": [17, 40, 60], "bmi": [20.0, 25.0, None]})
        >>> t[t["age"] >= 18].mean().compute(secure=1).to_dict()
        {'age': 50.0, 'bmi': 25.0}
    """

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def __repr__(self) -> str:
        own, pool = self._selection, self._selection.pool
        owners = listed([owner.title for owner in pool.owners])
        lines = [f"Table of {owners}" + (f", side by side on {pool.key!r}" * pool.side_by_side)]
        if mask := own.mask:
            lines.append(f"rows where {Typed(mask, Kind.BOOLEAN)}")
        names = [printable(name, 40) for name in own.names]
        width = max(map(len, names), default=0)
        for name, shown in zip(own.names, names, strict=True):
            try:
                value = own.typed(name)
                levels = listed(list(map(str, value.levels)))
                kind = f"{value.kind}: {levels}" if levels else str(value.kind)
            except InvalidInput as error:
                kind = f"cannot be used: {printable(str(error), 300)}"
            lines.append(f"  {shown:<{width}}  {kind}")
        return "\n".join(lines)

    @property
    def columns(self) -> Any:
        """The names of the columns, as a pandas `Index`. Pooled rows have those that all have.

        Examples:
            >>> list(client.table({"age": [30], "sex": ["F"]}).columns)
            ['age', 'sex']
        """
        return pandas().Index(self._selection.names)

    @property
    def dtypes(self) -> Any:
        """The dtype of each column, as a pandas `Series`. Text and keys are `object`.

        Examples:
            >>> client.table({"age": [30], "sex": ["F"]}).dtypes.astype(str).to_dict()
            {'age': 'int64', 'sex': 'category'}
        """
        found = {}
        for name in self._selection.names:
            try:
                found[name] = self[name].dtype
            except InvalidInput:
                found[name] = pandas().api.types.pandas_dtype(DTYPES[self._selection.kind(name)])
        return pandas().Series(found, dtype=object)

    def __getitem__(self, what: Any) -> Any:
        own = self._selection
        if isinstance(what, Column):
            test = typed.as_condition(what._on(own.pool, own.filters), "a filter")
            return Table(own.filtered(test.step))
        if isinstance(what, list | pandas().Index):
            return Table(own.picked(list(what)))
        if not isinstance(what, str | int | tuple):
            raise rows_stay("picking rows by position or label")
        return Column(own.pool, own.filters, own.typed(what), what)

    def __setitem__(self, name: str, value: Any) -> None:
        self._selection = self.assign(**{name: value})._selection

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._selection.columns:
            return self[name]
        raise NoSuchAttribute(
            f"the table has no column or method {name!r}. The rows stay with their owners, so it "
            "has only assign, dropna, isna, notna, groupby and the summaries count, sum, mean, "
            "var, std, agg, describe, value_counts, cov and corr"
        )

    def __contains__(self, name: object) -> bool:
        return name in self._selection.columns

    def __iter__(self) -> Any:
        return iter(self._selection.names)

    def __len__(self) -> NoReturn:
        raise NotOffered("the number of rows is not known; count() counts each column's values")

    def __bool__(self) -> bool:
        return True

    def __array__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise rows_stay("a function of NumPy or pandas on a whole table")

    def assign(self, **columns: Any) -> "Table":
        """Add or replace columns, which each owner works out for its own rows.

        Args:
            **columns: By name: a column, a constant, or a function of the table so far.

        Returns:
            The new table.

        Raises:
            InvalidInput: A column is of another `Client.table`, or a value is no single one.

        Examples:
            >>> t = client.table({"kg": [80.0], "m": [2.0]})
            >>> t.assign(bmi=t["kg"] / t["m"] ** 2)["bmi"].mean().compute()
            np.float64(20.0)
        """
        own = self._selection
        for name, given in columns.items():
            given = given(Table(own)) if callable(given) else given
            if isinstance(given, Column):
                value = given._on(own.pool, own.filters)
            elif isinstance(given, str):
                value = Typed(ZERO, Kind.CATEGORY, (given,))
            else:
                value = typed.as_typed(given)
            own = replace(own, columns={**own.columns, name: value})
        return Table(own)

    def dropna(self, *, subset: Any = None, how: str = "any") -> "Table":
        """Leave out the rows with gaps. Summaries and models skip gaps without it.

        Args:
            subset: The name of a column, or a list of names, to look at. The default is all.
            how: "any" drops a row with any gap there, and "all" one with nothing but gaps.

        Returns:
            The new table.

        Examples:
            >>> t = client.table({"age": [30, 50], "bmi": [20.0, None]})
            >>> t.dropna()["age"].mean().compute()
            np.float64(30.0)
        """
        if how not in ("any", "all"):
            raise InvalidInput("how is 'any' or 'all'")
        own = self._selection
        names = own.names if subset is None else _as_list(subset)
        present = [typed.negated(typed.isna(own.typed(name))).step for name in names]
        if how == "all" and present:
            present = [reduce(partial(step, Verb.OR), present)]
        return Table(own.filtered(*present))

    def isna(self) -> "Table":
        """Tell, for each cell, whether it is missing.

        Returns:
            A table of true and false, whose `sum` counts the gaps.

        Examples:
            >>> client.table({"bmi": [20.0, None]}).isna().sum().compute().to_dict()
            {'bmi': 1}
        """
        return self.assign(**{name: self[name].isna() for name in self})

    def notna(self) -> "Table":
        """Tell, for each cell, whether it has a value.

        Returns:
            A table of true and false.

        Examples:
            >>> client.table({"bmi": [20.0, None]}).notna().mean().compute().to_dict()
            {'bmi': 0.5}
        """
        return self.assign(**{name: self[name].notna() for name in self})

    def groupby(self, by: Any, *, dropna: bool = True, observed: bool = True) -> GroupBy:
        """Put the rows in groups. For a column of numbers, the owners are asked now which occur.

        Args:
            by: A name or a column, or a list of those.
            dropna: Whether to leave out the rows whose group is missing.
            observed: Whether to leave out declared levels that have no row.

        Returns:
            The groups, which have the summaries of a table, and `size`.

        Raises:
            InvalidInput: A column is free text or a key, or has too many distinct numbers.

        Examples:
            >>> t = client.table({"stage": [1, 2, 2]})
            >>> t.groupby("stage").size().compute(secure=1).to_dict()
            {1: 1, 2: 2}
        """
        own, keys = self._selection, []
        for each in _as_list(by):
            column = each if isinstance(each, Column) else self[each]
            keys.append((column.name, own.pool.as_category(column._on(own.pool, own.filters))))
        if not keys:
            raise InvalidInput("groupby needs at least one column")
        return GroupBy(own, keys, dropna, observed)

    def _figures(self, wanted: Mapping[str, Sequence[str]], ddof: int = 1) -> LazyResult:
        """It gives a mapping by column, of mappings by statistic."""
        own = self._selection
        pairs = [(name, each) for name, asked in wanted.items() for each in asked]
        subjects = [(subject_of(own.typed(name), each), each) for name, each in pairs]
        if not pairs:
            raise NotOffered("there is no column of numbers to summarise; see value_counts")

        def passes(warnings: list[str]) -> Passes[Any]:
            found = yield from figures.statistics(Rows(own.mask), subjects, ddof)
            by_column: dict[str, dict[str, Any]] = {name: {} for name in wanted}
            for (name, each), figure in zip(pairs, found, strict=True):
                by_column[name][each] = figure[0]
            return by_column

        statistics = list(dict.fromkeys(each for _, each in pairs))
        return LazyResult(own.pool, f"{listed(statistics)} of {listed(list(wanted))}", passes)

    def _one(self, statistic: str, numeric_only: bool = False, ddof: int = 1) -> LazyResult:
        names = self._selection.fit_for(statistic, numeric_only)
        return self._figures({name: [statistic] for name in names}, ddof)._then(_as_series)

    def count(self) -> LazyResult:
        """Count the values that are not missing.

        Returns:
            A lazy `Series`, by column.

        Examples:
            >>> client.table({"age": [30, None, 50]}).count().compute().to_dict()
            {'age': 2}
        """
        return self._one("count")

    def sum(self, *, numeric_only: bool = False) -> LazyResult:
        """Sum each column, without its gaps.

        Args:
            numeric_only: Whether to skip the columns that hold no numbers. Keys always are skipped.

        Returns:
            A lazy `Series`, by column.

        Examples:
            >>> client.table({"x": [1e20, 1.0, -1e20]}).sum().compute().to_dict()
            {'x': 1.0}
        """
        return self._one("sum", numeric_only)

    def mean(self, *, numeric_only: bool = False) -> LazyResult:
        """Take the mean of each column, without its gaps.

        Args:
            numeric_only: As for `sum`.

        Returns:
            A lazy `Series`, by column.

        Examples:
            >>> client.table({"age": [30, None, 50]}).mean().compute().to_dict()
            {'age': 40.0}
        """
        return self._one("mean", numeric_only)

    def var(self, *, ddof: int = 1, numeric_only: bool = False) -> LazyResult:
        """Take the variance of each column, without its gaps.

        Args:
            ddof: The divisor is the count less this.
            numeric_only: As for `sum`.

        Returns:
            A lazy `Series`, by column.

        Examples:
            >>> client.table({"age": [30, 50]}).var().compute().to_dict()
            {'age': 200.0}
        """
        return self._one("var", numeric_only, ddof)

    def std(self, *, ddof: int = 1, numeric_only: bool = False) -> LazyResult:
        """Take the standard deviation of each column, without its gaps.

        Args:
            ddof: As for `var`.
            numeric_only: As for `sum`.

        Returns:
            A lazy `Series`, by column.

        Examples:
            >>> client.table({"age": [30, 40, 50]}).std().compute().to_dict()
            {'age': 10.0}
        """
        return self._one("std", numeric_only, ddof)

    def agg(self, func: Any) -> LazyResult:
        """Take several statistics in one pass.

        Args:
            func: One of "count", "sum", "mean", "var" and "std"; a list of those; or a mapping
                from columns to either.

        Returns:
            A lazy `DataFrame` with a row for each statistic, or a `Series` if there is no list.

        Raises:
            InvalidInput: A statistic is not offered, or a column does not have it.

        Examples:
            >>> client.table({"age": [30, 50]}).agg(["count", "mean"]).compute().to_dict()
            {'age': {'count': 2.0, 'mean': 40.0}}
        """
        if isinstance(func, list | tuple):
            only_counts = list(func) == ["count"]
            func = dict.fromkeys(self._selection.fit_for("count" * only_counts, False), func)
        if not isinstance(func, Mapping):
            return self._one(statistic_named(func))
        nested = any(isinstance(each, list | tuple) for each in func.values())
        wanted = {
            name: list(map(statistic_named, each if isinstance(each, list | tuple) else [each]))
            for name, each in func.items()
        }
        return self._figures(wanted)._then(_as_frame if nested else _as_series)

    def describe(self, *, include: str | None = None) -> LazyResult:
        """Give pandas' `describe`, without the order statistics, which are no sums.

        Args:
            include: "all" adds the categories, with their commonest levels. They are also what is
                described if there is no column of numbers.

        Returns:
            A lazy `DataFrame`, with the count, mean and standard deviation of each column.

        Examples:
            >>> client.table({"age": [30, 40, 50]}).describe().compute().to_dict()
            {'age': {'count': 3.0, 'mean': 40.0, 'std': 10.0}}
        """
        if include not in (None, "all"):
            raise NotOffered("include is None or 'all'; pick other columns as in t[['a', 'b']]")
        own = self._selection
        if include is None and own.described():
            return self._figures(dict.fromkeys(own.described(), DESCRIBED))._then(_as_frame)
        names = [name for name in own.names if own.kind(name) not in (Kind.TEXT, Kind.KEY)]
        parts = [self[name].describe() for name in names or own.names]

        def passes(warnings: list[str]) -> Passes[Any]:
            found = yield from together([each._passes(warnings) for each in parts])
            frame = pandas().concat(found, axis=1)
            rows = ["count", "unique", "top", "freq", "mean", "std"]
            return frame.loc[[row for row in rows if row in frame.index]]

        return LazyResult(own.pool, f"description of {listed(names)}", passes)

    def value_counts(
        self,
        subset: Any = None,
        normalize: bool = False,
        sort: bool = True,
        ascending: bool = False,
        dropna: bool = True,
    ) -> LazyResult:
        """Count the rows that have each combination of values.

        Args:
            subset: A name, or a list of names. The default is all the columns.
            normalize: Whether to give proportions.
            sort: Whether to sort by the counts. Ties stay in the order of the levels.
            ascending: Whether the rarest come first.
            dropna: Whether to leave out the rows with a gap.

        Returns:
            A lazy `Series`.

        Examples:
            >>> client.table({"sex": ["F", "M", "M"]}).value_counts("sex").compute().to_dict()
            {'M': 2, 'F': 1}
        """
        own = self._selection
        names = own.names if subset is None else _as_list(subset)
        keys = [(name, own.typed(name)) for name in names]
        return value_counts(own, keys, normalize, sort, ascending, dropna)

    def _matrix(self, name: str, ddof: int, least: int | None, numeric_only: bool) -> LazyResult:
        own = self._selection
        names = own.fit_for(name, numeric_only)
        values = [typed.as_number(own.typed(each), name) for each in names]
        if not names:
            raise NotOffered("there is no column of numbers to summarise; see value_counts")

        def passes(warnings: list[str]) -> Passes[Any]:
            rows, correlation = Rows(own.mask), name == "corr"
            found = yield from figures.association_matrices(rows, values, correlation, ddof, least)
            return pandas().DataFrame(found[0], names, names)

        return LazyResult(own.pool, f"{name} of {listed(names)}", passes)

    def cov(
        self, min_periods: int | None = None, ddof: int = 1, numeric_only: bool = False
    ) -> LazyResult:
        """Take the covariance of each pair of columns, over the rows that have both.

        Args:
            min_periods: With fewer rows than this, a pair gets NaN.
            ddof: As for `var`.
            numeric_only: As for `sum`.

        Returns:
            A lazy `DataFrame`.

        Examples:
            >>> client.table({"x": [1, 3], "y": [2, 6]}).cov().compute().loc["x", "y"]
            np.float64(4.0)
        """
        return self._matrix("cov", ddof, min_periods, numeric_only)

    def corr(
        self, method: str = "pearson", min_periods: int = 1, numeric_only: bool = False
    ) -> LazyResult:
        """Take the correlation of each pair of columns, over the rows that have both.

        Args:
            method: Only "pearson" is offered, as ranks are no sums.
            min_periods: As for `cov`.
            numeric_only: As for `sum`.

        Returns:
            A lazy `DataFrame`.

        Examples:
            >>> client.table({"x": [1, 3], "y": [6, 2]}).corr().compute().loc["x", "y"]
            np.float64(-1.0)
        """
        if method != "pearson":
            raise rows_stay(f"the method {method!r:.40}")
        return self._matrix("corr", 1, min_periods, numeric_only)


def _as_series(by_column: dict[str, dict[str, Any]]) -> Any:
    return pandas().Series({name: next(iter(own.values())) for name, own in by_column.items()})


def _as_frame(by_column: dict[str, dict[str, Any]]) -> Any:
    return pandas().concat({name: pandas().Series(own) for name, own in by_column.items()}, axis=1)
