"""Tables side by side, against pandas and statsmodels on the joined frame."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import csacodes
from tests.tables.trials import GUARDED, assert_fit_like, assert_like, trial

CLINIC, LAB = ["age", "sex", "ward", "outcome"], ["bmi", "dose", "stage"]


@pytest.fixture
def frame(rng):
    return trial(rng, 120, gaps=0).assign(patient=rng.permutation(120) + 1000)


@pytest.fixture
def analyst(cluster):
    """Products across owners take more workers than the site has."""
    with csacodes.Client(cluster.address) as client:
        yield client


@pytest.fixture(params=["sources", "one of the client's"])
def table(analyst, give, frame, request):
    lab = frame[[*LAB, "patient"]].sample(frac=1, random_state=1)
    other = give(lab, 1, "parquet") if request.param == "sources" else lab.set_index("patient")
    return analyst.table([give(frame[["patient", *CLINIC]]), other], on="patient")


def test_summaries_match_pandas(analyst, table, frame):
    makers = [
        lambda t: t[["age", "bmi"]].agg(["count", "mean", "std"]),
        lambda t: t[["age", "bmi", "dose"]].corr(),
        lambda t: t.groupby("sex")[["bmi", "age"]].agg(["mean", "var"]),
        lambda t: t.groupby(["ward", "stage"]).size(),
        lambda t: ((t["age"] - np.log(t["dose"])) / 3 * t["bmi"]).mean(),
        lambda t: t["sex"].count(),
    ]
    for make in makers:
        assert_like(make(table).compute(secure=1), make(frame))
    together = analyst.compute(*(make(table) for make in makers), secure=1)
    assert_like(together[3], makers[3](frame))


@pytest.mark.parametrize(
    ("terms", "cov_type"),
    [("age + sex + np.log(dose) + C(stage)", "HC1"), ("sex * bmi + ward:C(stage)", "nonrobust")],
)
def test_ols_matches_statsmodels(table, frame, terms, cov_type):
    fit = csacodes.ols(f"outcome ~ {terms}", table, cov_type=cov_type).compute(secure=1)
    expected = smf.ols(f"outcome ~ {terms}", frame).fit(cov_type=cov_type)
    assert_fit_like(fit, expected, 1e-10, ["rsquared"])


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda t: t[t["age"] > 18], "cannot be filtered"),
        (lambda t: t.dropna(), "cannot be filtered"),
        (lambda t: csacodes.glm("age ~ bmi", t, "poisson"), "no owner has all of a row"),
        (lambda t: csacodes.ols("age ~ bmi", t, cov_type="HC3"), "leverage"),
        (lambda t: (t["age"] / t["bmi"]).mean().compute(), "takes columns of several owners"),
        (lambda t: t["patient"].mean(), "keys stay with their owners"),
    ],
)
def test_what_no_owner_can_do_is_refused(table, misuse, message):
    with pytest.raises(csacodes.InvalidInput, match=message):
        misuse(table)


def test_gaps_are_refused_only_in_a_column_that_is_used(analyst, give, frame):
    frame.loc[3, ["bmi", "sex"]] = np.nan
    parts = [give(frame[["patient", *CLINIC]]), give(frame[["patient", *LAB]], 1)]
    t = analyst.table(parts, on="patient")
    for lazy in (t["bmi"].count(), t.groupby("sex")["dose"].mean(), csacodes.ols("dose ~ sex", t)):
        with pytest.raises(csacodes.InvalidInput, match="(bmi|sex).* has gaps.*fillna"):
            lazy.compute(secure=1)
    cured = t["bmi"].fillna(26).cov(t["age"]).compute(secure=1)
    assert_like(cured, frame["bmi"].fillna(26).cov(frame["age"]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("1 2 4", "keys .* differ"),
        ("1 2", "keys .* differ"),
        ("1 2 2", "repeats"),
        ("1 2 NA", "gaps"),
    ],
)
def test_keys_that_differ_are_refused(client, give, keys, message):
    other = give("k,y\n" + "".join(f"{key},5\n" for key in keys.split()), 1)
    with pytest.raises(csacodes.InvalidInput, match=message):
        client.table([give("k,x\n1,1\n2,1\n3,1\n"), other], on="k")


def test_a_column_that_both_have_is_never_ignored_in_silence(client, give):
    parts = [give("k,visit,x\na,1,1\nb,2,3\n"), give("k,visit,y\nb,1,1\na,2,5\n", 1)]
    with pytest.warns(UserWarning, match="several tables have the columns visit"):
        t = client.table(parts, on="k")
    with pytest.raises(csacodes.InvalidInput, match="one owner must rename it"):
        t["visit"]
    assert (t["x"] * t["y"]).sum().compute(**GUARDED) == 8
