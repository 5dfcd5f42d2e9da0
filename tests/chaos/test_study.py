"""A study in Compose: it is proposed, approved beside the mounted tables, and run."""

import shutil

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import csacodes
from tests.chaos.cluster import ROOT, Cluster
from tests.support import command
from tests.tables.trials import assert_fit_like

FORMULA = "outcome ~ age * weight + I(dose ** 2)"


def test_an_approved_study_runs_and_nothing_else(engine, tmp_path):
    folders = {f"CSACODES_SOURCE_{name.upper()}_DATA": tmp_path / name for name in "ab"}
    for folder in folders.values():
        shutil.copytree(ROOT / "deploy/data" / folder.name, folder)
        (folder / "patients.rules").write_text("approved")
        assert command("schema", folder / "patients.csv").returncode == 0
    pooled = pd.concat(pd.read_csv(folder / "patients.csv") for folder in folders.values())

    def approve(*flags):
        for folder in folders.values():
            done = command("approve", tmp_path / "study.json", "--data", folder, *flags)
            assert done.returncode == 0, done.stderr

    with Cluster(engine, **folders) as cluster:
        cluster.compose("up", "--detach", "--wait", "--scale", "worker=4")
        cluster.settle()
        with cluster.client() as client:
            addresses = (cluster.source_a, cluster.source_b)
            t = client.table([csacodes.Remote(address, "patients") for address in addresses])
            model = csacodes.ols(FORMULA, t)
            client.propose(tmp_path / "study.json", model)
            with pytest.raises(csacodes.PermissionDenied, match="only the studies"):
                model.compute(secure=1)
            approve("--yes")
            fit = model.compute(secure=1, byzantine=1)
            assert_fit_like(fit, smf.ols(FORMULA, pooled).fit(), 1e-10, ["rsquared"])
            with pytest.raises(csacodes.PermissionDenied, match="in none of them"):
                t["age"].mean().compute(secure=1)
            approve("--revoke")
            with pytest.raises(csacodes.PermissionDenied, match="revoked"):
                model.compute(secure=1)
