"""The tutorial's steps for Compose, run as they are written, on ports of their own."""

import json
import re
import shlex

from tests.chaos.cluster import ROOT, Cluster, worker_id
from tests.support import command
from tests.test_docs import promised_lines

TUTORIAL = ROOT / "docs/tutorial.md"


def steps(cluster):
    text = TUTORIAL.read_text("utf-8").partition("Run it in Docker Compose")[2]
    script = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S)).replace("\\\n", "")
    for port, ours in {
        7700: cluster.address,
        7701: cluster.source_a,
        7702: cluster.source_b,
    }.items():
        script = script.replace(f"127.0.0.1:{port}", ours)
    return [shlex.split(line) for line in script.splitlines()]


def test_the_tutorial_fits_the_study_and_catches_the_liar(engine):
    statuses, reports = [], []
    with Cluster(engine) as cluster:
        for step in steps(cluster):
            if step[:2] == ["docker", "compose"]:
                cluster.compose(*step[2:])
                continue
            if step == ["csacodes", "status"]:
                cluster.settle()  # The reader repeats the command until all are up.
                done = command("status", "--cluster", cluster.address)
                statuses.append(done.stdout)
                workers = cluster.workers()
            else:
                done = command(*step[1:], "--json")
                reports.append(json.loads(done.stdout or "{}"))
            assert done.returncode == 0, done.stderr
        assert not cluster.containers()

    [liar] = [w for w in workers if "CSACODES_FAULT=corrupt" in w.attrs["Config"]["Env"]]
    assert [report["liars"] for report in reports] == [[], [worker_id(liar)]]
    before, with_liar, after = statuses
    assert "9 of 9 workers are up" in before
    assert "10 of 10 workers are up" in with_liar
    assert re.search(f"{worker_id(liar)} .* quarantined", after)
    promised = [float(each) for each in promised_lines(TUTORIAL)[-2].strip("[]").split()]
    for report in reports:
        assert [round(value, 3) for value, *_ in report["result"]["values"]] == promised
