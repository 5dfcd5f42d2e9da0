"""`csacodes jobs`."""

import re
import threading
import time

import numpy as np
import pytest

import csacodes
from tests.support import assert_all_freed, command, eventually
from tests.user.idle import LONG, TINY, IdleClient, listed


@pytest.fixture(scope="module")
def plain():
    flags = {"worker": ["--memory=16MiB"], "user": ["--max-jobs=1"]}
    with csacodes.LocalCluster(2, flags=flags) as cluster:
        yield cluster


@pytest.fixture
def idle(plain):
    with IdleClient(plain.address) as idle:
        eventually(lambda: not idle.jobs())
        yield idle


def test_it_lists_progress_and_what_each_job_waits_for(plain, idle):
    rounds = {"start": 0, "stop": 7}
    running, waiting = idle.start(LONG, skipped_rounds=[rounds]), idle.start(TINY)
    first, second = listed(plain)
    assert first.pop("age_seconds") > second.pop("age_seconds") > 0
    assert re.fullmatch(r"127\.0\.0\.1:\d+", first["client"])
    total = first["rounds"]
    assert first == {
        "id": running,
        "client": second["client"],
        "operation": "matmul",
        "state": "running",
        "rounds_done": 7,
        "rounds": total,
        "waits_for": "uploads",
        "workers": ["worker-0", "worker-1"],
    }
    lines = command("jobs", "--cluster", plain.address).stdout.splitlines()
    assert re.fullmatch(
        rf"{running} +\S+ +matmul +running +7/{total} +0:00:\d\d +uploads to worker-0, worker-1",
        lines[1],
    )
    assert re.fullmatch(rf"{waiting} +\S+ +matmul +waiting +0/1 +0:00:\d\d +a slot", lines[2])
    assert lines[3] == "1 running, 1 waiting"


def test_a_job_that_waits_for_its_client_or_for_a_slot_can_be_cancelled(plain, idle):
    ones, go_on = np.broadcast_to(np.int8(1), (5000, 64, 64)), threading.Event()
    with csacodes.Client(plain.address) as client:
        try:
            long = client.submit("matmul", ones, ones, progress=lambda n, _: n and go_on.wait())
            eventually(lambda: [j.rounds_done for j in idle.jobs().values()] == [2])
            eventually(lambda: [j.waits_for for j in idle.jobs().values()] == ["verdict"])
            queued = client.submit("matmul", [2], [3])
            eventually(lambda: len(idle.jobs()) == 2)
            for id in reversed(idle.jobs()):
                done = command("jobs", "--cancel", id, "--cluster", plain.address)
                assert done.stdout == f"cancelled job {id}\n"
            assert_all_freed(plain.workers)
            time.sleep(
                2.2
            )  # The client is still behind when other errors would have ended the call.
        finally:
            go_on.set()
        for job in (queued, long):
            with pytest.raises(csacodes.Cancelled, match=r"`csacodes jobs` by a caller at 127"):
                job.result()
        assert client.matmul([2], [3]) == 6


def test_another_kind_of_service_is_not_called_too_old(plain):
    done = command("jobs", "--cluster", plain.workers[0].address)
    assert (done.returncode, done.stdout) == (2, "")
    assert "another kind of service" in done.stderr


@pytest.fixture(scope="module")
def tls_cluster():
    with csacodes.LocalCluster(2, {1: "slow:1000"}, tls=True) as cluster:
        cluster._certify("client", "stranger")
        yield cluster


@pytest.fixture
def secured(tls_cluster):
    """The cluster, and a client's job that waits for ever for worker-1."""
    cluster = tls_cluster
    with csacodes.Client(cluster.address, tls=cluster.tls) as client:
        eventually(lambda: not client.status()[1]["held_bytes"])
        job = client.submit("matmul", [[1], [2]], [[3]], code=csacodes.EP(1, 2, 1))
        eventually(lambda: client.status()[1]["held_bytes"])
        yield cluster, job


def tls_of(cluster, name):
    return f"--tls={cluster._folder / name}"


def test_with_tls_a_client_sees_only_its_own_jobs(secured):
    cluster, _ = secured
    assert listed(cluster, tls_of(cluster, "stranger")) == []

    def own():
        return [(job["client"], job["waits_for"], job["workers"]) for job in listed(cluster, tls)]

    tls = tls_of(cluster, "client")
    eventually(lambda: own() == [("client", "workers", ["worker-1"])])


def test_with_tls_only_its_client_or_the_operator_cancels_a_job(secured):
    cluster, job = secured
    [seen] = listed(cluster, tls_of(cluster, "user"))
    cancel = ("jobs", "--cancel", seen["id"], "--cluster", cluster.address)
    refused = command(*cancel, tls_of(cluster, "stranger"))
    assert (refused.returncode, "no job" in refused.stderr, job.done()) == (2, True, False)
    assert command(*cancel, tls_of(cluster, "user")).returncode == 0
    with pytest.raises(csacodes.Cancelled, match="by user 'user'"):
        job.result()
