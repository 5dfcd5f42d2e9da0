"""A source runs what its owner has approved, and nothing else, whatever the client sends."""

import datetime
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import csacodes
from csacodes.client.inputs.source_calls import SourceCall
from csacodes.client.run import execution
from csacodes.ops import parse
from csacodes.rows import models
from csacodes.rows.steps import Verb, constant, step
from csacodes.source.approvals import ApprovalFolder
from csacodes.tables import schedule
from csacodes.tables.result import LazyResult
from tests.studies.conftest import SCHEMA, patients
from tests.tables.trials import assert_fit_like, assert_like


def question(t):
    return t[t["age"] >= 40]["bmi"].mean()


@pytest.fixture
def approved(site, client, t):
    client.propose(site.study, question(t))
    site.approve()
    assert_like(question(t).compute(secure=1), question(site.pooled))


def assert_denied(lazy, message, **options):
    with pytest.raises(csacodes.PermissionDenied, match=message):
        lazy.compute(**{"secure": 1} | options)


def audit(site):
    return [json.loads(line) for line in site.audit.read_text().splitlines()]


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_an_approved_study_gives_what_pandas_and_statsmodels_give(site, client, t, cov_type):
    terms, frame = "age * sex + C(stage)", site.pooled
    linear = csacodes.ols(f"outcome ~ {terms}", t, cov_type=cov_type)
    logistic = csacodes.glm(f"died ~ {terms}", t, "binomial", offset="age / 100")
    baseline = t.groupby("sex")[["age", "outcome"]].agg(["count", "mean", "std"])
    study = client.propose(site.study, baseline, linear, logistic)
    flags = ["--allow-iterations=30", "--min-cell=2"]
    assert_denied(baseline, "in none of them; write the study with client.propose")
    site.approve(*flags, owners=[0])
    assert_denied(baseline, "in none of them")
    site.approve(*flags, owners=[1])
    found = client.compute(baseline, linear, logistic, secure=1)
    expected = frame.groupby("sex")[["age", "outcome"]].agg(["count", "mean", "std"])
    np.testing.assert_allclose(found[0], expected, rtol=1e-12)
    expected = smf.ols(f"outcome ~ {terms}", frame).fit(cov_type=cov_type)
    assert_fit_like(found[1], expected, 1e-10, ["rsquared"])
    family, offset = sm.families.Binomial(), frame["age"] / 100
    expected = smf.glm(f"died ~ {terms}", frame, family=family, offset=offset).fit(tol=1e-13)
    assert_fit_like(logistic.compute(secure=2), expected, 1e-8, ["null_deviance"])
    last = audit(site)[-1]
    assert (last["verdict"], last["studies"]) == ("allowed", [study])
    vectors = [each for line in audit(site) for each in line["coefficients"] if len(each) == 6]
    np.testing.assert_allclose(vectors[-1], expected.params, atol=1e-7)


def test_a_result_runs_again_from_a_new_process(site, approved):
    program = """if True:
        import sys, csacodes
        with csacodes.Client(sys.argv[1], tls=sys.argv[2]) as client:
            t = client.table([csacodes.Remote(each, "patients") for each in sys.argv[3:]])
            print(t[t["age"] >= 40]["bmi"].mean().compute(secure=1))"""
    cluster = site.cluster
    arguments = [
        cluster.address,
        cluster.tls,
        cluster.sources[1].address,
        cluster.sources[0].address,
    ]
    printed = subprocess.check_output([sys.executable, "-c", program, *arguments], timeout=60)
    assert float(printed) == pytest.approx(question(site.pooled))


@pytest.mark.parametrize(
    "make",
    [
        lambda t: t[t["age"] >= 41]["bmi"].mean(),
        lambda t: t[t["age"] > 40]["bmi"].mean(),
        lambda t: question(t[t["sex"] == "F"]),
        lambda t: t["bmi"].mean(),
        lambda t: t[t["age"] >= 40]["outcome"].mean(),
        lambda t: t[t["age"] >= 40]["bmi"].var(),
        lambda t: t[t["age"] >= 40].groupby("sex")["bmi"].mean(),
    ],
    ids=["constant", "comparison", "more filters", "no filter", "column", "squares", "groups"],
)
def test_other_steps_are_refused(client, t, approved, make):
    assert_denied(make(t), "in none of them")
    with pytest.raises(csacodes.PermissionDenied, match="in none of them"):
        client.compute(question(t), make(t), secure=1)


@pytest.mark.parametrize("owners", [[0], [0, 2], [0, 1, 2]], ids=["missing", "swapped", "added"])
def test_another_pool_is_refused(site, client, approved, owners):
    study = site.study.read_text()
    site.study.write_text(study.replace("source-1", "source-2"))
    site.approve(owners=[2])
    assert_denied(question(site.table(client, owners)), "not exactly these owners")


def test_the_workers_catch_a_client_that_lies_about_an_owner(site, client, approved, monkeypatch):
    """The third owner has approved a pool with the first, and is passed off as the second."""
    site.study.write_text(site.study.read_text().replace("source-1", "source-2"))
    site.approve(owners=[2])
    honest = SourceCall.assign

    async def assign(self, assignment):
        if assignment.operand == 0:
            assignment.origins[1].source = "source-1"
        await honest(self, assignment)

    monkeypatch.setattr(SourceCall, "assign", assign)
    assert_denied(question(site.table(client, [0, 2])), "does not come from")


def test_owners_cannot_be_made_to_add_different_sums(site, client, t, monkeypatch):
    """With 0 at one owner, the sum would be the other's own."""
    client.propose(site.study, t["bmi"].sum(), (0 * t["bmi"]).sum())
    site.approve()
    honest, [zeros] = schedule._leaf, next((0 * t["bmi"]).sum()._passes([]))

    def leaf(owner, work, shape):
        other = owner.supplier.source == "source-1"
        return honest(owner, type(work)(work.version, (zeros,)) if other else work, shape)

    monkeypatch.setattr(schedule, "_leaf", leaf)
    assert_denied(t["bmi"].sum(), "unless every owner")


def test_the_workers_only_add(t, approved, monkeypatch):
    monkeypatch.setattr(schedule, "pooled_sum", lambda owners: parse("x0 + 0 * x1", ["x0", "x1"]))
    assert_denied(question(t), "this way to combine")


def test_a_table_is_not_described_as_an_array(site, client, approved):
    with pytest.raises(csacodes.PermissionDenied, match="only the studies"):
        client.array(site.remote(0))


def test_a_job_has_at_least_the_approved_secure(site, client, t):
    client.propose(site.study, question(t), secure=2)
    site.approve()
    for secure in (0, 1):
        assert_denied(question(t), "needs secure=2 or more", secure=secure)
    assert_like(question(t).compute(secure=2), question(site.pooled))


@pytest.mark.parametrize(
    "change",
    [
        lambda site: site.save(0, site.frames[0][1:]),
        lambda site: site.save(0, site.frames[0].assign(note="other")),
        lambda site: site.save(0, site.frames[0].assign(bmi="broken")),
        lambda site: site.save(0, site.frames[0], SCHEMA | {"missingValues": ["0"]}),
    ],
    ids=["row", "unused column", "broken", "schema"],
)
def test_a_changed_file_or_schema_needs_a_new_approval(site, t, approved, change):
    change(site)
    assert_denied(question(t), "approved before the table or its schema changed")
    site.save(0, site.frames[0])
    assert_like(question(t).compute(secure=1), question(site.pooled))


def test_the_same_bytes_read_in_another_way_are_refused(site, client, t):
    site.save(0, site.frames[0].assign(bmi=[f"{1 + n / 1000:.3f}" for n in range(120)], outcome=1))
    client.propose(site.study, question(t))
    site.approve("--decimal=comma", owners=[0])
    site.approve(owners=[1])
    assert_denied(question(t), "does not read as it did")


def test_a_revoked_or_expired_approval_ends_at_once(site, t, approved):
    assert site.command("--revoke", site.study)[0] == 0
    assert "revoked" in site.command("--list")[1]
    assert_denied(question(t), "has been revoked")
    site.approve(f"--until={datetime.date.today()}")
    assert_like(question(t).compute(secure=1), question(site.pooled))
    site.approve(f"--until={datetime.datetime.now().isoformat()}")
    assert_denied(question(t), "has expired")


def test_an_approval_that_ends_while_a_call_is_open_ends_for_it(site, t, approved, monkeypatch):
    honest = execution.assign

    async def assign(*arguments, **options):
        site.command("--revoke", site.study)
        return await honest(*arguments, **options)

    monkeypatch.setattr(execution, "assign", assign)
    assert_denied(question(t), "has been revoked")


def test_an_approval_can_be_for_one_client(site, t, approved):
    site.approve("--client=laptop")
    assert_denied(question(t), "not approved for the client 'client'")
    site.approve("--client=laptop,client")
    assert_like(question(t).compute(secure=1), question(site.pooled))


def test_an_approval_is_for_one_table(site, client, approved):
    folder = site.folders[0]
    for suffix in (".csv", ".schema.json"):
        (folder / f"copy{suffix}").write_bytes((folder / f"patients{suffix}").read_bytes())
    copy = csacodes.Remote(site.remote(0).address, "copy")
    assert_denied(question(client.table([copy, site.remote(1)])), "in none of them")


def test_the_budget_of_iterations_lasts_through_a_restart(site, client, t):
    model = csacodes.glm("died ~ age", t, "binomial")
    client.propose(site.study, model)
    site.approve("--allow-iterations=99")
    used = model.compute(secure=1).iterations
    assert f"{99 - used} of 99" in site.command("--list")[1]
    site.approve(f"--allow-iterations={2 * used - 1}")
    model.compute(secure=1)
    site.cluster.sources[0].restart()
    site.approve("--allow-iterations=99", owners=[1])
    assert_denied(model, "has no iterations left")
    assert "0 of " in site.command("--list")[1]


def passes_with(t, *asked):
    """A result that asks for these sums, as a client of its own making would."""

    def passes(warnings):
        return (yield list(asked))

    return LazyResult(t._selection.pool, "anything", passes)


@pytest.fixture
def rows(site, client, t):
    model = csacodes.glm("died ~ age", t, "poisson")
    client.propose(site.study, model)
    site.approve("--allow-iterations=3")
    return model._model


def test_each_vector_in_a_pass_is_an_iteration(site, t, rows):
    tries = [rows.newton_pass([0, slope])[0] for slope in (0, 0.01, 0.02, 0.03)]
    assert_denied(passes_with(t, *tries), "no iterations left")
    passes_with(t, *tries[:2]).compute(secure=1)
    assert "1 of 3" in site.command("--list")[1]


def test_calls_that_are_opened_together_share_one_budget(site, t, rows, monkeypatch):
    honest = execution.assign

    async def assign(*arguments, **options):
        [ledger] = (site.folders[0] / ".approvals").glob("*.spent")
        ledger.write_text("...")
        return await honest(*arguments, **options)

    monkeypatch.setattr(execution, "assign", assign)
    assert_denied(passes_with(t, *rows.newton_pass([0, 0])), "no iterations left")


def test_sources_that_spend_at_the_same_moment_share_one_budget(site, rows):
    folder = ApprovalFolder(site.folders[0])
    [approval] = folder.all()
    with ThreadPoolExecutor(8) as threads:
        granted = list(threads.map(lambda _: folder.spend(approval, 1), range(16)))
    assert sum(granted) == approval.iterations < 16


def test_only_the_coefficients_of_an_iteration_are_the_clients(t, rows):
    older = step(Verb.LESS, constant(90), step(Verb.COLUMN, column="age"))
    filtered = models.ModelRows(**vars(rows) | {"mask": older})
    assert_denied(passes_with(t, *filtered.newton_pass([0, 0])), "in none of them")


def test_no_coefficients_draw_a_fault_or_more_primes(site, client, t, rows, monkeypatch):
    """The second overflows only for the patient who is 97, and the third has very fine sums."""
    monkeypatch.setattr(schedule, "CLIPPED_SUM", np.inf)
    moduli = []
    for params in ([0, 0], [0, sys.float_info.max / 90], [-1e-290, 1e-300]):
        job = client.submit("compute", passes_with(t, *rows.newton_pass(params)), secure=1)
        moduli.append(job.report.moduli)
    assert moduli[0] == moduli[1] == moduli[2]


def test_a_sum_that_was_cut_off_is_no_result(t, rows):
    with pytest.raises(csacodes.InvalidInput, match="may have been cut off"):
        passes_with(t, *rows.newton_pass([0, 2])).compute(secure=1)


def test_a_client_cannot_tell_two_tables_apart_by_what_is_refused(site, client, t, approved):
    remote = site.remote(0)
    requests = [
        lambda t: repr(t),
        lambda t: t[t["age"] == 97]["bmi"].sum().compute(secure=1),
        lambda t: np.log(t["bmi"]).mean().compute(secure=1),
        lambda t: t.groupby("ward").size().compute(secure=1),
        lambda t: repr(t["stage"].astype("category").dtype),
        lambda t: t.groupby("age"),
        lambda t: t["undeclared"],
        lambda t: question(t).compute(secure=0),
        lambda t: client.submit("compute", question(t), secure=1).report.moduli,
        lambda t: client.array(remote),
        lambda t: client.matmul(remote, remote, secure=1),
        lambda t: client.store(remote, secure=1),
    ]

    def answers():
        for request in requests:
            try:
                yield request(site.table(client))
            except csacodes.Error as error:
                yield type(error), re.sub(r":\d+", "", str(error))  # Either owner may be first.

    first = list(answers())
    assert [each[0] for each in first[-3:]] == [csacodes.PermissionDenied] * 3
    assert "SECRET" not in str(first)
    other = patients(8, 300)[10:].assign(bmi=lambda f: f["bmi"] * 1e9, ward="north", stage=2)
    site.save(0, other.assign(undeclared="text"))
    site.approve()
    assert list(answers()) == first


def test_a_table_is_described_by_its_schema_alone(site, client):
    (site.folders[0] / "patients.csv").write_bytes(b"\0")
    t = site.table(client, [0])
    assert list(t.columns) == [each["name"] for each in SCHEMA["fields"]]
    assert list(t["ward"].dtype.categories) == ["north", "south", "isolation", "closed"]
    (site.folders[0] / "patients.schema.json").unlink()
    with pytest.raises(csacodes.PermissionDenied, match="csacodes schema"):
        site.table(client, [0])
