"""Row steps and summaries on three owners' files, against pandas on the pooled frame."""

import numpy as np
import pandas as pd
import pytest

import csacodes
from tests.support import exact
from tests.tables.trials import GUARDED, assert_like, trial

NUMBERS = ["age", "bmi", "dose"]
EDGES = [0, 30, 60, np.inf]


def cut(column, *edges, **options):
    is_lazy = not isinstance(column, pd.Series)
    return column.cut(*edges, **options) if is_lazy else pd.cut(column, *edges, **options)


STEPS = [
    lambda t: t["age"] + 2 * t["bmi"] - t["dose"] / 3,
    lambda t: 100 / t["bmi"] - (1 - t["dose"]) ** 2 + 2 ** t["stage"],
    lambda t: -t["age"] // 7 + t["age"] % 7 + np.float64(3) * t["stage"],
    lambda t: t["age"] * t["stage"] ** 2,
    lambda t: np.log(t["dose"]) + np.exp(-t["dose"]) + np.sqrt(t["bmi"]),
    lambda t: np.log10(t["dose"]) * np.log2(t["age"]) + np.log1p(t["dose"]),
    lambda t: abs(t["outcome"]) + (t["bmi"] - 26).abs() + np.abs(t["age"] - 40),
    lambda t: np.sqrt(t["outcome"]),
    lambda t: (t["bmi"] > 25) & ~(t["dose"] <= 1) | (t["age"] == 40),
    lambda t: (t["bmi"] != 25.0) & (np.int64(30) < t["age"]),
    lambda t: t["bmi"] >= t["age"],
    lambda t: (t["sex"] == "F") | t["smoker"],
    lambda t: t["sex"] != "F",
    lambda t: t["sex"] == "unknown",
    lambda t: t["sex"].isna() | t["left"].isna() & t["bmi"].notna(),
    lambda t: t["ward"].isin(["north", "east wing", "west"]),
    lambda t: t["grade"].isin([0, 2, np.nan]),
    lambda t: t["grade"].isin([]),
    lambda t: t["bmi"].between(22, 28.5),
    lambda t: t["age"].between(30, 60, inclusive="left"),
    lambda t: t["bmi"].fillna(0) + t["dose"].fillna(t["bmi"]),
    lambda t: t["sex"].fillna("unknown") == "unknown",
    lambda t: t["age"].where(t["bmi"] > 25),
    lambda t: t["age"].where(t["smoker"], 0),
    lambda t: t["bmi"].where(t["sex"] == "M", t["dose"]),
    lambda t: t["ward"].where(t["smoker"], t["sex"]) == "M",
    lambda t: t["bmi"].clip(22, 30) + t["age"].clip(upper=t["bmi"]) + t["dose"].clip(1, np.inf),
    lambda t: (t["left"] - t["entered"]).dt.days / 7,
    lambda t: (t["left"] - t["entered"]) / pd.Timedelta(days=365.25),
    lambda t: (t["left"] - pd.Timestamp("2021-01-01 12:00")).dt.days.astype(float),
    lambda t: (t["entered"] + pd.Timedelta(hours=5) - t["left"]).dt.total_seconds(),
    lambda t: t["left"] > "2021-03-01",
    lambda t: t["smoker"].astype(int) + (t["age"] > 50),
    lambda t: cut(t["age"], EDGES, labels=["young", "middle", "old"]) >= "middle",
    lambda t: t[t["smoker"]]["age"] + t[t["bmi"] > 25]["dose"],
    lambda t: t.assign(x=t[t["smoker"]]["age"])["x"],
    lambda t: t[t["age"] >= 18].assign(a=np.log(t["dose"]), b=lambda d: d["a"] * d.age)["b"],
    lambda t: t.dropna()["age"],
    lambda t: t.dropna(subset=["bmi", "sex"], how="all")["age"],
    lambda t: t["dose"][t["stage"] > 1].dropna(),
    lambda t: t[t["age"] > 200]["bmi"],
]
SUMMARIES = [
    lambda t: t.count(),
    lambda t: t.isna().sum(),
    lambda t: t[NUMBERS].sum(),
    lambda t: t[["age", "smoker"]].sum(),
    lambda t: t.mean(numeric_only=True),
    lambda t: t[NUMBERS].var(ddof=0),
    lambda t: t[NUMBERS].std(),
    lambda t: t[NUMBERS].agg(["count", "mean", "std"]),
    lambda t: t.agg({"age": ["sum", "var"], "bmi": "mean"}),
    lambda t: t.agg({"age": "sum", "bmi": "mean"}),
    lambda t: t["bmi"].agg(["count", "sum"]),
    lambda t: t["left"].mean(),
    lambda t: (t["left"] - t["entered"]).mean(),
    lambda t: (t["left"] - t["entered"]).std(),
    lambda t: t[NUMBERS].cov(),
    lambda t: t[[*NUMBERS, "smoker"]].corr(),
    lambda t: t[NUMBERS].corr(min_periods=220),
    lambda t: t["bmi"].cov(t["dose"], ddof=0),
    lambda t: t["bmi"].corr(t[t["smoker"]]["dose"]),
    lambda t: t["ward"].value_counts(),
    lambda t: t["sex"].value_counts(normalize=True, dropna=False),
    lambda t: t["stage"].value_counts(ascending=True),
    lambda t: t["grade"].value_counts(),
    lambda t: t["smoker"].value_counts(),
    lambda t: cut(t["age"], [0, 10, 30, 60, 99]).value_counts(),
    lambda t: cut(t["age"], [15, 30, 60], include_lowest=True).value_counts(sort=False),
    lambda t: cut(t["age"], [15, 30, 60], right=False).value_counts(sort=False),
    lambda t: t.value_counts(["sex", "smoker"]),
    lambda t: t["ward"].describe(),
    lambda t: t[["ward", "sex"]].describe(),
    lambda t: t.groupby("sex").size(),
    lambda t: t.groupby(["sex", "stage"]).size(),
    lambda t: t.groupby("sex", dropna=False).size(),
    lambda t: t[t["ward"] != "south"].groupby(["ward", "grade", "smoker"]).size(),
    lambda t: t.groupby("sex")[NUMBERS].agg(["count", "mean", "std"]),
    lambda t: t.groupby("ward").mean(numeric_only=True),
    lambda t: t.groupby("ward").count(),
    lambda t: t.groupby(["ward", "age"])["bmi"].var(),
    lambda t: t.groupby("stage")["age"].sum(),
    lambda t: t.groupby("stage").bmi.agg(["mean", "count"]),
    lambda t: t.groupby("stage").agg({"age": "sum", "bmi": ["mean", "std"]}),
    lambda t: t.groupby("stage").agg(n=("bmi", "count"), average=("bmi", "mean")),
    lambda t: t.groupby(t["age"] > 50)["dose"].mean(),
    lambda t: t.groupby(t["age"] // 10 * 10)["dose"].mean(),
    lambda t: t.groupby(cut(t["age"], [0, 10, 50, 99]))["dose"].mean(),
    lambda t: t.groupby([cut(t["age"], [0, 10, 50, 99]), "sex"], observed=False).size(),
    lambda t: t.groupby("sex")["ward"].value_counts(normalize=True),
    lambda t: t.groupby("sex")[NUMBERS].corr(),
    lambda t: t.groupby("sex")[NUMBERS].cov(),
    lambda t: t[t["age"] > 200][NUMBERS].agg(["count", "sum", "mean", "std"]),
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffixes", [("csv", "parquet", "xlsx"), None])
def test_row_steps_match_pandas(client, pooled, rng, suffixes):
    frame = trial(rng)
    table = pooled(frame, suffixes) if suffixes else client.table([frame[:99], frame[99:]])
    wanted = [(make, name) for make in STEPS for name in ("count", "sum", "var")]
    found = client.compute(*(getattr(make(table), name)() for make, name in wanted), **GUARDED)
    for place, (result, (make, name)) in enumerate(zip(found, wanted, strict=True)):
        print(place // 3, name)
        assert_like(result, getattr(make(frame), name)())


@pytest.mark.parametrize("make", SUMMARIES, ids=range(len(SUMMARIES)))
def test_summaries_match_pandas(pooled, make):
    frame = trial(np.random.default_rng(6))
    assert_like(make(pooled(frame)).compute(**GUARDED), make(frame))


def test_describe_lacks_only_the_order_statistics(pooled, rng):
    frame = trial(rng).drop(columns=["entered", "left"])
    table, kept = pooled(frame), ["count", "mean", "std"]
    assert_like(table.describe().compute(**GUARDED), frame.describe().loc[kept])
    assert_like(table["bmi"].describe().compute(**GUARDED), frame["bmi"].describe()[kept])
    by_sex = frame.groupby("sex")["age"].describe()[kept]
    assert_like(table.groupby("sex")["age"].describe().compute(**GUARDED), by_sex)
    everything = table.describe(include="all").compute(**GUARDED)
    assert everything.loc["top", "ward"] == frame["ward"].mode()[0]


def test_sums_are_exact_across_the_whole_range_of_floats(pooled, rng):
    x = rng.normal(size=60) * 10.0 ** rng.integers(-300, 150, 60)
    x[:2] = 5e-324, -x.max()
    table = pooled(pd.DataFrame({"x": x, "y": 1e9 + rng.normal(size=60)}))
    found = table.agg(["sum", "var"]).compute(**GUARDED)
    assert found.loc["sum", "x"] == float(exact(x).sum())
    assert found.loc["var", "x"] == float(exact(x).var() * 60 / 59)


def test_a_long_table_is_summed_in_blocks(client, rng):
    frame = trial(rng, 70_000, gaps=0)
    frame.loc[40_000, "bmi"] = np.nan
    for make in (lambda t: t[NUMBERS].cov(), lambda t: t.groupby("ward")[NUMBERS].std()):
        assert_like(make(client.table(frame[[*NUMBERS, "ward"]])).compute(), make(frame))


def test_a_comparison_with_a_gap_of_a_nullable_dtype_is_a_gap(client, give):
    frame = pd.DataFrame({"x": pd.array([1, 2, None, 4], "Int64"), "y": [1.0, 2.0, 4.0, 8.0]})
    for table in (client.table(frame), client.table(give(frame, suffix="parquet"))):
        for make in (lambda t: t["x"] != 1, lambda t: ~(t["x"] > 1) | (t["y"] > 7)):
            assert table[make(table)]["y"].sum().compute(**GUARDED) == frame[make(frame)]["y"].sum()


def test_an_infinite_value_is_an_error_unless_its_row_is_left_out(pooled):
    frame = pd.DataFrame({"dose": [1.0, 2, 4, 0, 8, 16], "x": [1, 2, 3, np.nan, 5, 6]})
    t = pooled(frame)
    logs = np.log2(t["dose"])
    for lazy in (logs.mean(), (logs - logs).count(), t[logs > 0].count(), np.exp(logs).sum()):
        with pytest.raises(csacodes.InvalidInput, match=r"log2\(dose\) is infinite.*filter"):
            lazy.compute(**GUARDED)
    cured = [
        t[t["dose"] > 0].assign(y=logs)["y"].sum(),
        logs.where(t["dose"] > 0).sum(),
        logs[(t["dose"] > 0) & (logs >= 0)].sum(),
    ]
    assert [each.compute(**GUARDED) for each in cured] == [10, 10, 10]
    assert csacodes.ols("x ~ np.log(dose)", t).compute(**GUARDED).nobs == 5


def test_results_of_tables_and_arrays_are_computed_together(client, pooled, rng):
    frame = trial(rng)
    t, x = pooled(frame), client.array([1, 2])
    job = client.submit("compute", t["age"].sum(), x.sum(), t["sex"].count(), **GUARDED)
    assert job.result() == (frame["age"].sum(), 3, frame["sex"].count())
    assert len(job.report.jobs) == 2


def test_a_result_explains_itself_and_keeps_its_report(pooled, rng):
    t = pooled(trial(rng))
    lazy = t[(t["age"] >= 18) & (t["sex"] == "F")].groupby("ward")["bmi"].mean()
    line = "9 sums of bmi, for each ward, over the rows where (age >= 18) & (sex == 'F')"
    assert f"the client learns {line}" in lazy.explain()
    assert lazy.report is None
    lazy.compute(**GUARDED)
    assert (lazy.report.learned, lazy.report.threshold, lazy.report.secure) == ([line], 4, 1)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda t: t["age"].median(), "would need the rows"),
        (lambda t: t.head(), "rows stay with their owners"),
        (lambda t: t.agg(["min"]), "not offered"),
        (lambda t: t.mean(), "'sex' holds no numbers.*numeric_only"),
        (lambda t: t["sex"].mean(), "is a category"),
        (lambda t: t["sex"] < "M", "no order"),
        (lambda t: t["sex"] == "f", "no level 'f'; it has 'F'"),
        (lambda t: t["age"] == "old", "the text 'old'"),
        (lambda t: t[t["age"]], "needs true or false"),
        (lambda t: 1 < t["age"] < 5, "neither true nor false"),
        (lambda t: t["smoker"] + t["smoker"], "two meanings"),
        (lambda t: t["age"] + np.ones(240), "single values"),
        (lambda t: t["bmi"].fillna(t["bmi"].mean()), "summary that has been computed"),
        (lambda t: t["age"].cut(3), "needs its edges"),
        (lambda t: pd.cut(t["age"], [0, 1]), "would need the rows"),
        (lambda t: t["left"] + t["left"], "subtract dates"),
        (lambda t: t.groupby("dose"), "too many distinct values.*cut"),
        (lambda t: t["extra"], "has no column 'extra', so the pool has none"),
        (lambda t: t["weight"], "no column 'weight'; the columns are age, bmi"),
        (lambda t: t.count().compute(precision=8), "no meaning for a table"),
        (lambda t: np.sin(t["age"]), "numpy.sin"),
    ],
)
def test_a_misuse_is_refused_and_no_message_advises_fetching(pooled, rng, misuse, message):
    with pytest.raises(csacodes.InvalidInput, match=message) as refusal:
        misuse(pooled(trial(rng)))
    assert "compute() first" not in str(refusal.value)


def test_the_columns_of_two_tables_are_not_paired(client):
    a, b = client.table({"x": [1, 2]}), client.table({"x": [3, 4]})
    with pytest.raises(csacodes.InvalidInput, match="one client.table"):
        a["x"] + b["x"]
