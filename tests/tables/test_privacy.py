"""What an owner tells and runs, also for a client that does not keep to the library's ways."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import csacodes
from csacodes.rows.steps import Verb, constant, step
from csacodes.rows.work import RowWork, Sums
from csacodes.v1 import source_pb2 as pb
from csacodes.v1.source_pb2_grpc import SourceServiceStub
from csacodes.wire.tables import row_work_to
from tests.support import stub
from tests.tables.trials import GUARDED, assert_fit_like, assert_like, trial


def first_reply(remote, **opening):
    request = pb.ShareRequest(open=pb.ShareRequest.Open(data_set=remote.name, **opening))
    with stub(SourceServiceStub, remote.address) as service:
        call = service.Share(iter([request]), timeout=30)
        try:
            return next(call)
        finally:
            call.cancel()


def told(remote, **asked):
    return first_reply(remote, outline=True, table=pb.TableRequest(**asked)).description.table


def summed(remote, value, mask=None):
    work = RowWork(told(remote).version, (Sums((value,), ((-1, 0),), mask),))
    return first_reply(remote, row_work=row_work_to(work))


@pytest.fixture
def records(rng):
    rows = range(60)
    return pd.DataFrame(
        {
            "patient_id": [7700 + row // 3 for row in rows],
            "code": [f"SECRET-{row}" for row in rows],
            "surname": ["SECRET-a", "SECRET-b"] * 30,
            "finding": ["fine"] * 59 + ["SECRET lives next to the old mill"],
            "rarely": ["fine"] * 50 + [f"SECRET-{row}" for row in range(10)],
            "stray": ["1"] * 59 + ["SECRET"],
            "ward": ["north"] * 30 + ["south"] * 29 + ["east"],
            "age": rng.normal(50, 9, 60),
        }
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_free_text_and_keys_never_leave_their_owner(client, give, records, suffix):
    if suffix == "parquet":  # This dtype is often there only to save room.
        records = records.astype({"code": "category"}).drop(columns="stray")
    remote = give(records, suffix=suffix)
    info = told(remote, values_of=records.columns)
    assert "SECRET" not in str(info)
    assert {each.name: list(each.levels) for each in info.columns if each.levels} == {
        "ward": ["east", "north", "south"]
    }
    t = client.table(remote)
    assert t["code"].count().compute(**GUARDED) == 60
    for name in ("patient_id", "code", "surname", "finding", "rarely"):
        with pytest.raises(csacodes.InvalidInput, match="stays? with (its|their) owner"):
            t[name].value_counts()
        guess = step(Verb.LEVEL, column=name, levels=map(str, records[name].unique()))
        for read in (guess, step(Verb.COLUMN, column=name)):
            assert "free text or a key" in summed(remote, read).failure.message


def test_an_error_names_a_cell_and_does_not_quote_it(client, give, records):
    with pytest.raises(csacodes.InvalidInput, match="row 61, column 6: the cell is not a number"):
        client.table(give(records))["stray"]
    for schema in ({"fields": [{"name": "code", "type": "number"}]}, {"SECRET": 1}):
        with pytest.raises(csacodes.InvalidInput) as refusal:
            client.table(give(records, schema=json.dumps(schema)))
        assert "SECRET" not in str(refusal.value)
        assert "/" not in str(refusal.value)


def test_a_schema_can_hide_a_column_and_can_show_one(client, give, records):
    fields = [
        {"name": "ward", "type": "string"},
        {"name": "surname", "categories": ["SECRET-a", "SECRET-b"]},
    ]
    info = told(give(records, schema=json.dumps({"fields": fields})))
    assert [each.name for each in info.columns if each.levels] == ["surname"]


def test_what_describes_the_sums_does_not_depend_on_the_rows_that_pass(give, records):
    remote, age = give(records), step(Verb.COLUMN, column="age")
    masks = [step(Verb.LESS, age, constant(limit)) for limit in (0, 40, 200)]
    replies = [summed(remote, step(Verb.LOG, age), mask) for mask in masks]
    for reply in replies:
        reply.description.work = ""  # It is a digest of the request.
    assert replies[0].description.profile.bits
    assert replies[0] == replies[1] == replies[2]
    assert not replies[0].description.rows
    assert not told(remote).rows


@pytest.fixture(scope="module")
def frame():
    return trial(np.random.default_rng(3), 90, gaps=0).assign(patient=[f"p{n}" for n in range(90)])


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, frame):
    """Two owners with pooling rules for their rows, and for their columns."""
    folders = [tmp_path_factory.mktemp("guarded") for _ in range(2)]
    rows = frame[["patient", "age", "bmi", "outcome", "sex", "stage", "dose"]].copy()
    rows.loc[3, "dose"] = np.nan
    sides = [frame[["patient", "age", "outcome"]], frame[["patient", "bmi"]][::-1]]
    for number, folder in enumerate(folders):
        rows[number::2].to_csv(folder / f"rows-{number}.csv", index=False)
        sides[number].to_csv(folder / f"side-{number}.csv", index=False)
    rule = "{0} where owners site/{1}-0|site/{1}-1 and rows 9+"
    rules = [rule.format("pooled", "rows"), rule.format("pooled:columns", "side")]
    flags = {"source": ["--name=site", "--allow-operations", ";".join(rules)]}
    with (
        csacodes.LocalCluster(4, sources=folders, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        addresses = list(enumerate(source.address for source in cluster.sources))
        yield client, lambda name: [csacodes.Remote(at, f"{name}-{n}") for n, at in addresses]


def test_a_pooling_rule_allows_what_needs_only_its_moments(guarded, frame):
    client, remotes = guarded
    t, formula = client.table(remotes("rows")), "outcome ~ age + bmi"
    for make in (
        lambda t: t[["age", "bmi"]].agg(["count", "std"]),
        lambda t: t[["age", "bmi"]].corr(),
    ):
        assert_like(make(t).compute(secure=1), make(frame))
    expected = smf.ols(formula, frame).fit()
    assert_fit_like(csacodes.ols(formula, t).compute(secure=1), expected, 1e-10, ["rsquared"])
    beside = csacodes.ols(formula, client.table(remotes("side"), on="patient"))
    assert_fit_like(beside.compute(secure=1, private_result=True), expected, 1e-10, ["rsquared"])
    with pytest.raises(csacodes.InvalidInput, match="only by its row labels"):
        client.table(remotes("side"), on="age")


@pytest.mark.parametrize(
    "make",
    [
        lambda t: t[t["age"] > 50]["bmi"].mean(),
        lambda t: t[t["sex"] == "F"]["bmi"].mean(),
        lambda t: np.log(t["age"]).mean(),
        lambda t: t.groupby("sex").size(),
        lambda t: t["stage"].value_counts(),
        lambda t: csacodes.ols("outcome ~ age * bmi", t),
        lambda t: csacodes.ols("outcome ~ C(stage)", t),
        lambda t: csacodes.ols("outcome ~ age", t, cov_type="HC1"),
        lambda t: csacodes.glm("stage ~ age", t, "poisson"),
    ],
)
def test_a_policy_allows_no_row_step(guarded, make):
    client, remotes = guarded
    lazy = make(client.table(remotes("rows")))
    with pytest.raises(csacodes.PermissionDenied, match="runs no row steps"):
        lazy.compute(secure=1)


def test_a_source_with_a_policy_enforces_that_itself(guarded):
    client, remotes = guarded
    remote = remotes("rows")[0]
    info = told(remote, values_of=["stage"], key="patient")
    assert {(each.kind, each.tells_levels, each.fault) for each in info.columns} == {
        ("number", False, "")
    }
    assert "runs no row steps" in summed(remote, step(Verb.COLUMN, column="age")).failure.message
    with pytest.raises(csacodes.PermissionDenied, match="exactly its 2 owners"):
        client.table(remote)["age"].mean().compute(secure=1)
    for name in ("dose", "sex"):  # Gaps and text are no more counted than they are summed.
        with pytest.raises(csacodes.InvalidInput, match="its owner finds the details"):
            client.table(remotes("rows"))[name].count().compute(secure=1)
