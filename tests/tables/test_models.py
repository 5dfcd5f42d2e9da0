"""Models on three owners' files, with a liar among the workers, against statsmodels."""

import random
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import csacodes
from csacodes.arrays.solving import exact_product
from tests.arrays.oracle import solve
from tests.support import exact
from tests.tables.trials import GUARDED, assert_fit_like, trial

OF_OLS = ("rsquared", "rsquared_adj", "ssr", "bic")
OF_GLM = ("deviance", "null_deviance")
FAMILIES = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
# Each list has one column's forms, so that a formula which takes one of each has full rank.
FORMS = [
    ["age", "I(age / 10)", "I((age - 50) ** 2)", "np.sqrt(age)", "I(age > 50)"],
    ["bmi", "bmi.clip(22, 30)", "bmi.fillna(26)", "Q('bmi')"],
    ["np.log(dose)", "np.exp(-dose)", "np.abs(dose - 1)", "dose.isna()"],
    ["sex", "C(sex)", 'C(sex, Treatment(reference="M"))'],
    ["ward", "C(ward, Treatment('south'))", "ward.isin(['north'])"],
    ["stage", "C(stage)", "C(stage, levels=[3, 1, 2])"],
    ["smoker", "C(smoker)", "smoker.astype(int)"],
    ["C(grade)", "grade"],
]
SHAPES = [
    "{} + {} + {}",
    "{} * {} + {}",
    "{} + {}:{}",
    "{}:{} + {} - 1",
    "0 + {} + {} + {}",
    "({} + {} + {}) ** 2",
    "{} / {} + {}",
    "{0} * {1} + {2} - {0}",
]


def random_terms(seed):
    chance = random.Random(seed)
    return SHAPES[seed % len(SHAPES)].format(*map(chance.choice, chance.sample(FORMS, 3)))


@pytest.mark.parametrize("seed", range(32))
def test_ols_matches_statsmodels(pooled, seed):
    frame, formula = trial(np.random.default_rng(seed), 400), f"outcome ~ {random_terms(seed)}"
    cov_type = ["nonrobust", "HC0", "nonrobust", "HC1", "HC2", "nonrobust", "HC3"][seed % 7]
    fit = csacodes.ols(formula, pooled(frame), cov_type=cov_type).compute(**GUARDED)
    expected = smf.ols(formula, frame).fit(cov_type=cov_type)
    tests = ("fvalue", "f_pvalue") if cov_type == "nonrobust" or "Intercept" in fit.params else ()
    assert_fit_like(fit, expected, 1e-10, (*OF_OLS, *tests))
    np.testing.assert_allclose(fit.cov_params(), expected.cov_params(), 1e-7, 1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_glm_matches_statsmodels(pooled, seed):
    frame = trial(np.random.default_rng(seed), 900)
    family, response = [("binomial", "died"), ("poisson", "visits")][seed // 8 % 2]
    formula, offset = f"{response} ~ {random_terms(seed)}", "np.log(years)" if seed % 3 else None
    table = pooled(frame)
    model = csacodes.glm(formula, table[table["age"] >= 18], family=family, offset=offset)
    adults = frame[frame["age"] >= 18]
    shift = np.log(adults["years"]) if offset else None
    expected = smf.glm(formula, adults, family=FAMILIES[family](), offset=shift).fit(tol=1e-13)
    assert_fit_like(model.compute(**GUARDED), expected, 1e-8, OF_GLM)
    assert model.report.byzantine == 1


def test_the_liar_is_named_and_four_workers_are_enough(pooled, rng):
    model = csacodes.glm("died ~ age", pooled(trial(rng)), "binomial")
    liars = {liar for _ in range(3) for liar in model.compute(**GUARDED).report.liars}
    assert (liars, model.report.threshold) == ({"worker-0"}, 4)


def test_cut_and_dates_in_a_formula(pooled, rng):
    frame = trial(rng)
    formula = "outcome ~ pd.cut(age, [0, 40, 65, 99]) + I((left - entered).dt.days)"
    fit = csacodes.ols(formula, pooled(frame)).compute(**GUARDED)
    assert_fit_like(fit, smf.ols(formula, frame).fit(), 1e-10, OF_OLS)


def test_levels_without_rows_go_and_the_next_becomes_the_reference(pooled, rng):
    frame = trial(rng)
    table, formula = pooled(frame), "outcome ~ ward * age + C(stage)"
    rows = [t[(t["ward"] != "east wing") & (t["stage"] != 2)] for t in (table, frame)]
    fit = csacodes.ols(formula, rows[0]).compute(**GUARDED)
    assert_fit_like(fit, smf.ols(formula, rows[1]).fit(), 1e-10, OF_OLS)
    with pytest.raises(csacodes.InvalidInput, match="reference .* has no row"):
        csacodes.ols("outcome ~ C(stage, Treatment(2))", rows[0]).compute(**GUARDED)


def test_each_owner_codes_against_the_levels_of_the_pool(pooled, rng):
    frame = trial(rng).sort_values("ward")
    fit = csacodes.ols("outcome ~ ward", pooled(frame)).compute(**GUARDED)
    assert_fit_like(fit, smf.ols("outcome ~ ward", frame).fit(), 1e-10, OF_OLS)


def test_true_counts_as_one_in_a_response(client, rng):
    frame = trial(rng)
    table = client.table(frame.assign(dead=frame["died"] == 1))
    fits = [csacodes.glm(f"{y} ~ age", table, "binomial").compute() for y in ("died", "dead")]
    assert fits[0].params.equals(fits[1].params)


def test_ill_conditioned_columns_keep_every_digit(client, rng):
    year = rng.integers(2000, 2020, 50)
    frame = pd.DataFrame({"year": year, "y": rng.normal(size=50)})
    formula = "y ~ year + I(year ** 2) + I(year ** 3)"
    with pytest.warns(UserWarning, match="nearly dependent"):
        fit = csacodes.ols(formula, client.table(frame)).compute()
    x, y = exact(np.vander(year, 4, increasing=True)), exact(frame["y"])
    params, inverse = solve(x.T @ x, x.T @ y), solve(x.T @ x, exact(np.eye(4)))
    assert fit.params.tolist() == list(map(float, params))
    variances = np.diagonal(inverse) * ((y - x @ params) ** 2).sum() / Fraction(46)
    np.testing.assert_allclose(fit.bse**2, variances.astype(float), rtol=1e-12)


def test_a_model_of_many_terms(client, rng):
    frame = pd.DataFrame(rng.normal(3, 1, (300, 61))).add_prefix("x")
    formula = "x0 ~ " + " + ".join(frame.columns[1:])
    fit = csacodes.ols(formula, client.table(frame), cov_type="HC1").compute()
    assert_fit_like(fit, smf.ols(formula, frame).fit(cov_type="HC1"), 1e-10, OF_OLS)


def test_long_integers_are_multiplied_exactly(rng):
    a, b = (exact(rng.integers(-(2**62), 2**62, shape)) ** 3 for shape in ((9, 2100), (2100, 8)))
    assert (exact_product(a, b) == a.dot(b)).all()


def test_an_outlier_is_not_taken_for_separation(client, rng):
    frame = trial(rng)
    expected = smf.glm("died ~ age", frame[1:], family=sm.families.Binomial()).fit(tol=1e-13)
    frame.loc[0, ["age", "died"]] = 999_999, 1
    fit = csacodes.glm("died ~ age", client.table(frame), "binomial").compute()
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        (
            "outcome ~ age + bmi + I(age / 3 + bmi) + dose",
            None,
            r"age, bmi, I\(age / 3 \+ bmi\) are",
        ),
        (
            "outcome ~ stage + C(stage)",
            None,
            r"Intercept, C\(stage\)\[T.2\].*, stage are dependent",
        ),
        ("outcome ~ age + I(0 * bmi)", None, r"I\(0 \* bmi\) are zero"),
        ("died ~ age + I(2 * age)", "binomial", r"age, I\(2 \* age\) are dependent"),
        ("I(age > 50) ~ age", "binomial", "separation: along Intercept, age"),
        (
            "I(died * (stage < 3)) ~ age + C(stage)",
            "binomial",
            r"separation: along C\(stage\)\[T.3\],",
        ),
        ("I(visits * ~smoker) ~ smoker", "poisson", r"separation: along smoker\[T.True\],"),
        ("I(0 * died) ~ 1", "binomial", "separation"),
        ("stage ~ age", "binomial", "stage must be 0 or 1"),
        ("outcome ~ age", "poisson", "outcome must be 0 or more"),
        ("sex ~ age", "binomial", r"I\(sex == 'F'\)"),
        ("outcome ~ entered", None, "is a date"),
        ("outcome ~ age.where(age > 200)", None, "0 rows without a gap"),
        ("outcome ~ weight", None, "no column 'weight'"),
        ("outcome ~ age +", None, "formula"),
        ("age + bmi", None, "a response and terms"),
        ("outcome ~ C(stage, Sum)", None, "no column 'Sum'"),
        ("outcome ~ bs(age, 3)", None, "it calls bs"),
        ("outcome ~ I(__import__('os').getpid())", None, "it calls"),
        ("outcome ~ age.__class__()", None, "it calls"),
        ("outcome ~ I(age ** 9 ** 9 ** 9)", None, "cannot be worked out"),
    ],
)
def test_a_model_that_cannot_be_fitted_gives_no_numbers(client, rng, formula, family, message):
    def fit(table):
        model = csacodes.glm(formula, table, family) if family else csacodes.ols(formula, table)
        return model.compute()

    with pytest.raises(csacodes.InvalidInput, match=message):
        fit(client.table(trial(rng)))


def test_a_model_that_has_not_converged_gives_no_numbers(client, rng):
    with pytest.raises(csacodes.InvalidInput, match="did not converge in 2 iterations"):
        csacodes.glm("died ~ age", client.table(trial(rng)), "binomial", maxiter=2).compute()


def test_errors_that_divide_by_no_slack_are_refused(client):
    table = client.table({"y": [1.0, 2, 4, 9], "g": list("aaab")})
    with pytest.raises(csacodes.InvalidInput, match="HC3 is not defined"):
        csacodes.ols("y ~ g", table, cov_type="HC3").compute()
    assert csacodes.ols("y ~ g", table, cov_type="HC1").compute().nobs == 4


def test_a_formula_cannot_grow_without_bound(client):
    table = client.table({f"x{number}": [1.0] for number in range(40)})
    for terms in (" * ".join(table), f"({' + '.join(table)}) ** 30"):
        with pytest.raises(csacodes.LimitExceeded, match="at most 700 terms"):
            csacodes.ols(f"x0 ~ {terms}", table)


def test_an_owners_text_stays_text_in_a_summary(client, give):
    levels = ["<b>a</b>", "b\x1b[2J"]
    table = client.table(give(pd.DataFrame({"y": [1, 2, 3, 5], "g": levels * 2})))
    fit = csacodes.ols("y ~ 0 + g", table).compute(**GUARDED)
    assert "\x1b" not in f"{fit.summary()}{table}{table['g'].value_counts().compute(**GUARDED)}"
    assert "g[&lt;b&gt;a&lt;/b&gt;]" in fit.summary()._repr_html_()
    assert "No. observations    4" in str(fit.summary())
