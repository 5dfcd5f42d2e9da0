"""DaskCluster on a real Dask cluster, with every socket on loopback."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dask.config as dask_config
import distributed
import numpy as np
import psutil
import pytest
from distributed.protocol import dumps

import csacodes
from csacodes.clusters import dask as module
from csacodes.clusters.dask import DaskCluster
from tests.support import assert_same, command, eventually, pair

WORKERS = 4


@pytest.fixture(scope="module")
def running_dask(tmp_path_factory):
    with (
        # Or Dask gives up on a killed worker whose successor is slow to start.
        dask_config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def services():
    """The services that descend from this process."""
    found = set()
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found |= {child} if "--watch-stdin" in child.cmdline() else set()
    return found


def service_of(worker):
    [process] = [each for each in services() if f"--id={worker['id']}" in each.cmdline()]
    return process


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def live(client):
    return [worker for worker in client.status() if worker["state"] == "up"]


@pytest.fixture
def dask(running_dask, tmp_path, monkeypatch):
    """Afterwards no process, plugin or folder of ours may be left."""

    def traces(dask_worker):
        folders = Path(dask_worker.local_directory).glob("csacodes-*")
        return [*(name for name in dask_worker.plugins if name.startswith("dask-")), *folders]

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    running_dask.wait_for_workers(WORKERS)
    before = services()
    yield running_dask
    assert services() <= before
    assert not list(tmp_path.glob("csacodes-*"))
    assert not any(running_dask.run(traces).values())
    assert not [name for name in running_dask.cluster.scheduler.worker_plugins if "dask-" in name]


def test_workers_follow_scaling_up_and_down(dask, rng):
    a, b = pair(rng)
    with DaskCluster(dask) as cluster, csacodes.Client(cluster.address) as client:
        assert [worker["domain"] for worker in live(client)] == [socket.gethostname()] * WORKERS
        with pytest.raises(csacodes.NotEnoughWorkers):
            client.matmul(a, b, secure=2)

        dask.cluster.scale(WORKERS + 1)
        dask.wait_for_workers(WORKERS + 1)
        cluster.wait_for_workers(WORKERS + 1)
        assert_same(client.matmul(a, b, secure=2), a @ b)
        processes = [service_of(worker) for worker in live(client)]

        dask.cluster.scale(WORKERS)
        eventually(lambda: len(client.status()) == WORKERS)
        eventually(lambda: sum(map(gone, processes)) == 1)
        assert_same(client.matmul(a, b, secure=1), a @ b)
    cluster.close()
    assert dask.submit(sum, [1, 2]).result() == 3


def test_a_job_outlives_a_killed_dask_worker_whose_successor_joins(dask, rng):
    a, b = pair(rng)
    with DaskCluster(dask) as cluster, csacodes.Client(cluster.address) as client:
        victim = live(client)[0]
        child = service_of(victim)

        def kill(done, rounds):
            """The job is planned and running, and waits for this to return."""
            if done == 0:
                child.parent().kill()
                eventually(lambda: gone(child))

        job = client.submit("matmul", a, b, secure=1, stragglers=1, progress=kill)
        assert_same(job.result(), a @ b)
        assert (job.report.workers, job.report.stragglers) == (WORKERS, [victim["id"]])
        dask.wait_for_workers(WORKERS)
        cluster.wait_for_workers(WORKERS)
        assert victim["id"] not in [worker["id"] for worker in live(client)]


def test_a_worker_that_dies_alone_is_started_again(dask, monkeypatch):
    monkeypatch.setattr(module, "_VISIT_SECONDS", 0.2)
    with DaskCluster(dask, tls=True) as cluster:
        with csacodes.Client(cluster.address, tls=cluster.tls) as client:
            before = live(client)
            child = service_of(before[0])
            child.kill()
            eventually(lambda: gone(child))
            cluster.wait_for_workers(WORKERS)
            assert {worker["id"] for worker in live(client)} == {worker["id"] for worker in before}
        assert service_of(before[0]) != child


def test_guarantees_are_counted_by_domain(dask, rng):
    a, b = pair(rng)
    first, second, *_ = dask.nthreads()

    def rack(worker):
        return "shared" if worker.address in (first, second) else f"rack-{worker.name}"

    with DaskCluster(dask, domain=rack) as cluster, csacodes.Client(cluster.address) as client:
        assert [worker["domain"] for worker in live(client)].count("shared") == 2
        job = client.submit("matmul", a, b, stragglers=1, by_domain=True)
        assert_same(job.result(), a @ b)
        assert job.report.workers - job.report.threshold >= 2
        assert_same(client.matmul(a, b, secure=1), a @ b)
        with pytest.raises(csacodes.NotEnoughWorkers, match="by_domain"):
            client.matmul(a, b, secure=1, by_domain=True)


def test_tls_with_the_callers_authority_sends_dask_no_key_and_no_share(
    dask, rng, tmp_path, monkeypatch
):
    assert command("certs", tmp_path / "ca", "--client", "analyst").returncode == 0
    scheduler, carried = dask.cluster.scheduler, []

    async def broadcast(*, msg, **options):
        replies = await scheduler.broadcast(msg=msg, **options)
        carried.extend(dumps({"sent": msg, "replies": replies}))
        return replies

    monkeypatch.setitem(scheduler.handlers, "broadcast", broadcast)
    a, b = pair(rng, size=150)
    with DaskCluster(dask, tls=tmp_path / "ca") as cluster:
        with csacodes.Client(cluster.address, tls=tmp_path / "ca" / "analyst") as client:
            assert np.array_equal(client.matmul(a, b, secure=1), a @ b)
        with csacodes.Client(cluster.address) as stranger, pytest.raises(csacodes.Unavailable):
            stranger.status()
        traffic = b"".join([*carried, *scheduler.worker_plugins.values()])
        assert b"PUBLIC KEY" in traffic
        assert b"PRIVATE KEY" not in traffic
        assert len(traffic) < a.size
        for folder in dask.run(lambda dask_worker: dask_worker.local_directory).values():
            assert not list(Path(folder).rglob("*.key"))


def test_workers_stop_when_their_caller_no_longer_visits(dask, monkeypatch):
    async def visit_with_no_lease(dask_worker):
        [sidecar] = [each for name, each in dask_worker.plugins.items() if "dask-" in name]
        sidecar._lease = 0
        await sidecar.visit()

    monkeypatch.setattr(module, "_VISIT_SECONDS", 1000.0)
    with DaskCluster(dask) as cluster, csacodes.Client(cluster.address) as client:
        children = [service_of(worker) for worker in live(client)]
        assert len(children) == WORKERS
        dask.run(visit_with_no_lease)
        eventually(lambda: all(map(gone, children)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"flags": {"worker": ["--memory=lots"]}}, csacodes.Unavailable, "--memory"),
        ({"domain": lambda worker: None}, csacodes.InvalidInput, "domain must return"),
        ({"domain": lambda worker: {}["RACK"]}, csacodes.Unavailable, "RACK"),
        ({"domain": "rack"}, csacodes.InvalidInput, "function"),
        ({"flags": {"worker": "--memory=1GiB"}}, csacodes.InvalidInput, "list of flags"),
        ({"tls": True, "insecure": True}, csacodes.InvalidInput, "not both"),
        ({"tls": "no-such-folder"}, csacodes.InvalidInput, "csacodes certs"),
    ],
)
def test_a_failed_start_names_its_cause_and_leaves_nothing(dask, options, error, message):
    with pytest.raises(error, match=message):
        DaskCluster(dask, **options)


def test_plain_text_off_loopback_needs_an_explicit_choice(tmp_path):
    """No socket is opened: the Dask worker is a stand-in, and no child starts."""
    worker = SimpleNamespace(address="tcp://0.0.0.0:1", ip="0.0.0.0", local_directory=tmp_path)
    plain, insecure = module._Sidecar([], None, 1), module._Sidecar(["--insecure"], None, 1)
    plain.setup(worker)
    insecure.setup(worker)
    with pytest.raises(csacodes.InvalidInput, match="tls=True, or insecure=True"):
        asyncio.run(plain.start("w", None))
    assert plain._listen(secured=True) == insecure._listen(secured=False) == "0.0.0.0:0"


def test_only_a_dask_client_is_taken():
    with pytest.raises(csacodes.InvalidInput, match=r"distributed\.Client"):
        DaskCluster(None)


def test_without_dask_the_error_names_the_extra():
    script = (
        "import sys; sys.modules['distributed'] = None\n"
        "from csacodes.clusters.dask import DaskCluster\n"
        "DaskCluster(None)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert run.stderr.strip().endswith("install csacodes[dask]")
