"""The histograms, and the alert rules against what the user service really exports."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import yaml

import csacodes
from tests.support import eventually
from tests.user.idle import scrape

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
RULES = ROOT / "deploy" / "alerts.yml"


@pytest.fixture(scope="module")
def observed():
    """The samples after two slow jobs in one slot and a store, and the time that the jobs took."""
    faults = dict.fromkeys(range(2), "slow:0.4")
    flags = {"user": ["--metrics-port=0", "--max-jobs=1"]}
    with (
        csacodes.LocalCluster(2, faults, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        start = time.monotonic()
        jobs = [client.submit("matmul", [2], [3]) for _ in range(2)]
        assert [job.result() for job in jobs] == [6, 6]
        client.store([1, 2])
        eventually(lambda: any("spare_holders" in each.name for each in scrape(cluster.user)))
        return scrape(cluster.user), time.monotonic() - start


def histogram(samples, name):
    own = [each for each in samples if each.name.rpartition("_")[0] == name]
    assert {each.labels["outcome"] for each in own} == {"ok"}
    return {each.labels.get("le") or each.name.rpartition("_")[2]: each.value for each in own}


@pytest.mark.alone
def test_histograms_count_the_time_of_jobs_and_their_wait(observed):
    samples, seconds = observed
    whole = histogram(samples, "csacodes_job_seconds")
    wait = histogram(samples, "csacodes_job_wait_seconds")
    assert (whole["0.3"], whole["100.0"], whole["+Inf"], whole["count"]) == (0, 2, 2, 2)
    assert wait["count"] == 2
    assert 0.1 < wait["sum"] < whole["sum"] - 0.8 < 2 * seconds


def test_the_rules_name_only_metrics_and_labels_that_are_exported(observed):
    labels = {each.name: set(each.labels) for each in observed[0]}
    groups = yaml.safe_load(RULES.read_text())["groups"]
    manual = (ROOT / "docs" / "operations.md").read_text()
    for rule in [rule for group in groups for rule in group["rules"]]:
        names = set(re.findall(r"csacodes_\w+", rule["expr"]))
        assert names
        assert names <= labels.keys()
        used = re.findall(r"\$labels\.(\w+)", str(rule)) + re.findall(r'(\w+)="', rule["expr"])
        assert all(set(used) <= labels[name] for name in names)
        assert f"`{rule['alert']}`" in manual


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool: make promtool")
def test_the_rules_fire_on_faults_and_on_nothing_else():
    for arguments in (["check", "rules", RULES], ["test", "rules", HERE / "alerts_test.yml"]):
        done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
