"""Today's client outlives a restart of a release's services."""

import contextlib
import warnings

import numpy as np
import pytest

import csacodes
from tests.compat.pool import running
from tests.compat.versions import FIRST
from tests.recovery.long_jobs import CRAMPED, TALL, Mishap
from tests.support import assert_same, exact


@pytest.mark.parametrize("role", ["user", "source"])
def test_a_job_outlives_a_restart_of_a_released_service(release, versions, tmp_path, role):
    no_warning = warnings.catch_warnings(action="error", category=UserWarning)
    np.save(tmp_path / "tall", TALL)
    with (
        csacodes.LocalCluster(4, sources=[tmp_path], flags=CRAMPED) as cluster,
        contextlib.ExitStack() as stack,
    ):
        addresses = {"user": cluster.address, "source": cluster.sources[0].address}
        flag = {"user": f"--workers-file={cluster._folder}/workers", "source": f"--data={tmp_path}"}

        def restart(listen=None):
            stack.close()
            command = ["-m", "csacodes", role, flag[role], f"--listen={listen or addresses[role]}"]
            process = stack.enter_context(running(versions["old"], *command, log=tmp_path / "log"))
            addresses[role] = process.stdout.readline().split()[-1]

        restart("127.0.0.1:0")
        with csacodes.Client(addresses["user"]) as client:
            tall, mishap = csacodes.Remote(addresses["source"], "tall"), Mishap(restart)
            job = client.submit("matmul", TALL.T, tall, secure=1, progress=mishap)
            with pytest.warns(UserWarning, match="too old") if release == FIRST else no_warning:
                assert_same(job.result(), exact(TALL).T @ exact(TALL))
    assert mishap.starts == (2 if (role, release) == ("source", FIRST) else 1)
