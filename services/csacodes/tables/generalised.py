"""Generalised linear models, by Newton's method. Each of its steps is one pass over the rows."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csacodes.arrays.known import each as each_entry
from csacodes.arrays.refusals import NotOffered
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.floatmode import standard_mode
from csacodes.rows.families import FAMILIES
from csacodes.rows.models import ModelRows
from csacodes.rows.steps import RowStep
from csacodes.tables import typed
from csacodes.tables.column import Column
from csacodes.tables.design import INTERCEPT, Design, as_gram
from csacodes.tables.factors import factor_value
from csacodes.tables.fit import Fit
from csacodes.tables.formula import Factor
from csacodes.tables.linear import Model, first_pass
from csacodes.tables.pool import listed
from csacodes.tables.result import LazyResult, Passes, together
from csacodes.tables.table import Table
from csacodes.tables.whitening import Dependent, Whitening

# Steps are measured by the root mean square of what they add to the linear predictor. Below the
# second figure, a step that no longer halves is the noise of the owners' floats.
_CONVERGED, _NOISY = 1e-10, 1e-7
# Under separation, each step moves some rows by about 1 while the deviance gains next to nothing.
_NO_GAIN, _STILL_MOVING = 1e-16, 0.1
_NAMED_PART = 1e-3


class _Optimum(NamedTuple):
    params: Array
    whitening: Whitening
    deviance: float
    iterations: int


class _Newton:
    def __init__(self, rows: ModelRows, model: Model, most: int) -> None:
        self._rows, self._model, self._most, self._size = rows, model, most, len(model.kept)

    def _at(self, params: Array) -> Passes[tuple[float, Array, tuple[Array, int]]]:
        """The deviance, the gradient of the likelihood, and its negated Hessian."""
        count, kept = len(self._rows.columns), self._model.kept
        deviance, gradient, found = yield self._rows.newton_pass(self._model.spread(params, count))
        hessian = as_gram(found, count)[np.ix_(kept, kept)]
        return deviance.number(), gradient.whole[0, kept], (hessian, found.unit)

    def _squared_move(self, change: Array) -> float:
        """The sum of the squares of what a change of the coefficients adds to each row."""
        unit = 1 << max(60 - math.frexp(np.abs(change).max())[1], 0) + 200
        whole = each_entry(lambda value: int(math.ldexp(value, unit.bit_length() - 1)), change)
        gram = self._model.gram[: self._size, : self._size]
        return float(whole.dot(gram.dot(whole)) / (unit**2 * self._model.unit))

    def _separation(self, change: Array) -> InvalidInput:
        model = self._model
        norms = [math.sqrt(model.gram[i, i] / model.unit) for i in range(self._size)]
        parts = np.abs(change) * norms
        names = [
            n for n, p in zip(model.names, parts, strict=True) if p > _NAMED_PART * parts.max()
        ]
        return InvalidInput(
            f"the model has separation: along {listed(names)}, some responses are predicted "
            "perfectly, so those coefficients grow without end; leave such a term out, or join "
            "the levels in which all rows have one response"
        )

    def optimum(self, params: Array) -> Passes[_Optimum]:
        best, change, last_move = math.inf, np.zeros(self._size), math.inf
        for iteration in range(1, self._most + 1):
            deviance, gradient, (hessian, unit) = yield from self._at(params + change)
            if deviance > best + 1e-7 * (abs(best) + 1):
                change = change / 2
                continue
            try:
                whitening = Whitening(hessian, unit, self._model.names)
            except Dependent:
                if change.any():  # The rows that tell some columns apart have lost their weight.
                    raise self._separation(change) from None
                break
            params, best, change = params + change, deviance, whitening.solve(gradient)
            squares = self._squared_move(change)
            move = math.sqrt(squares / self._model.rows)
            if move < _CONVERGED or last_move / 2 < move < _NOISY:
                return _Optimum(params + change, whitening, deviance, iteration)
            gain = float(change @ (gradient / unit).astype(float))
            if gain < _NO_GAIN and squares > _STILL_MOVING:
                raise self._separation(change)
            last_move = move
        raise InvalidInput(
            f"the model did not converge in {iteration} iterations; raise maxiter, or look for an "
            "offset or a column with extreme values, and for levels with hardly any events"
        )


def _passes(design: Design, rows: ModelRows, most: int, warnings: list[str]) -> Passes[Fit]:
    model, found = yield from first_pass(design, rows, warnings)
    family = rows.distribution
    totals = 2 + len(family.constants())
    strays, responses, *sums = (each.number() for each in found[:totals])
    if strays:
        raise InvalidInput(
            f"{design.response_name} must be {family.responses} in every row; recode it, as in "
            "I(x > 0)"
        )
    size = len(model.kept)
    if not found[totals:]:
        start = model.whitening.solve(model.gram[:size, -1])
    else:
        weighted = as_gram(found[totals], len(rows.columns) + 1)
        inner = Whitening(weighted[np.ix_(model.kept, model.kept)], model.unit, model.names)
        start = inner.solve(weighted[model.kept, -1])
    fits = [_Newton(rows, model, most).optimum(start)]
    if rows.offset:
        ones = model.gram[size : size + 1, size : size + 1]
        bare = model._replace(kept=[0], names=[INTERCEPT], gram=ones)
        null = _Newton(rows.only_intercept(), bare, 100)
        fits.append(null.optimum(np.array([model.gram[size, -1] / model.gram[size, size]])))
    best, *nulls = yield from together(fits)
    llf = family.saturated(responses, sums) - best.deviance / 2
    figures: dict[str, Any] = {
        "nobs": model.rows,
        "df_model": size - 1,
        "df_resid": model.rows - size,
        "scale": 1.0,
        "deviance": best.deviance,
        "null_deviance": (
            nulls[0].deviance if nulls else family.null_deviance(model.rows, responses, sums)
        ),
        "llf": llf,
        "aic": 2 * size - 2 * llf,
        "iterations": best.iterations,
        "cov_type": "nonrobust",
    }
    root, title = best.whitening.root, f"{family.name}: {design.text}"
    return Fit(title, model.names, best.params, root @ root.T, figures, use_t=False)


def _offset(given: Any, table: Table) -> RowStep | None:
    if given is None:
        return None
    own = table._selection
    if isinstance(given, Column):
        value = given._on(own.pool, own.filters)
    elif isinstance(given, str):
        value = factor_value(Factor(given, code=given not in table), table).value
    else:
        value = typed.as_typed(given)
    return typed.as_number(value, "an offset").step


@standard_mode
def glm(
    formula: str, data: Table, family: str, *, offset: Any = None, maxiter: int = 100
) -> LazyResult:
    """Fit a logistic or a Poisson regression to a lazy table, as statsmodels' `glm` does.

    Each iteration is one pass over the rows, in which the owners learn the coefficients so far.
    Gaps and levels are treated as by `ols`.

    Args:
        formula: As for `ols`. A response of true and false counts true as 1.
        data: From `Client.table`, with its rows pooled.
        family: "binomial", with the logit link, or "poisson", with the logarithm.
        offset: What is added to the linear predictor: a column, or text such as "np.log(years)".
        maxiter: The most iterations.

    Returns:
        The model. Its `compute` gives a `Fit`, and raises if the columns are dependent, if there is
        separation, or if it does not converge.

    Raises:
        InvalidInput: The formula cannot be read or names a column that cannot be used, or the
            tables lie side by side.

    Examples:
        >>> t = client.table({"died": [0, 0, 0, 1]})
        >>> fit = csacodes.glm("died ~ 1", t, family="binomial").compute(secure=1)
        >>> print(np.exp(fit.params["Intercept"]).round(9))
        0.333333333
    """
    if not isinstance(family, str) or family.lower() not in FAMILIES:
        raise InvalidInput(f"family is 'binomial' or 'poisson', not {family!r:.40}")
    if type(maxiter) is not int or maxiter < 1:
        raise InvalidInput("maxiter is a whole number of 1 or more")
    if isinstance(data, Table) and data._selection.pool.side_by_side:
        raise NotOffered(
            "glm needs each row's predictor, and side by side no owner has all of a row; use ols, "
            "or pool tables that have all the columns"
        )
    design = Design(formula, data)
    rows = replace(design.rows, family=family.lower(), offset=_offset(offset, data))
    later = (
        f"then up to {maxiter} times the coefficients go out, and the client learns the deviance "
        "and the weighted sums of the columns' products"
    )
    passes = partial(_passes, design, rows, maxiter)
    return LazyResult(data._selection.pool, f"fit of {design.text}", passes, later, rows)
