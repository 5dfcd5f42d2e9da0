"""Ordinary least squares, from the exact sums of one pass; robust errors take a second."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csacodes.arrays.known import nearest
from csacodes.arrays.refusals import NotOffered
from csacodes.arrays.solving import solve
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.floatmode import standard_mode
from csacodes.rows.models import COV_TYPES, ModelRows
from csacodes.tables.design import INTERCEPT, Design, as_gram
from csacodes.tables.extra import library
from csacodes.tables.fit import Fit
from csacodes.tables.result import LazyResult, Passes, Totals
from csacodes.tables.table import Table
from csacodes.tables.whitening import Whitening


class Model(NamedTuple):
    """What the first pass of any model finds.

    Attributes:
        kept: The places of its columns among those of the design.
        gram: Of those columns, then of ones, then of the target; over `unit`.
    """

    kept: list[int]
    names: list[str]
    gram: Array
    unit: int
    rows: int
    whitening: Whitening

    def spread(self, values: Array, size: int) -> Array:
        """A value for each of the design's columns, with 0 for those that are not kept."""
        spread = np.zeros(size)
        spread[self.kept] = values
        return spread

    @property
    def has_constant(self) -> bool:
        """Whether the columns make up a constant, as all the levels of a category do."""
        size = len(self.kept)
        if INTERCEPT in self.names:
            return True
        sums = self.gram[:size, size]
        numerators, determinant = solve(self.gram[:size, :size], sums[:, None])
        left = self.gram[size, size] * determinant - sums.dot(numerators[:, 0])
        return bool(left * 10**24 < self.gram[size, size] * determinant)


def first_pass(
    design: Design, rows: ModelRows, warnings: list[str]
) -> Passes[tuple[Model, Sequence[Totals]]]:
    """Find the model's columns, and refuse them if they cannot be fitted.

    It also returns the totals that the model's family adds.
    """
    products, *others = yield rows.first_pass()
    kept, names = design.kept_columns(others[: len(rows.categories)])
    count = len(rows.columns)
    gram, unit = as_gram(products, count + 2), products.unit
    places = [*kept, count, count + 1]
    gram, size = gram[np.ix_(places, places)], len(kept)
    used = gram[size, size] // unit
    if used <= size or not size:
        raise InvalidInput(
            f"the model has {size} columns, and {used} rows without a gap; it needs a column, and "
            "more rows than columns"
        )
    whitening = Whitening(gram[:size, :size], unit, names)
    warnings += whitening.warnings
    return Model(kept, names, gram, unit, used, whitening), others[len(rows.categories) :]


def _robust(rows: ModelRows, model: Model, params: Array) -> Passes[Array]:
    count, cov_type = len(rows.columns), rows.cov_type
    root = np.zeros((count, count))
    root[np.ix_(model.kept, model.kept)] = model.whitening.root
    found, *alone = yield rows.robust_pass(model.spread(params, count), root)
    if any(each.counts()[0] for each in alone):
        raise InvalidInput(
            f"{cov_type} is not defined, as some row has a column of the model to itself, such as "
            "a level that occurs once; use HC1, or join levels"
        )
    meat, unit = as_gram(found, count)[np.ix_(model.kept, model.kept)], found.unit
    factor = model.rows / (model.rows - len(params)) if cov_type == "HC1" else 1
    return factor * model.whitening.sandwich(meat, unit)


def _wald(model: Model, params: Array, covariance: Array, degrees: int) -> float:
    """The F statistic from robust errors. It is NaN where no one column is the constant."""
    tested = [place for place, name in enumerate(model.names) if name != INTERCEPT]
    errors = np.sqrt(np.diagonal(covariance)[tested])
    if len(tested) != degrees or not errors.all():
        return math.nan
    scores = params[tested] / errors
    correlations = covariance[np.ix_(tested, tested)] / np.outer(errors, errors)
    return float(scores @ np.linalg.pinv(correlations, hermitian=True) @ scores / degrees)


def _ratio(above: Fraction, below: Fraction) -> float:
    return float(above / below) if below else math.inf if above else math.nan


def _passes(design: Design, steps: ModelRows, warnings: list[str]) -> Passes[Fit]:
    model, _ = yield from first_pass(design, steps, warnings)
    cov_type = steps.cov_type
    gram, rows, size = model.gram, model.rows, len(model.kept)
    numerators, determinant = solve(gram[:size, :size], gram[:size, -1:])
    params = nearest((numerators[:, 0],), determinant, np.dtype(np.float64))
    squares = Fraction(gram[-1, -1], model.unit)
    # 256 bits keep the fraction short, and the difference exact unless the fit is all but perfect.
    left = gram[-1, -1] * determinant - gram[:size, -1].dot(numerators[:, 0])
    ssr = Fraction((left << 256) // determinant, model.unit << 256)
    constants = int(model.has_constant)
    spread = squares - constants * Fraction(gram[size, -1], model.unit) ** 2 / rows
    df_model, df_resid = size - constants, rows - size
    if cov_type == "nonrobust":
        root = model.whitening.root
        covariance = root @ root.T * float(ssr / df_resid)
        fvalue = _ratio((spread - ssr) * df_resid, ssr * df_model) if df_model else math.nan
    else:
        covariance = yield from _robust(steps, model, params)
        fvalue = _wald(model, params, covariance, df_model) if df_model else math.nan
    llf = -rows / 2 * (math.log(2 * math.pi * ssr / rows) + 1) if float(ssr) else math.inf
    figures: dict[str, Any] = {
        "nobs": rows,
        "df_model": df_model,
        "df_resid": df_resid,
        "ssr": float(ssr),
        "scale": float(ssr / df_resid),
        "rsquared": _ratio(spread - ssr, spread),
        "rsquared_adj": _ratio(spread - ssr * (rows - constants) / df_resid, spread),
        "fvalue": fvalue,
        "f_pvalue": float(library("scipy.special").fdtrc(df_model, df_resid, fvalue)),
        "llf": llf,
        "aic": 2 * size - 2 * llf,
        "bic": math.log(rows) * size - 2 * llf,
        "cov_type": cov_type,
    }
    title = f"Least squares: {design.text}"
    return Fit(title, model.names, params, covariance, figures, use_t=cov_type == "nonrobust")


@standard_mode
def ols(formula: str, data: Table, *, cov_type: str = "nonrobust") -> LazyResult:
    """Fit a linear model to a lazy table by least squares, as statsmodels' `ols` does.

    The coefficients are the exact solution, rounded once. Rows with a gap in any column of the
    formula are left out, and so are levels that then have no row.

    Args:
        formula: Such as "outcome ~ age * sex + C(stage) + np.log(dose)". It is parsed and never
            run, so it cannot name variables of the program.
        data: From `Client.table`.
        cov_type: "nonrobust", or one of the robust errors "HC0" to "HC3". Those take a second
            pass, in which the owners learn the coefficients.

    Returns:
        The model. Its `compute` gives a `Fit`, and raises if the columns are dependent.

    Raises:
        InvalidInput: The formula cannot be read, or names a column that cannot be used.

    Examples:
        >>> t = client.table({"sex": ["F", "M", "F", "M"], "height": [160, 180, 170, 176]})
        >>> csacodes.ols("height ~ sex", t).compute(secure=1).params.to_dict()
        {'Intercept': 165.0, 'sex[T.M]': 13.0}
    """
    if cov_type not in COV_TYPES:
        raise InvalidInput(f"cov_type is one of {', '.join(COV_TYPES)}, not {cov_type!r:.40}")
    design = Design(formula, data)
    pool = data._selection.pool
    if pool.side_by_side and cov_type in ("HC2", "HC3"):
        raise NotOffered(
            f"side by side no owner knows a row's leverage, which {cov_type} needs; use HC1"
        )
    later = (
        "then the coefficients go out, and the client learns the sums of the columns' products "
        "times the squared residuals"
    )
    rows = replace(design.rows, cov_type=cov_type)
    passes = partial(_passes, design, rows)
    return LazyResult(pool, f"fit of {design.text}", passes, later * rows.is_iterated, rows)
