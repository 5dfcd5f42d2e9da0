"""A summary or a model that is yet to be computed, as passes over the owners' rows."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias, TypeVar, Unpack

import numpy as np

from csacodes.arrays.known import Exact
from csacodes.arrays.refusals import NotOffered
from csacodes.field import Array
from csacodes.floatmode import standard_mode
from csacodes.jobs.keywords import Keywords, lists_options
from csacodes.reporting.report import Report
from csacodes.rows.models import ModelRows
from csacodes.rows.work import Sums
from csacodes.tables.explaining import explanation
from csacodes.tables.pool import Pool

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Totals:
    """The outcome of one `Sums` over all the owners: integers, by group and pair, over `unit`."""

    whole: Array
    unit: int

    @classmethod
    def split(cls, outcome: Exact, asked: Sequence[Sums]) -> list["Totals"]:
        ends = np.cumsum([each.count for each in asked])[:-1]
        parts = zip(asked, np.split(outcome.parts[0].ravel(), ends), strict=True)
        return [cls(part.reshape(each.cells, -1), outcome.denominator) for each, part in parts]

    def number(self) -> float:
        """The first sum."""
        return float(self.whole[0, 0] / self.unit)

    def counts(self, pair: int = 0) -> Array:
        """For each group, a sum that is known to be whole."""
        return (self.whole[:, pair] // self.unit).astype(np.int64)


#: It yields the sums of each pass, is sent their totals, and returns its result.
Passes: TypeAlias = Generator[Sequence[Sums], Sequence[Totals], _T]


def together(members: Sequence[Passes[Any]]) -> Passes[list[Any]]:
    """Several at once: each pass serves all that still need one, and no sum is asked twice."""
    results: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(members)))
    while True:
        asking = {}
        for place, answer in answers.items():
            try:
                asking[place] = members[place].send(answer)
            except StopIteration as stop:
                results[place] = stop.value
        if not asking:
            return [results[place] for place in range(len(members))]
        distinct = list(dict.fromkeys(each for asked in asking.values() for each in asked))
        found = dict(zip(distinct, (yield distinct), strict=True))
        answers = {place: [found[each] for each in asked] for place, asked in asking.items()}


class LazyResult:
    """A summary or a model of a `Table`. Nothing has moved, until `compute` is called.

    Attributes:
        report: The `Report` of the last time that it was computed, or None.

    Examples:
        >>> mean = client.table({"age": [30, 50, None]})["age"].mean()
        >>> mean
        <LazyResult: mean of age>
        >>> mean.compute(secure=1)
        np.float64(40.0)
    """

    def __init__(
        self,
        pool: Pool,
        title: str,
        passes: Callable[[list[str]], Passes[Any]],
        later: str = "",
        model: ModelRows | None = None,
    ) -> None:
        """`passes` is given a list for warnings. `later` tells of the passes after the first."""
        self._pool, self._title, self._passes, self._later = pool, title, passes, later
        self._model = model
        self.report: Report | None = None

    def __repr__(self) -> str:
        return f"<LazyResult: {self._title}>"

    def _then(self, finish: Callable[[Any], Any]) -> "LazyResult":
        """The same passes, with a last step at the client."""

        def passes(warnings: list[str]) -> Passes[Any]:
            return finish((yield from self._passes(warnings)))

        return LazyResult(self._pool, self._title, passes, self._later)

    def __bool__(self) -> NoReturn:
        raise NotOffered(f"the {self._title} is not known yet; its compute() gives it")

    __float__ = __bool__

    @lists_options
    def compute(self, **options: Unpack[Keywords]) -> Any:
        """Have each owner sum over its own rows, and the workers add those sums.

        The sums are exact, and each figure is worked out from them. Spare workers confirm each job,
        and there is a warning if none can. What an owner does alone is not checked.

        Args:
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`. They
                hold for every pass, and `timeout` for all together. `field`, `precision`, `bound`,
                `align` and `out` have no meaning here, and are refused.

        Returns:
            What pandas would return for a summary, or a `Fit` for a model.

        Raises:
            InvalidInput: A step is infinite in some row, a table has changed, or a model has
                dependent columns, has separation or does not converge.
            PermissionDenied: An owner's policy does not allow it.
            Error: Another of its subclasses, such as `NotEnoughWorkers` or `Unavailable`.

        Examples:
            >>> print(client.table({"dose": [1, 2]})["dose"].sum().compute(secure=1))
            3
        """
        return self._pool.compute([self], options)[0]

    @standard_mode
    def explain(self) -> str:
        """Describe what each owner would sum and what the client would learn. No data moves.

        Returns:
            The text, in lines. Whether the owners' policies allow it is not checked.

        Examples:
            >>> print(client.table({"dose": [1, 2]})["dose"].sum().explain())
            the client's frame: the client sums over its rows, and shares nothing
            the client learns 1 sum of dose
            the client gets the sum of dose
        """
        return explanation(self._pool, next(self._passes([])), self._later, self._title)


def is_computed_by(result: LazyResult, compute: object) -> bool:
    return result._pool.compute == compute


def parts_of_study(result: LazyResult) -> tuple[Pool, Sequence[Sums], ModelRows | None]:
    """Its pool, the sums of its first pass, and the model if it is one."""
    return result._pool, next(result._passes([])), result._model
