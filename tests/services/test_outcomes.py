"""The log and the metrics say how each job ended."""

import re
import urllib.request

import pytest

import csacodes
from tests.support import eventually, worker_info


def test_a_cancellation_a_timeout_and_a_refusal_are_recorded_as_such():
    faults, flags = {0: "slow:100", 1: "slow:100"}, {"user": ["--metrics-port=0"]}
    with (
        csacodes.LocalCluster(2, faults=faults, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        log = cluster.user._log.read_text

        def outcomes():
            return sorted(re.findall(r"(?:workers|refused a job): (\w+)", log()))

        for timeout in (None, 100):
            job = client.submit("matmul", [[1]], [[2]], timeout=timeout)
            eventually(lambda: worker_info(cluster.workers[0]).held_bytes)
            job.cancel()
            eventually(lambda: not worker_info(cluster.workers[0]).held_bytes)
        with pytest.raises(csacodes.Timeout):
            client.matmul([[1]], [[2]], timeout=3)
        with pytest.raises(csacodes.NotEnoughWorkers):
            client.matmul([[1]], [[2]], secure=9)
        eventually(lambda: len(outcomes()) == 4)
        assert outcomes() == ["Cancelled", "Cancelled", "NotEnoughWorkers", "Timeout"]
        port = re.search(r"metrics on port (\d+)", log())[1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}", timeout=20) as page:
            counts = re.findall(r'jobs_total{outcome="(\w+)"} (\d)', page.read().decode())
        assert dict(counts) == {"Cancelled": "2", "NotEnoughWorkers": "1", "Timeout": "1"}
