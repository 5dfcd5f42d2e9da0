"""A fitted model, with the names that statsmodels gives its figures."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csacodes.arrays.refusals import NoSuchAttribute
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.reporting.report import Report
from csacodes.tables.extra import library, pandas

_SHOWN = {
    "nobs": "No. observations",
    "df_model": "Df model",
    "df_resid": "Df residuals",
    "rsquared": "R-squared",
    "rsquared_adj": "Adj. R-squared",
    "fvalue": "F-statistic",
    "f_pvalue": "Prob (F-statistic)",
    "deviance": "Deviance",
    "null_deviance": "Null deviance",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "iterations": "Iterations",
    "cov_type": "Covariance type",
}


class Summary:
    """A fit as a table, in a terminal and in Jupyter.

    Attributes:
        table: The coefficients with their errors, tests and intervals, as a `DataFrame`.
        figures: Those of the whole fit, by their names in `Fit`.
    """

    def __init__(self, title: str, figures: Mapping[str, Any], table: Any) -> None:
        self._title, self.figures, self.table = title, dict(figures), table
        self._facts = {
            label: f"{value:.6g}" if isinstance(value, float) else str(value)
            for name, label in _SHOWN.items()
            if (value := figures.get(name)) is not None
        }

    def __repr__(self) -> str:
        width = max(map(len, self._facts))
        facts = [f"{name:<{width}}  {value}" for name, value in self._facts.items()]
        with pandas().option_context("display.max_colwidth", None):
            table = self.table.to_string(float_format="{:.4g}".format)
        return "\n".join([self._title, *facts, "", table])

    def as_text(self) -> str:
        """The same text that `print` shows."""
        return repr(self)

    def _repr_html_(self) -> str:
        facts = pandas().Series(self._facts).to_frame().to_html(header=False)
        with pandas().option_context("display.max_colwidth", None):
            table = self.table.to_html(float_format="{:.4g}".format)
        page = f"<p><b>{html.escape(self._title)}</b></p>{facts}{table}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'


class Fit:
    """What `compute` returns for a model. Its figures have the names that statsmodels uses.

    Every fit has `nobs`, which is the number of rows that were used, and `df_model`, `df_resid`,
    `scale`, `llf`, `aic` and `cov_type`. That of `ols` also has `rsquared`, `rsquared_adj`, `ssr`,
    `fvalue`, `f_pvalue` and `bic`. That of `glm` has `deviance`, `null_deviance` and `iterations`.

    Attributes:
        params: The coefficients, as a `Series` by term.
        bse: Their standard errors.
        tvalues: The coefficients over their standard errors.
        pvalues: Two-sided: from Student's t for `ols`, and from the normal distribution for robust
            errors and for `glm`.
        report: The `Report` of the jobs that it took.

    Examples:
        >>> t = client.table({"x": [0, 1, 2, 3], "y": [1, 3, 5, 8]})
        >>> fit = csacodes.ols("y ~ x", t).compute(secure=1)
        >>> fit.params.to_dict(), fit.nobs
        ({'Intercept': 0.8, 'x': 2.3}, 4)
    """

    def __init__(
        self,
        title: str,
        names: Sequence[str],
        params: Array,
        covariance: Array,
        figures: Mapping[str, Any],
        use_t: bool,
    ) -> None:
        self._title, self._figures, self._covariance = title, dict(figures), covariance
        self._degrees = figures["df_resid"] if use_t else None
        self.report: Report | None = None
        self.params = pandas().Series(params, list(names))
        self.bse = pandas().Series(np.sqrt(np.diagonal(covariance)), list(names))
        self.tvalues = self.params / self.bse
        special, sizes = library("scipy.special"), -np.abs(self.tvalues.to_numpy())
        tails = special.stdtr(self._degrees, sizes) if use_t else special.ndtr(sizes)
        self.pvalues = pandas().Series(2 * tails, list(names))

    def __getattr__(self, name: str) -> Any:
        figures = vars(self).get("_figures", {})
        if name not in figures:
            raise NoSuchAttribute(
                f"this fit has no {name!r}; it has params, bse, tvalues, pvalues, conf_int(), "
                f"cov_params(), summary() and {', '.join(figures)}"
            )
        return figures[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._figures]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def cov_params(self) -> Any:
        """The covariance matrix of the coefficients, as a `DataFrame`."""
        return pandas().DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The Wald intervals at the level 1 − `alpha`, as a `DataFrame` with columns 0 and 1."""
        if not 0 < alpha < 1:
            raise InvalidInput("alpha lies between 0 and 1, such as 0.05")
        special = library("scipy.special")
        if self._degrees is None:
            reach = -special.ndtri(alpha / 2) * self.bse
        else:
            reach = -special.stdtrit(self._degrees, alpha / 2) * self.bse
        return pandas().DataFrame({0: self.params - reach, 1: self.params + reach})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The figures and the coefficients, laid out to be read."""
        test, interval = "z" if self._degrees is None else "t", self.conf_int(alpha)
        columns = {"coef": self.params, "std err": self.bse, test: self.tvalues}
        columns[f"P>|{test}|"] = self.pvalues
        columns |= {f"[{alpha / 2:g}": interval[0], f"{1 - alpha / 2:g}]": interval[1]}
        return Summary(self._title, self._figures, pandas().DataFrame(columns))
