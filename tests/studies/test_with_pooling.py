"""Approved studies beside a pooling rule, and what an owner is told of such a rule."""

import numpy as np
import pytest

import csacodes
from tests.studies.conftest import Site
from tests.support import eventually
from tests.tables.trials import assert_like

POOLED = "pooled where owners source-0/patients|source-1/patients and columns {} and rows 9+"


def add_rules(site, columns):
    for folder in site.folders[:2]:
        (folder / "patients.rules").write_text(f"approved; {POOLED.format(columns)}")


def test_both_rules_hold_side_by_side(site, client):
    add_rules(site, "age,bmi")
    t = site.table(client)
    client.propose(site.study, t["outcome"].mean())
    site.approve()
    for make in (lambda t: t["outcome"].mean(), lambda t: t[["age", "bmi"]].cov()):
        assert_like(make(t).compute(secure=1), make(site.pooled))
    for lazy in (t["stage"].mean(), t[t["age"] > 50]["bmi"].mean()):
        with pytest.raises(csacodes.PermissionDenied):
            lazy.compute(secure=1)


def test_a_study_is_compared_with_what_a_pooling_rule_allows(site, client, t):
    lazy = t[t["age"] < 90]["bmi"].sum()
    client.propose(site.study, lazy)
    site.approve()
    add_rules(site, "age,bmi")
    with pytest.raises(csacodes.PermissionDenied, match="not compared with this source's pooling"):
        lazy.compute(secure=1)
    assert "differs from the sum of bmi, that the rule 'pooled where" in site.refusal()
    add_rules(site, "age")
    site.approve()
    assert lazy.compute(secure=1) == pytest.approx(site.pooled.query("age < 90")["bmi"].sum())


def test_approve_knows_the_pooling_rules_of_the_sources_flags(tmp_path):
    folders = [tmp_path / "a", tmp_path / "b"]
    for folder in folders:
        folder.mkdir()
    Site(None, folders, tmp_path).reset()
    flags = {"source": [f"--allow-operations=approved;{POOLED.format('bmi')}"]}
    with (
        csacodes.LocalCluster(3, sources=folders, tls=True, flags=flags) as cluster,
        csacodes.Client(cluster.address, tls=cluster.tls) as client,
    ):
        site = Site(cluster, folders, tmp_path)
        t = site.table(client)
        client.propose(site.study, t[t["age"] < 90]["bmi"].sum())
    assert "that the rule 'pooled where" in site.refusal()


def test_an_owner_is_warned_of_a_column_that_singles_out_rows(site, client):
    add_rules(site, "age,twin")
    site.table(client)
    log = site.cluster._folder / "source-0.log"
    eventually(lambda: "the column 'twin' singles out 3 of its rows" in log.read_text())
    assert "'age' singles" not in log.read_text()


def test_the_refusal_of_an_interaction_says_so(site, client):
    for folder in site.folders[:2]:
        (folder / "patients.rules").write_text(POOLED.format("age,bmi,stage"))
    x = np.concatenate(
        [client.array(site.remote(owner))[["age", "bmi", "stage"]] for owner in (0, 1)]
    )
    terms = np.column_stack([np.ones(240), x["age"], x["age"] * x["stage"]])
    for lazy in (np.linalg.lstsq(terms, x["bmi"])[0], (x["age"] * x["stage"]).var()):
        with pytest.raises(csacodes.PermissionDenied, match="An interaction"):
            lazy.compute(secure=1)
