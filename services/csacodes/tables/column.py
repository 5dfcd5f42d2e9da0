"""One lazy column, with pandas' methods."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np

from csacodes.arrays.refusals import NoSuchAttribute, NotOffered
from csacodes.columns import MICROSECONDS_A_DAY, NUMERIC, Kind
from csacodes.errors import InvalidInput
from csacodes.rows.steps import Verb, constant, step
from csacodes.tables import figures, typed
from csacodes.tables.extra import pandas
from csacodes.tables.figures import Rows, statistic_named, subject_of
from csacodes.tables.grouping import DESCRIBED, value_counts
from csacodes.tables.pool import Pool, listed
from csacodes.tables.result import LazyResult, Passes
from csacodes.tables.selection import Filters, Selection, on_rows
from csacodes.tables.typed import Typed, all_of
from csacodes.transport.status import printable

DTYPES = {
    Kind.NUMBER: "float64",
    Kind.INTEGER: "int64",
    Kind.BOOLEAN: "bool",
    Kind.CATEGORY: "category",
    Kind.DATE: "datetime64[us]",
    Kind.DURATION: "timedelta64[us]",
    Kind.TEXT: "object",
    Kind.KEY: "object",
    Kind.EMPTY: "float64",
}
FUNCTIONS = {
    "abs": Verb.ABS,
    "absolute": Verb.ABS,
    "fabs": Verb.ABS,
    "log": Verb.LOG,
    "log2": Verb.LOG2,
    "log10": Verb.LOG10,
    "log1p": Verb.LOG1P,
    "exp": Verb.EXP,
    "sqrt": Verb.SQRT,
}
# NumPy hands an operator to its ufunc if one side is a NumPy number.
_UFUNC_METHODS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "floor_divide": ("__floordiv__", "__rfloordiv__"),
    "remainder": ("__mod__", "__rmod__"),
    "power": ("__pow__", "__rpow__"),
    "bitwise_and": ("__and__", "__and__"),
    "bitwise_or": ("__or__", "__or__"),
    "logical_and": ("__and__", "__and__"),
    "logical_or": ("__or__", "__or__"),
    "equal": ("__eq__", "__eq__"),
    "not_equal": ("__ne__", "__ne__"),
    "less": ("__lt__", "__gt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater": ("__gt__", "__lt__"),
    "greater_equal": ("__ge__", "__le__"),
    "negative": ("__neg__",),
    "invert": ("__invert__",),
    "logical_not": ("__invert__",),
    "isnan": ("isna",),
}
STEPS = (
    "arithmetic, comparisons, &, |, ~, isna, notna, isin, between, fillna, where, clip, cut, "
    "astype, .dt.days, and NumPy's abs, log, exp and sqrt"
)
SUMMARIES = "count, sum, mean, var, std, agg, describe, value_counts, cov and corr"


def rows_stay(what: str) -> NotOffered:
    return NotOffered(
        f"{what} would need the rows, which stay with their owners. The row steps are {STEPS}; the "
        f"summaries are {SUMMARIES}"
    )


def _arithmetic(verb: Verb, reflected: bool = False) -> Callable[["Column", Any], "Column"]:
    def method(self: "Column", other: Any) -> "Column":
        operands = (other, self) if reflected else (self, other)
        return self._with(lambda a, b: typed.arithmetic(verb, a, b), *operands)

    return method


def _comparison(relation: Callable[[Any, Any], Any]) -> Any:
    return lambda self, other: self._with(lambda a, b: typed.compare(relation, a, b), self, other)


def _logical(verb: Verb) -> Callable[["Column", Any], "Column"]:
    return lambda self, other: self._with(lambda a, b: typed.logical(verb, a, b), self, other)


class Column:
    """A lazy column of a `Table`. Its steps are run by each owner on its own rows, in float64.

    It has pandas' operators, and takes NumPy's `abs`, `log`, `log2`, `log10`, `log1p`, `exp`,
    `sqrt` and `where`. Gaps behave as in pandas. Each summary is a `LazyResult`.

    Attributes:
        name: That of the table's column, or None for a step on several.

    Examples:
        >>> t = client.table({"dose": [1.0, 100.0, None]})
        >>> np.log10(t["dose"]).mean().compute(secure=1)
        np.float64(1.0)
    """

    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, pool: Pool, filters: Filters, value: Typed, name: Any = None) -> None:
        self._pool, self._filters, self._value, self.name = pool, filters, value, name

    def __repr__(self) -> str:
        return f"<Column {self._title}: {self.dtype}>"

    @property
    def _title(self) -> str:
        untold = self._value.kind in (Kind.TEXT, Kind.KEY)
        return printable(str(self.name if untold else self._value))

    @property
    def dtype(self) -> Any:
        """As pandas names it. Text and keys are `object`."""
        value = self._value
        if value.kind is Kind.CATEGORY:
            return pandas().CategoricalDtype(list(value.levels), value.ordered)
        return np.dtype(DTYPES[value.kind])

    def _on(self, pool: Pool, filters: Filters) -> Typed:
        """Its value in some rows of a pool."""
        if pool is not self._pool:
            raise InvalidInput("the columns of one expression must come from one client.table")
        return on_rows(self._value, self._filters, filters)

    def _with(self, make: Callable[..., Typed], *operands: Any) -> "Column":
        """A step on columns and constants. As in pandas, it has each row that any column has."""
        columns = [each for each in operands if isinstance(each, Column)]
        filters = tuple(e for e in self._filters if all(e in one._filters for one in columns))
        rests = [all_of(e for e in one._filters if e not in filters) for one in columns]
        values = [e._on(self._pool, filters) if isinstance(e, Column) else e for e in operands]
        if all(rests):
            filters += (reduce(partial(step, Verb.OR), filter(None, rests)),)
        name = self.name if all(one.name == self.name for one in columns) else None
        return Column(self._pool, filters, make(*values), name)

    def _then(self, make: Callable[..., Typed], *others: Any) -> "Column":
        """A step that keeps this column's rows and name, whichever rows the `others` have."""
        values = [e._on(self._pool, self._filters) if isinstance(e, Column) else e for e in others]
        return Column(self._pool, self._filters, make(self._value, *values), self.name)

    __add__, __radd__ = _arithmetic(Verb.ADD), _arithmetic(Verb.ADD, True)
    __sub__, __rsub__ = _arithmetic(Verb.SUBTRACT), _arithmetic(Verb.SUBTRACT, True)
    __mul__, __rmul__ = _arithmetic(Verb.MULTIPLY), _arithmetic(Verb.MULTIPLY, True)
    __truediv__, __rtruediv__ = _arithmetic(Verb.DIVIDE), _arithmetic(Verb.DIVIDE, True)
    __floordiv__ = _arithmetic(Verb.FLOOR_DIVIDE)
    __rfloordiv__ = _arithmetic(Verb.FLOOR_DIVIDE, True)
    __mod__, __rmod__ = _arithmetic(Verb.REMAINDER), _arithmetic(Verb.REMAINDER, True)
    __pow__, __rpow__ = _arithmetic(Verb.POWER), _arithmetic(Verb.POWER, True)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __and__ = __rand__ = _logical(Verb.AND)
    __or__ = __ror__ = _logical(Verb.OR)

    def __invert__(self) -> "Column":
        return self._then(typed.negated)

    def __neg__(self) -> "Column":
        return ~self if self._value.kind is Kind.BOOLEAN else -1 * self

    def __pos__(self) -> "Column":
        return self

    def __abs__(self) -> "Column":
        return self.abs()

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:
        name = ufunc.__name__
        if method == "__call__" and not keywords:
            if name in FUNCTIONS:
                return self._then(lambda value: typed.function(FUNCTIONS[name], value))
            if name == "square":
                return self**2
            if name in _UFUNC_METHODS:
                place = next(place for place, each in enumerate(operands) if each is self)
                others = [*operands[:place], *operands[place + 1 :]]
                others = [e[()] if isinstance(e, np.ndarray) else e for e in others]
                return getattr(self, _UFUNC_METHODS[name][place])(*others)
        raise rows_stay(f"numpy.{name}")

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        name = function.__name__
        if name == "where" and len(operands) == 3 and isinstance(operands[0], Column):
            return operands[0]._then(typed.where, *operands[1:])
        if name in ("clip", "sum", "mean") and operands[0] is self and not keywords:
            return getattr(self, name)(*operands[1:])
        if name == "ndim":
            return 1
        raise rows_stay(f"numpy.{name}")

    def __array__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise rows_stay("a function of NumPy or pandas on a whole column")

    def __iter__(self) -> NoReturn:
        raise rows_stay("going through a column")

    def __len__(self) -> NoReturn:
        raise NotOffered("the number of rows is not known; count() counts those with a value")

    def __bool__(self) -> NoReturn:
        raise NotOffered(
            "a column is neither true nor false; use &, | and ~ with brackets, as in "
            "(x > 1) & (x < 5), or between()"
        )

    def __getattr__(self, name: str) -> NoReturn:
        raise NoSuchAttribute(str(rows_stay(f"{name!r}, if pandas has it,")))

    def __getitem__(self, condition: Any) -> "Column":
        if not isinstance(condition, Column):
            raise rows_stay("picking rows by position or label")
        test = typed.as_condition(condition._on(self._pool, self._filters), "a filter")
        filters = self._selection().filtered(test.step).filters
        return Column(self._pool, filters, self._value, self.name)

    def isna(self) -> "Column":
        """Whether the value is missing."""
        return self._then(typed.isna)

    def notna(self) -> "Column":
        """Whether the value is there."""
        return ~self.isna()

    isnull, notnull = isna, notna

    def dropna(self) -> "Column":
        """The rows that have a value."""
        return self[self.notna()]

    def isin(self, values: Any) -> "Column":
        """Whether the value is one of these. The owners learn them."""
        return self._then(lambda value: typed.isin(value, values))

    def between(self, left: Any, right: Any, inclusive: str = "both") -> "Column":
        """Whether the value lies between these. `inclusive` is both, neither, left or right."""
        if inclusive not in ("both", "neither", "left", "right"):
            raise InvalidInput("inclusive is 'both', 'neither', 'left' or 'right'")
        above = self >= left if inclusive in ("both", "left") else self > left
        below = self <= right if inclusive in ("both", "right") else self < right
        both: Column = above & below
        return both

    def fillna(self, value: Any) -> "Column":
        """The column with a constant, a level or another column in its gaps."""
        return self._then(typed.fillna, value)

    def where(self, cond: "Column", other: Any = None) -> "Column":
        """The value where `cond` is true, and elsewhere `other` or a gap."""
        if not isinstance(cond, Column):
            raise NotOffered("where takes a column of true and false")
        return self._then(lambda own, test, rest: typed.where(test, own, rest), cond, other)

    def clip(self, lower: Any = None, upper: Any = None) -> "Column":
        """The value, kept within these bounds."""
        return self._then(typed.clip, lower, upper)

    def abs(self) -> "Column":
        """The value without its sign."""
        return self._then(lambda value: typed.function(Verb.ABS, value))

    def cut(
        self, bins: Any, right: bool = True, labels: Any = None, include_lowest: bool = False
    ) -> "Column":
        """The band between two of the edges `bins` that the value is in, as `pandas.cut` gives."""
        return self._then(lambda value: typed.cut(value, bins, labels, right, include_lowest))

    def astype(self, dtype: Any) -> "Column":
        """The value as a "category" or a float; or, if it is true or false or whole, as an int."""
        if isinstance(dtype, str) and dtype == "category":
            return self._then(lambda value: replace(self._pool.as_category(value), declared=True))
        value = typed.as_number(self._value, "astype")
        if dtype in (float, "float", "float64", np.float64):
            kind = Kind.NUMBER
        elif dtype in (int, "int", "int64", np.int64) and value.kind is not Kind.NUMBER:
            kind = Kind.INTEGER
        else:
            raise NotOffered("astype takes 'category', float, or int for true and false")
        return self._then(lambda _: Typed(value.step, kind, nullable=value.nullable))

    @property
    def dt(self) -> "Durations":
        """For a difference of dates: `.dt.days` and `.dt.total_seconds()`."""
        return Durations(self)

    def _selection(self) -> Selection:
        return Selection(self._pool, {self._title: self._value}, self._filters)

    def _figures(self, names: Sequence[str], ddof: int = 1) -> LazyResult:
        wanted = [(subject_of(self._value, name), name) for name in names]

        def passes(warnings: list[str]) -> Passes[list[Any]]:
            found = yield from figures.statistics(Rows(all_of(self._filters)), wanted, ddof)
            return [each[0] for each in found]

        return LazyResult(self._pool, f"{listed(names)} of {self._title}", passes)

    def _figure(self, name: str, ddof: int = 1) -> LazyResult:
        return self._figures([name], ddof)._then(operator.itemgetter(0))

    def count(self) -> LazyResult:
        """The number of values that are not missing."""
        return self._figure("count")

    def sum(self) -> LazyResult:
        """The sum, without the gaps. That of a condition counts the rows where it holds."""
        return self._figure("sum")

    def mean(self) -> LazyResult:
        """The mean, without the gaps."""
        return self._figure("mean")

    def var(self, ddof: int = 1) -> LazyResult:
        """The variance, whose divisor is the count less `ddof`."""
        return self._figure("var", ddof)

    def std(self, ddof: int = 1) -> LazyResult:
        """The standard deviation."""
        return self._figure("std", ddof)

    def agg(self, func: Any) -> LazyResult:
        """One statistic by its name, or a list of them."""
        if not isinstance(func, list | tuple):
            return self._figure(statistic_named(func))
        names = list(map(statistic_named, func))
        return self._figures(names)._then(lambda e: pandas().Series(e, names, name=self.name))

    aggregate = agg

    def describe(self) -> LazyResult:
        """The count, mean and standard deviation; for a category, its commonest level."""
        kind = self._value.kind
        if kind not in (Kind.CATEGORY, Kind.BOOLEAN):
            return self.agg(DESCRIBED if kind in (*NUMERIC, Kind.DURATION) else DESCRIBED[:2])

        def finish(counts: Any) -> Any:
            top = (counts.index[0], counts.iloc[0]) if counts.sum() else (np.nan, np.nan)
            values = [counts.sum(), int((counts > 0).sum()), *top]
            return pandas().Series(values, ["count", "unique", "top", "freq"], object, self.name)

        return self.value_counts()._then(finish)

    def value_counts(
        self,
        normalize: bool = False,
        sort: bool = True,
        ascending: bool = False,
        *,
        dropna: bool = True,
    ) -> LazyResult:
        """How often each value occurs, the commonest first."""
        keys = [(self.name, self._value)]
        return value_counts(self._selection(), keys, normalize, sort, ascending, dropna)

    def _association(self, other: Any, name: str, ddof: int, least: int | None) -> LazyResult:
        if not isinstance(other, Column):
            raise NotOffered(f"{name} takes another column of the same table")
        values = (self._value, other._on(self._pool, self._filters))
        pair = (typed.as_number(values[0], name), typed.as_number(values[1], name))

        def passes(warnings: list[str]) -> Passes[Any]:
            rows = Rows(all_of(self._filters))
            [found] = yield from figures.associations(rows, [pair], name == "corr", ddof, least)
            return found[0]

        return LazyResult(self._pool, f"{name} of {self._title} and {other._title}", passes)

    def cov(self, other: "Column", min_periods: int | None = None, ddof: int = 1) -> LazyResult:
        """The covariance with another column, over the rows that have both."""
        return self._association(other, "cov", ddof, min_periods)

    def corr(self, other: "Column", *, min_periods: int | None = None) -> LazyResult:
        """Pearson's correlation with another column, over the rows that have both."""
        return self._association(other, "corr", 1, min_periods)


class Durations:
    """What `Column.dt` gives."""

    def __init__(self, column: Column) -> None:
        if column._value.kind is not Kind.DURATION:
            raise typed.unfit(
                column._value, ".dt is for durations", "subtract one date from another"
            )
        self._column = column

    def _in_units(self, verb: Verb, microseconds: int, kind: Kind) -> Column:
        unit = constant(microseconds)
        return self._column._then(lambda value: Typed(step(verb, value.step, unit), kind))

    @property
    def days(self) -> Column:
        """The whole days, rounded down."""
        return self._in_units(Verb.FLOOR_DIVIDE, MICROSECONDS_A_DAY, Kind.INTEGER)

    def total_seconds(self) -> Column:
        """The length in seconds."""
        return self._in_units(Verb.DIVIDE, 1_000_000, Kind.NUMBER)
