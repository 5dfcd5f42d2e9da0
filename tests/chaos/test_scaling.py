"""The set of workers changes while jobs run."""

import numpy as np
import pytest

from tests.chaos.cluster import START_SECONDS, running, shell, worker_id
from tests.chaos.traffic import Load
from tests.chaos.verdict import Ledger
from tests.support import eventually

NOTICE_SECONDS = 15


@pytest.fixture(scope="module")
def project(engine):
    with running(engine, 6) as cluster:
        yield cluster


def test_scaling_up_and_down_fails_no_job(project):
    ledger = Ledger()
    with Load(project, ledger.record, seed=1, pause=0.05, stragglers=2) as load:
        load.turn_over(3)
        before = {worker_id(container) for container in project.workers()}
        project.scale(10)
        project.settle()
        added = {worker_id(container) for container in project.workers()} - before
        assert len(added) == 4
        eventually(lambda: added <= ledger.used, 60)
        for workers in (8, 6):  # No more at a time than a job can spare.
            project.scale(workers)
            project.settle(NOTICE_SECONDS)
            assert len(project.workers()) == workers
            load.turn_over(3)
    ledger.assert_clean()
    project.assert_freed()


def test_a_rolling_restart_fails_no_job(project):
    ledger = Ledger()
    with Load(project, ledger.record, seed=2, pause=0.05, stragglers=1) as load:
        for container in project.workers():
            load.turn_over(2)
            container.stop()
            assert container.wait()["StatusCode"] == 0  # It drained, and was not killed.
            load.turn_over(2)
            container.start()
            project.settle()
        load.turn_over(2)
    ledger.assert_clean()
    project.assert_freed()


def test_each_worker_keeps_its_shares_on_a_volume_of_its_own(project):
    x = np.arange(12.0).reshape(3, 4)
    with project.client() as client:
        holders = client.store(x, name="table", secure=1, stragglers=0).holders
        project.compose("up", "--detach", "--force-recreate", "--scale", "worker=7", "worker")
        eventually(lambda: [w["state"] for w in client.status()] == ["up"] * 7, START_SECONDS)
        handle = client.handle("table")
        assert sorted(handle.holders) == sorted(holders)
        assert np.array_equal(client.matmul(handle, np.eye(4)), x)
    mounts = [mount for each in project.containers() for mount in each.attrs["Mounts"]]
    volumes = [mount["Name"] for mount in mounts if mount["Destination"] == "/store"]
    assert len(set(volumes)) == len(volumes) == 7
    counts = [shell(each, "ls /store/*/ | grep -c share")[1].strip() for each in project.workers()]
    assert sorted(counts) == ["0", *["1"] * 6]
