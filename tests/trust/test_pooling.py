"""Pooling rules, against a client and a user service that do not keep to the library's ways."""

import dataclasses
import json
import logging

import numpy as np
import pytest

import csacodes
from csacodes.arrays import pools
from csacodes.client.inputs.given import Prepared
from csacodes.client.run import assigning, execution
from csacodes.files import ReadOptions
from csacodes.ops import parse
from csacodes.source import Policy, SourceService, parse_rules
from tests.support import assert_same, command

_rng = np.random.default_rng(3)
TABLES = [_rng.integers(1, 99, (rows, 3)) for rows in (6, 5, 5)]
POOLED = np.concatenate(TABLES[:2])
BOTH = "owners source-0/{0}|source-1/{0}"
RULES = {
    "patients": f"pooled where {BOTH.format('patients')} and columns age,dose and rows 5+",
    "few": f"pooled where {BOTH.format('few')} and rows 6+",
    "wide": f"pooled:columns where {BOTH.format('wide')} and rows 5+",
    "one-sided": f"pooled where {BOTH.format('one-sided')} and rows 5+",
    "cross": "matmul where all from self|source-1",
}
PRIVATE = {"secure": 1, "private_result": True}


def write(path, header, table):
    np.savetxt(path, table, "%d", ",", header=header, comments="")


@pytest.fixture(scope="module")
def owners(tmp_path_factory):
    """Two owners, and a third source with no rules, as a hostile client might run."""
    folders = [tmp_path_factory.mktemp("owner") for _ in TABLES]
    for number, (folder, table) in enumerate(zip(folders, TABLES, strict=True)):
        for name in ("patients", "one-sided", "few", "cross", "open"):
            header, order = [("age,dose,pay", [0, 1, 2]), ("pay,age,dose", [2, 0, 1])][number % 2]
            write(folder / f"{name}.csv", header, table[:, order])
        write(folder / "wide.csv", f"a{number},b{number},c{number}", table[:5])
        for name, rule in RULES.items() if number < 2 else ():
            if number == 0 or name not in ("one-sided", "cross", "few"):
                (folder / f"{name}.rules").write_text(rule)
    (folders[1] / "few.csv.rules").write_text(RULES["few"].replace("6+", "5+"))
    (folders[0] / "alias.csv").symlink_to("patients.csv")
    flags = {"source": [f"--audit-log={folders[2] / 'audit'}"]}
    with csacodes.LocalCluster(5, sources=folders, tls=True, flags=flags) as cluster:
        cluster.folders = folders
        yield cluster


@pytest.fixture
def client(owners):
    with csacodes.Client(owners.address, tls=owners.tls) as client:
        client.remote = lambda i, name="patients": csacodes.Remote(owners.sources[i].address, name)
        client.table = lambda *arguments: client.array(client.remote(*arguments))
        client.pool = lambda name="patients", axis=0: np.concatenate(
            [client.table(i, name) for i in (0, 1)], axis
        )
        yield client


def refused(lazy, match="policy of this source", **options):
    with pytest.raises(csacodes.PermissionDenied, match=match):
        lazy.compute(**{"secure": 1} | options)


def test_pooled_statistics_are_allowed_and_recorded(client, owners):
    def statistics(t):
        x, centred = np.column_stack([np.ones(len(t)), t[:, 0]]), t - t.mean(0)
        beta = np.linalg.lstsq(x, t[:, 1])[0]
        errors = x @ beta - t[:, 1]
        return beta, errors @ errors, centred.T @ centred, np.corrcoef(t.T), (t**2).sum(), t.std(0)

    job = client.submit(
        "compute", *statistics(client.pool()[["age", "dose"]]), secure=1, byzantine=1
    )
    for ours, theirs in zip(job.result(), statistics(POOLED[:, :2]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert len(job.report.jobs) == 1
    assert "of age, dose, over the 11 rows" in job.report.learned[0]
    lines = [json.loads(line) for line in (owners.folders[2] / "audit").read_text().splitlines()]
    assert [(line["verdict"], line["work"][:10]) for line in lines[-4:]] == [
        *[("described", "")] * 2,
        *[("allowed", "moments of")] * 2,
    ]


def test_no_owner_can_be_left_out_or_stood_in_for(client):
    a, b, zeros = client.table(0)["age"], client.table(1)["age"], np.zeros(5, int)
    for parts in (
        [a],
        [a, zeros],
        [a, client.table(2)["age"]],
        [a, b, b],
        [a, client.table(1, "open")["age"]],
    ):
        refused(np.concatenate(parts).sum())
    with pytest.raises(csacodes.PermissionDenied, match="all but pooled statistics"):
        client.evaluate("sum(x0 + x1)", {"x0": client.remote(0), "x1": zeros[:1]}, **PRIVATE)
    with pytest.raises(csacodes.PermissionDenied, match="stored data cannot"):
        client.store(client.remote(0), secure=1)


def test_an_owner_does_not_count_twice(client):
    refused(np.concatenate([client.table(0)["age"]] * 2).sum(), "not exactly these owners")


def test_no_slice_or_weight_singles_out_a_row(client):
    t = client.pool()["age"]
    for lazy in (t[3], t[1:].sum(), t @ np.eye(11)[3], (t**3).sum(), t, (t * np.arange(11)).mean()):
        refused(lazy)


def test_a_source_takes_no_program_for_a_pool(client):
    honest = client.pool()["age"]
    for held in honest._term.vertex.leaves:
        held.data = dataclasses.replace(held.data, takes_work=True)
    refused((honest**3).sum(), "all but sums of columns")


def test_only_the_named_columns_are_pooled(client):
    refused(client.pool()["pay"].mean(), "column 'pay'")


def test_a_pool_needs_secrecy(client):
    refused(client.pool()["age"].mean(), "secure=0", secure=0, by_domain=True)


def test_every_owner_needs_enough_rows(client):
    refused(client.pool("few").sum(0), "an owner with fewer than 6 rows")


def test_a_small_table_is_not_pooled(client, owners):
    write(owners.folders[0] / "few.csv", "age,dose,pay", TABLES[0][:2])
    try:
        refused(client.pool("few").sum(0), "a table of fewer than 6 rows")
    finally:
        write(owners.folders[0] / "few.csv", "age,dose,pay", TABLES[0])


def test_every_owner_needs_the_rule(client):
    refused(client.pool("one-sided").sum(0), "every owner has a rule like it")


def test_owners_pool_the_same_columns(client):
    mixed = np.concatenate([client.table(0)["age"], client.table(1)["dose"]])
    refused(mixed.sum(), "the same columns")


def test_the_workers_catch_a_client_that_lies_about_another_owners_work(client, monkeypatch):
    honest, assign = assigning._origin, execution.assign

    def to_each_its_own(session, agreed, operands, **keywords):
        for job_input in operands:

            def lying(step, job_input=job_input, send=job_input.source_call.assign):
                for origin in step.origins:
                    origin.work = honest(job_input).work
                return send(step)

            job_input.source_call.assign = lying
        return assign(session, agreed, operands, **keywords)

    monkeypatch.setattr(execution, "assign", to_each_its_own)
    mixed = np.concatenate([client.table(0)["age"], client.table(1)["dose"]])
    refused(mixed.sum(), "does not come from")


def test_the_parts_are_added_and_no_more(client, monkeypatch):
    monkeypatch.setattr(pools, "pooled_sum", lambda owners: parse("a + 0*b", ["a", "b"]))
    refused(client.pool()["age"].sum(), "this way to combine")


def test_the_parts_that_are_added_have_one_shape(client, monkeypatch):
    """An operand that was broadcast would count in more sums than one."""
    assign = execution.assign

    def with_the_other_part_shorter(session, agreed, operands, **keywords):
        for job_input in operands:

            def lying(step, send=job_input.source_call.assign):
                step.plan.shapes[1 - step.operand].sizes[-1] = 1
                return send(step)

            job_input.source_call.assign = lying
        return assign(session, agreed, operands, **keywords)

    monkeypatch.setattr(execution, "assign", with_the_other_part_shorter)
    refused(client.pool()[["age", "dose"]].sum(0), "this way to combine")


def test_rows_held_apart_are_paired_in_one_way_only(client, owners):
    for number, order in enumerate(("pqrst", "tqpsr")):
        rows = "".join(f"{name},{ord(name) ** (number + 1)}\n" for name in order)
        (owners.folders[number] / "named.csv").write_text(f"name,x{number}\n{rows}")
        (owners.folders[number] / "named.rules").write_text(RULES["wide"].replace("wide", "named"))
    t = client.pool("named", 1)
    assert (t["x0"] @ t["x1"]).compute(**PRIVATE) == sum(ord(name) ** 3 for name in "pqrst")
    a, b = (client.array(client.remote(i, "named"), align=False)[:, 0] for i in (0, 1))
    refused(a @ b, "pair their rows alike", **PRIVATE)


def test_a_rule_knows_a_column_by_its_short_name_and_others_may_hold_anything(client, owners):
    for number in (0, 1):
        rows = "".join(f"{age},1,9,,text\n" for age in range(5))
        (owners.folders[number] / "units.csv").write_text(
            f"age,dose,pay,bmi,note\ny,mg,$,1/m,-\n{rows}"
        )
        rule = RULES["patients"].replace("patients", "units").replace("dose", "bmi")
        (owners.folders[number] / "units.rules").write_text(rule)
    t = client.pool("units")
    assert t["age"].mean().compute(secure=1) == 2
    for name in ("pay", "note"):
        refused(t[name].mean(), name)
    with pytest.raises(csacodes.InvalidInput, match="source's log"):
        t["bmi"].mean().compute(secure=1)


def test_owners_share_for_one_plan(client, monkeypatch):
    """A worker that had two owners' shares at different points could take their sum apart."""
    assign = execution.assign

    def two_plans(session, agreed, operands, **keywords):
        def other(step, send=operands[1].source_call.assign):
            step.plan.roster[0].point += 1  # The other workers' tasks stay as they are.
            return send(step)

        operands[1].source_call.assign = other
        return assign(session, agreed, operands, **keywords)

    monkeypatch.setattr(execution, "assign", two_plans)
    refused(client.pool()["age"].sum(), "does not come from|another task", stragglers=2)


def test_columns_held_apart_are_pooled_in_one_gram_matrix(client, monkeypatch):
    t, plain = client.pool("wide", 1), np.hstack([table[:5] for table in TABLES[:2]])
    fit, cov = client.compute(np.linalg.lstsq(t[["a0", "c0"]], t["b1"])[0], np.cov(t.T), **PRIVATE)
    np.testing.assert_allclose(fit, np.linalg.lstsq(plain[:, [0, 2]], plain[:, 4])[0], rtol=1e-12)
    np.testing.assert_allclose(cov, np.cov(plain.T), rtol=1e-12)
    refused(t["a0"] @ t["a1"], "without private_result")
    for lazy in (t["a0"].sum(), t["a0"][1:] @ t["a1"][1:], t["a0"] * t["a1"]):
        refused(lazy, **PRIVATE)
    monkeypatch.setattr(pools, "joint_moments", lambda shapes: parse("a * b", ["a", "b"]))
    refused(t["a0"] @ t["a1"], "this way to combine", **PRIVATE)


def test_other_rules_hold_for_whole_data_sets(client):
    own = client.table(0, "cross")
    refused(own @ client.array(client.remote(1, "cross"), align=False)[:3], "this supplier")
    own._term.vertex.data = dataclasses.replace(own._term.vertex.data, takes_work=True)
    refused(own[:1].sum(0), "to work on this data set")


def test_rules_beside_a_file_cover_every_name_of_it_and_no_other_file(client, owners):
    for name in ("patients.csv", "./patients", "alias"):
        refused(client.table(0, name)[0])
    assert_same(client.table(0, "open")[0].compute(), TABLES[0][0])
    rules = owners.folders[0] / "open.rules"
    for text in ("", "pooled"):
        rules.write_text(text)
        try:
            with pytest.raises(csacodes.PermissionDenied, match="rules for 'open' cannot be read"):
                client.table(0, "open")
        finally:
            rules.unlink()


def test_the_command_fits_a_model_under_the_rule(owners, tmp_path):
    urls = [f"source://{owners.sources[i].address}/patients" for i in (0, 1)]
    way = ["--cluster", owners.address, "--tls", owners.tls, "--secure", 1]
    done = command("regress", *urls, "--target", "dose", "--select", "age", "--json", *way)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)["result"]
    assert (result["rows"], result["columns"]) == (["(intercept)", "age"], ["dose"])
    np.testing.assert_allclose(np.ravel(result["values"]), np.polyfit(*POOLED.T[:2], 1)[::-1])


def test_a_table_is_one_item_only_under_a_rule_with_a_shape(client, owners):
    rules, table = owners.folders[0] / "open.rules", Prepared(owners.sources[0].address, "open")
    try:
        rules.write_text("evaluate:sum(x0)")
        with pytest.raises(csacodes.PermissionDenied, match="shape 1,\\*,\\*"):
            client.evaluate("sum(x)", {"x": table})
        rules.write_text("evaluate:sum(x0) where x0 shape 1,*,*")
        assert client.evaluate("sum(x)", {"x": table}).tolist() == [TABLES[0].sum()]
    finally:
        rules.unlink()


@pytest.mark.parametrize(
    "text",
    [
        "pooled",
        "pooled where owners a|b",
        "pooled where owners a|a and rows 5+",
        "pooled where owners a|b and rows 0+",
        "pooled where owners a|b and rows 5+ and rows 1+",
        "pooled where owners a|b and rows 5+ and colums age",
        "pooled where owners a|b and rows 5+ and columns",
        "pooled:cells where owners a|b and rows 5+",
    ],
)
def test_a_pooling_rule_that_cannot_be_read_is_refused(text):
    with pytest.raises(csacodes.InvalidInput, match="cannot take"):
        parse_rules(text)


def test_without_tls_a_pool_needs_a_name_and_draws_a_warning(tmp_path, caplog):
    (tmp_path / "patients.rules").write_text(RULES["patients"])
    settings = {"folder": tmp_path, "read_options": ReadOptions(), "policy": Policy(), "tls": None}
    settings |= {"memory": 1 << 20, "max_input": 1, "max_jobs": 1}
    with pytest.raises(csacodes.InvalidInput, match="'patients.rules' .* needs --tls"):
        SourceService(**settings)
    with caplog.at_level(logging.WARNING):
        SourceService(**settings, name="source-0")
    assert caplog.messages == [
        "patients.rules: without --tls, anyone can pose as a source that the rules name"
    ]
