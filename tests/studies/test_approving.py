"""What `csacodes approve` says and refuses, on the owner's rows."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes.rows.steps import Verb, step
from csacodes.rows.work import Sums
from csacodes.studies.small_cells import Contents, Released, differing_in_few
from tests.studies.conftest import SCHEMA, patients


def test_the_account_has_the_columns_the_rows_the_sums_and_the_pool(site, client, t):
    adults = t[(t["age"] >= 40) & t["sex"].isin(["F"])]
    by_band = adults.groupby(t["age"].cut([0, 60, 100]))["bmi"].mean()
    study = client.propose(site.study, by_band, csacodes.ols("outcome ~ age * sex + C(stage)", t))
    printed = site.approve()
    for words in (
        f"Study {study}, on your 'patients.csv'",
        "Columns used: age, sex, bmi, stage, outcome",
        "Pool: source-0/patients, source-1/patients",
        "the number of rows, the sum of bmi; for each age cut after [0, 60, 100] (2 groups)",
        "rows: those where (age >= 40) & (sex in ['F']), but for any with a gap in bmi",
        "Result 2: Least squares for outcome",
        "the intercept; sex is 'M'; stage is 2; stage is 3; age; age * (sex is 'M')",
    ):
        assert words in printed


def test_a_long_step_cannot_hide_its_end(site, client, t):
    padded = t["outcome"]
    for number in range(80):
        padded = padded + number
    client.propose(site.study, (padded + 12345 * t["bmi"]).sum())
    printed = site.approve()
    assert all(f"+ {number}" in printed for number in range(80))
    assert "12345 * bmi" in printed


@pytest.mark.parametrize(("answer", "status"), [("y\n", 0), ("\n", 1), ("no\n", 1), ("", 1)])
def test_it_asks_unless_told_yes(site, client, t, monkeypatch, answer, status):
    client.propose(site.study, t["age"].mean())
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    assert site.command(site.study)[0] == status
    assert ("patients.csv" in site.command("--list")[1]) == (status == 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda t: t[t["age"] == 97]["bmi"].sum(),
            "the sum of bmi where (age == 97) singles out 1 row",
        ),
        (lambda t: t[t["age"] < 97]["bmi"].count(), "singles out 1 row"),
        (lambda t: t["ward"].value_counts(), "where ward is 'isolation' singles out 2 rows"),
        (lambda t: t["twin"].sum(), "singles out 3 rows"),
        (lambda t: (~t["twin"]).sum(), "singles out 3 rows"),
        (lambda t: (1 + t["bmi"] * (t["age"] == 97)).sum(), "singles out 1 row"),
        (
            lambda t: t["bmi"].where(t["age"] < 90, 1).sum(),
            "from the sum of bmi, of this study, in 1",
        ),
        (lambda t: t[t["ward"] != "isolation"]["bmi"].sum(), "of this study, in 2 rows"),
        (lambda t: csacodes.ols("outcome ~ ward", t), "singles out 2 rows"),
        (
            lambda t: csacodes.glm("I(twin | (sex == 'F')) ~ sex", t[t["age"] > 0], "binomial"),
            " row",
        ),
        (lambda t: np.log(t["bmi"]).mean(), "log(bmi) is infinite"),
        (lambda t: (t["bmi"] * 1e30).var(), "too large for the one scale"),
        (lambda t: (t["bmi"] * 1e-30).var(), "too small for the one scale"),
    ],
)
def test_a_result_that_singles_out_rows_is_refused_and_named(site, client, t, make, message):
    client.propose(site.study, t["age"].mean(), make(t), t["bmi"].sum())
    refusal = site.refusal("--allow-iterations=9")
    assert refusal.startswith("csacodes: result 2 (")
    assert message in refusal
    assert "No study" in site.command("--list")[1]


def test_only_the_owner_can_lower_the_smallest_cell(site, client, t):
    client.propose(site.study, t["twin"].sum())
    assert "singles out 3 rows" in site.refusal("--min-cell=4")
    text = site.study.read_text()
    site.study.write_text(json.dumps(json.loads(text) | {"min_cell": 1}))
    assert "it is no study" in site.refusal()
    site.study.write_text(text)
    site.approve("--min-cell=3")
    assert t["twin"].sum().compute(secure=1) == 6


def test_an_owner_with_one_row_is_that_row(site, client, t):
    site.save(0, patients(0)[:1])
    client.propose(site.study, t["bmi"].sum())
    assert "singles out 1 row" in site.refusal()


@pytest.mark.parametrize(("rows", "refused"), [(17, True), (18, False)])
def test_a_model_has_at_most_a_third_as_many_terms_as_rows(site, client, t, rows, refused):
    site.save(0, patients(0)[10 : 10 + rows])
    client.propose(
        site.study, csacodes.ols("bmi ~ age + I(age**2) + np.log(age) + I(1/age) + stage", t)
    )
    status, printed = site.command(site.study, "--yes")
    assert (bool(status), "6 terms, which is more than a third" in printed) == (refused, refused)


@pytest.mark.parametrize("revoked", [False, True])
def test_a_study_is_compared_with_earlier_approvals(site, client, t, revoked):
    first = client.propose(site.study, t[t["age"] < 200]["bmi"].sum())
    site.approve()
    if revoked:
        assert site.command(first[:8], "--revoke")[0] == 0
    client.propose(site.study, t[t["age"] < 90]["bmi"].sum())
    assert f"of the study {first}, in 1 row" in site.refusal()


@pytest.mark.parametrize("with_key", [True, False])
@pytest.mark.parametrize(
    ("change", "refused"),
    [
        (lambda f: pd.concat([patients(5)[20:21], f]), "in 1 row"),
        (lambda f: f[2:].sample(frac=1, random_state=0), "in 2 rows"),
        (lambda f: f.assign(bmi=f["bmi"].mask(f.index < 3, 50.0)), "in 3 rows"),
        (lambda f: f.sample(frac=1, random_state=0).assign(note="other"), ""),
        (lambda f: pd.concat([f, patients(5)[20:25]]), ""),
    ],
)
def test_a_changed_table_is_compared_with_what_it_was(site, client, t, with_key, change, refused):
    schema = SCHEMA if with_key else {"fields": SCHEMA["fields"]}
    site.save(0, site.frames[0], schema)
    client.propose(site.study, t["bmi"].mean())
    site.approve()
    site.save(0, changed := change(site.frames[0]), schema)
    if refused:
        assert f"as it was when that was approved, {refused}" in site.refusal()
    else:
        site.approve()
        expected = pd.concat([changed, site.frames[1]])["bmi"].mean()
        assert t["bmi"].mean().compute(secure=1) == pytest.approx(expected)


def test_nothing_is_approved_while_the_history_cannot_be_read(site, client, t):
    client.propose(site.study, t["bmi"].mean())
    site.approve()
    [rows] = (site.folders[0] / ".approvals").glob("*.rows")
    assert (rows.stat().st_mode & 0o777, b"SECRET" in rows.read_bytes()) == (0o600, False)
    rows.write_bytes(b"")
    client.propose(site.study, t["age"].mean())
    assert "cannot be read; restore it" in site.refusal()
    rows.with_suffix(".json").write_text("{")
    assert "cannot be read" in site.refusal()


def test_the_search_finds_what_a_plain_comparison_finds(rng):
    columns = tuple(step(Verb.COLUMN, column=name) for name in "abcd")
    for _ in range(20):
        base = rng.integers(0, 3, 60) * (rng.random(60) < rng.random())
        values = [np.where(rng.random(60) < 0.04, 7.0, base) for _ in columns]
        pairs = tuple(itertools.combinations_with_replacement(range(-1, 4), 2))
        ours = Released(
            [Sums(columns, pairs)], Contents(dict(zip(columns, values, strict=True)), 60)
        )
        terms = {(i, j): [*values, np.ones(60)][i] * [*values, np.ones(60)][j] for i, j in pairs}
        apart = {
            (tuple(a), tuple(b)): (a != b).sum() for a in terms.values() for b in terms.values()
        }
        found = differing_in_few(ours, ours, 5)
        found = {(tuple(terms[a.pair]), tuple(terms[b.pair])): count for a, b, count in found}
        assert found == {pair: count for pair, count in apart.items() if 0 < count < 5}
        few = {
            pair
            for pair, own in terms.items()
            if 0 < 60 - pd.Series(own).value_counts().max() < 5 or 0 < np.count_nonzero(own) < 5
        }
        assert {place.pair for place, _ in ours.resting_on_few(5)} == few


@pytest.mark.parametrize(
    "make",
    [
        lambda t: csacodes.glm("died ~ age", t, "binomial"),
        lambda t: csacodes.ols("bmi ~ age", t, cov_type="HC1"),
    ],
)
def test_iterations_need_a_consent_of_their_own(site, client, t, make):
    client.propose(site.study, make(t))
    assert "needs --allow-iterations N" in (refusal := site.refusal())
    assert "trust the analyst" in refusal


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"age"', '"undeclared"', "does not declare"),
        ('"age"', '"patient"', "declares as text or a key"),
        ('"age"', '"a\\u001b[2J\\u202e"', "does not declare"),
        ('"secure": 1', '"secure": 0', "secure=1 or more"),
        ('"format": 1', '"format": 2', "upgrade"),
        ('"source-1"', '"self"', "an owner has a source's name"),
        (
            '"source-1", "data_set": "patients"',
            '"source-0", "data_set": "patients.csv"',
            "with itself",
        ),
        (
            '"source-1", "data_set": "patients"',
            '"source-1", "data_set": "\\u001b[2J"',
            "line of text",
        ),
        ('"verb": "log"', '"verb": "linear", "numbers": [1]', "only a model's own passes"),
        ('"verb": "log"', '"verb": "eval\\u001b"', "no row step"),
        ('"steps"', '"\\u001b[2J"', "it is no study"),
    ],
)
def test_a_study_file_is_not_trusted(site, client, t, old, new, message):
    client.propose(site.study, np.log(t["age"]).mean())
    assert old in site.study.read_text()
    site.study.write_text(site.study.read_text().replace(old, new))
    status, printed = site.command(site.study, "--yes")
    assert (bool(status), message in printed) == (True, True), printed
    assert all(line.isprintable() for line in printed.split("\n"))


def test_what_cannot_be_a_study_is_not_proposed(site, client, t, tmp_path):
    own = client.table({"x": [1]})
    for results, options, message in (
        ([t["age"].mean()], {"secure": 0}, "secure=1 or more"),
        ([], {}, "at least one"),
        ([t], {}, "summaries and models"),
        ([own["x"].sum()], {}, "tables at sources"),
        ([t["age"].sum(), site.table(client, [0, 2])["age"].sum()], {}, "one pool"),
    ):
        with pytest.raises(csacodes.InvalidInput, match=message):
            client.propose(tmp_path / "no.json", *results, **options)
    beside = client.table([{"k": [1], "x": [1]}, {"k": [1], "y": [1]}], on="k")
    with pytest.raises(csacodes.InvalidInput, match="side by side cannot be approved"):
        client.propose(tmp_path / "no.json", beside["x"].sum())
    with pytest.raises(csacodes.PermissionDenied, match="side by side cannot be approved"):
        client.table([site.remote(0), site.remote(1)], on="patient")
    assert not (tmp_path / "no.json").exists()
