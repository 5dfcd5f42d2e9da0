"""Lazy tables with the services of release 0.2.0."""

import sys

import pytest

import csacodes

pytestmark = pytest.mark.parametrize("release", ["0.2.0"])

CLUSTER = """
import sys, csacodes
with csacodes.LocalCluster(4, sources=sys.argv[1:]) as cluster:
    print(cluster.address, cluster.sources[0].address, flush=True)
    sys.stdin.read()
"""


def test_old_workers_serve_a_study_and_an_old_source_sums_plain_columns(versions, tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,3\n2,5\n4,9\n")
    with (
        versions["old"].start(sys.executable, "-c", CLUSTER, tmp_path) as old,
        csacodes.LocalCluster(1, sources=[tmp_path]) as new,
    ):
        address, old_source = old.stdout.readline().split()
        remotes = [csacodes.Remote(each, "t") for each in (new.sources[0].address, old_source)]
        with csacodes.Client(address) as client:
            own, both = client.table(remotes[0]), client.table(remotes)
            assert own[own["x"] > 1]["y"].sum().compute(secure=1) == 14
            fit = csacodes.ols("y ~ x", both).compute(secure=1)
            assert (fit.nobs, fit.params.tolist()) == (6, [1, 2])
            with pytest.raises(csacodes.PermissionDenied, match="source is too old"):
                both[both["x"] > 1]["y"].sum().compute(secure=1)
