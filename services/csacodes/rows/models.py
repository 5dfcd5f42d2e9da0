"""The sums that a model takes, pass by pass.

The client asks for these, and an owner who approves a model derives the same ones from its columns.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array
from csacodes.jobs.moments import ONES
from csacodes.rows.families import FAMILIES, Family
from csacodes.rows.steps import ONE, RowStep, Verb, constant, step
from csacodes.rows.work import Sums

MAX_COLUMNS = 700
COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3")
# A row whose leverage is nearer to 1 than this is fitted exactly, whatever its response.
_LEAST_SLACK = 1e-10


@dataclass(frozen=True)
class ModelRows:
    """A model as row steps.

    Attributes:
        columns: All that it may have; ONE is the intercept. Levels with no row drop some later.
        factors: What the columns are made of. A row with a gap in one of them is left out.
        categories: Those of the factors that give a level, each with its number of levels.
        family: One of `FAMILIES`, or empty for least squares.
        title: What the client's reports call it.
    """

    columns: tuple[RowStep, ...]
    response: RowStep
    factors: tuple[RowStep, ...]
    categories: tuple[tuple[RowStep, int], ...]
    mask: RowStep | None
    family: str = ""
    offset: RowStep | None = None
    cov_type: str = "nonrobust"
    title: str = "the model"

    def __post_init__(self) -> None:
        if max(len(self.columns), len(self.categories)) > MAX_COLUMNS:
            raise LimitExceeded(f"a model has at most {MAX_COLUMNS} columns; use fewer levels")
        linear = not self.family and not self.offset and self.cov_type in COV_TYPES
        if not linear and (self.family not in FAMILIES or self.cov_type != "nonrobust"):
            raise InvalidInput("a model is linear, perhaps with robust errors, binomial or Poisson")

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family](self.response)

    @property
    def is_iterated(self) -> bool:
        """Whether it has passes whose coefficients come from the client."""
        return bool(self.family) or self.cov_type != "nonrobust"

    def only_intercept(self) -> "ModelRows":
        return replace(self, columns=(ONE,))

    def _sums(
        self, columns: Sequence[RowStep], pairs: Sequence[tuple[int, int]], title: str
    ) -> Sums:
        """Sums over the model's rows. A column that is ONE stands for ones."""
        wanted = (*columns, self.response, *self.factors, *filter(None, [self.offset]))
        listed = tuple(dict.fromkeys(each for each in wanted if each is not ONE))
        places = {each: place for place, each in enumerate(listed)}
        own = [places.get(each, ONES) for each in columns]
        return Sums(listed, tuple((own[i], own[j]) for i, j in pairs), self.mask, title=title)

    def gram(self, columns: Sequence[RowStep], scale: RowStep | None = None) -> Sums:
        """The upper triangle of all products, row by row. `scale` weighs each column."""
        if scale:
            columns = [scale if e is ONE else step(Verb.MULTIPLY, scale, e) for e in columns]
        pairs = list(itertools.combinations_with_replacement(range(len(columns)), 2))
        title = f"{'weighted ' * bool(scale)}products of the columns of {self.title}"
        return self._sums(columns, pairs, title)

    def _total(self, value: RowStep, title: str) -> Sums:
        return self._sums([ONE, value], [(0, 1)], title)

    def first_pass(self) -> list[Sums]:
        """The Gram matrix of the columns, ones and a target; then each category's counts by level.

        The target is the response, or a first linear predictor. A family adds the number of
        responses that are out of range, their sum, its constants, and any weighted Gram matrix of
        the columns and the target.
        """
        counted = self._total(ONE, "rows")
        levels = [replace(counted, groups=(each,)) for each in self.categories]
        if not self.family:
            return [self.gram([*self.columns, ONE, self.response]), *levels]
        family = self.distribution
        target, weight = family.start()
        target = step(Verb.SUBTRACT, target, self.offset) if self.offset else target
        summed = [family.out_of_range(), self.response, *family.constants()]
        return [
            self.gram([*self.columns, ONE, target]),
            *levels,
            *(self._total(each, "functions of the response") for each in summed),
            *([self.gram([*self.columns, target], weight)] if weight else []),
        ]

    def newton_pass(self, params: Array) -> list[Sums]:
        """The deviance, the gradient of the likelihood, and its negated Hessian."""
        eta = step(Verb.LINEAR, *self.columns, numbers=params)
        rows = self.distribution.at(step(Verb.ADD, eta, self.offset) if self.offset else eta)
        pairs = [(0, place + 1) for place in range(len(self.columns))]
        return [
            self._total(rows.deviance, "the deviance"),
            self._sums([rows.residual, *self.columns], pairs, "residuals by column"),
            self.gram(self.columns, rows.root_weight),
        ]

    def robust_pass(self, params: Array, root: Array) -> list[Sums]:
        """The middle of the sandwich; for HC2 and HC3, also the number of rows of leverage 1.

        `root` times its transpose is the inverse of the Gram matrix.
        """
        fitted = step(Verb.LINEAR, *self.columns, numbers=params)
        error = step(Verb.SUBTRACT, self.response, fitted)
        if self.cov_type in ("HC0", "HC1"):
            return [self.gram(self.columns, error)]
        leverage = step(Verb.SQUARED_LENGTH, *self.columns, numbers=root.T.ravel())
        slack, least = step(Verb.SUBTRACT, ONE, leverage), constant(_LEAST_SLACK)
        divisor = step(Verb.MAXIMUM, slack, least)
        divisor = divisor if self.cov_type == "HC3" else step(Verb.SQRT, divisor)
        return [
            self.gram(self.columns, step(Verb.DIVIDE, error, divisor)),
            self._total(step(Verb.LESS, slack, least), "rows of leverage 1"),
        ]

    def later_passes(self) -> list[Sums]:
        """The form of all that may follow the first pass, with zeros for the coefficients."""
        size = len(self.columns)
        if not self.is_iterated:
            return []
        if not self.family:
            return self.robust_pass(np.zeros(size), np.zeros((size, size)))
        null = self.only_intercept().newton_pass(np.zeros(1)) if self.offset else []
        return [*self.newton_pass(np.zeros(size)), *null]
