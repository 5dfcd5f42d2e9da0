"""A link that is slow is kept, and a peer that is frozen or cut off is not.

Each case must outlast the time in which a silent peer is dropped, so all run side by side.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import csacodes
from csacodes.clusters.local import await_workers
from csacodes.clusters.process import Process, stop_all
from csacodes.sharing import push
from tests.link import Link
from tests.support import assert_all_freed, eventually

pytestmark = pytest.mark.alone

RATE = 50_000
#: A peer is dropped after 11 s of silence.
LEAST_BYTES = 13 * RATE
# A job that lost its connection must fail, and not be sent again.
ONCE = {"recovery": 0, "timeout": 90}

_rng = np.random.default_rng(0)
# Sums of these floats are exact, so NumPy is a fair oracle.
WIDE = _rng.integers(-9, 9, (4, 30_000)) / 4
NARROW = WIDE[:, :22_000]
PICK = np.array([[1, -2, 3, 1]])
COLUMN, ROW = _rng.integers(-99, 99, (500, 1)), _rng.integers(-99, 99, (1, 500))


@contextlib.contextmanager
def behind_a_slow_link(cluster, *flags):
    """The link to the first worker, and a client whose user service knows only that way to it."""
    with Link(cluster.workers[0].address, RATE) as link:
        flags = ["--listen=127.0.0.1:0", f"--workers={link.address}", *flags]
        flags += [f"--tls={cluster.tls.with_name('user')}"] if cluster.tls else []
        user = Process("user", "user", flags, cluster.user._log)
        try:
            user._await_address()
            await_workers(user.address, cluster.tls, 1)
            with csacodes.Client(user.address, tls=cluster.tls) as client:
                yield link, client
        finally:
            stop_all([user])


def assert_one_connection_carried_it(link):
    [flow] = [flow for flow in link.flows if flow.carried > RATE]
    assert flow.carried > LEAST_BYTES
    assert not flow.ended


def client_to_source(cluster):
    with (
        Link(cluster.sources[0].address, RATE) as link,
        csacodes.Client(cluster.address, source=link.address, tls=cluster.tls) as client,
    ):
        assert np.array_equal(client.matmul(PICK, NARROW, **ONCE), PICK @ NARROW)
        assert_one_connection_carried_it(link)


def user_service_to_client(cluster):
    with (
        Link(cluster.address, RATE) as link,
        csacodes.Client(link.address, tls=cluster.tls) as client,
    ):
        assert np.array_equal(client.matmul(COLUMN, ROW, **ONCE), COLUMN @ ROW)
        assert_one_connection_carried_it(link)


def client_to_worker(cluster):
    with behind_a_slow_link(cluster) as (link, client):
        table = WIDE[:, :4200]  # Stored floats take about 40 bytes each.
        stored = client.store(table, timeout=90)
        assert_one_connection_carried_it(link)
        weights = np.arange(table.shape[1]) % 3
        with csacodes.Client(cluster.address, tls=cluster.tls) as direct:
            assert np.array_equal(direct.matmul(stored, weights, verify=False), table @ weights)


def source_to_worker(cluster):
    with behind_a_slow_link(cluster) as (link, client):
        wide, tall = (csacodes.Remote(cluster.sources[0].address, name) for name in "ab")
        product = client.matmul(wide, tall, verify=False, **ONCE)
        assert np.array_equal(product, WIDE[:3] @ WIDE[3:].T)
        assert_one_connection_carried_it(link)


def worker_to_user_service(cluster):
    with behind_a_slow_link(cluster) as (link, client):
        job = client.submit("matmul", COLUMN, ROW, **ONCE)
        eventually(lambda: link.carried > 2 * RATE)
        # Neither the look at a worker nor another job waits behind the download.
        assert [worker["state"] for worker in client.status()] == ["up"]
        assert client.matmul([2], [3], **ONCE) == 6
        assert not job.done()
        assert np.array_equal(job.result(), COLUMN @ ROW)
        assert_one_connection_carried_it(link)


def a_link_that_is_cut_is_noticed_at_both_ends():
    with (
        csacodes.LocalCluster(1, sources=["."], flags={"source": ["--max-jobs=2"]}) as cluster,
        Link(cluster.sources[0].address, RATE) as link,
        csacodes.Client(cluster.address, source=link.address) as client,
        csacodes.Client(cluster.address, source=cluster.sources[0].address) as other,
    ):
        job = client.submit("matmul", PICK, NARROW, **ONCE)
        eventually(lambda: link.carried > RATE)
        link.cut = True
        with pytest.raises(csacodes.Busy):
            other.det([[7]], **ONCE)
        with pytest.raises(csacodes.Unavailable, match="the source service at .* it fell silent"):
            job.result(timeout=30)

        def has_room():
            with contextlib.suppress(csacodes.Busy):
                return other.det([[7]], verify=False, **ONCE) == 7
            time.sleep(0.5)

        eventually(has_room)


def a_worker_that_freezes_in_a_slow_download_is_given_up_after_patience():
    with (
        csacodes.LocalCluster(1) as cluster,
        behind_a_slow_link(cluster, "--patience=4") as (link, client),
    ):
        job = client.submit("matmul", COLUMN, ROW, **ONCE)
        eventually(lambda: link.carried > 2 * RATE)
        os.kill(cluster.workers[0].pid, signal.SIGSTOP)
        with pytest.raises(csacodes.NotEnoughWorkers, match="--patience"):
            job.result()
        assert link.carried < LEAST_BYTES


def a_large_answer_that_never_comes_is_given_up_after_patience():
    flags = {"user": ["--patience=3"]}
    with (
        csacodes.LocalCluster(1, {0: "mute"}, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        # At the slowest rate that is allowed, this answer would have ten minutes.
        with pytest.raises(csacodes.NotEnoughWorkers, match="--patience"):
            client.matmul(np.tile(COLUMN, (4, 1)), np.tile(ROW, 4), **ONCE)
        assert_all_freed(cluster.workers)


def a_client_whose_python_is_held_up_is_not_dropped(cluster):
    program = """if True:
        import ctypes, sys, csacodes
        def progress(done, total):
            if not done:
                __import__("time").sleep(1)  # The job starts meanwhile.
                ctypes.PyDLL(None).sleep(13)  # It holds the interpreter's lock.
        with csacodes.Client(sys.argv[1]) as client:
            print(client.matmul([2], [3], progress=progress, recovery=0))
    """
    with Link(cluster.address, RATE) as link:
        command = [sys.executable, "-c", program, link.address]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=90)
        assert (ended.stdout, ended.stderr) == ("6\n", "")
        assert len(link.flows) == 2


LINKS = [
    client_to_source,
    user_service_to_client,
    client_to_worker,
    source_to_worker,
    worker_to_user_service,
]
FAULTS = [
    a_link_that_is_cut_is_noticed_at_both_ends,
    a_worker_that_freezes_in_a_slow_download_is_given_up_after_patience,
    a_large_answer_that_never_comes_is_given_up_after_patience,
]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    np.save(folder / "a", WIDE[:3])
    np.save(folder / "b", WIDE[3:].T)
    with (
        pytest.MonkeyPatch.context() as patch,
        csacodes.LocalCluster(1, sources=[folder]) as plain,
        csacodes.LocalCluster(1, sources=[folder], tls=True) as secured,
        ThreadPoolExecutor(16) as threads,
    ):
        patch.setattr(push, "_STALL_SECONDS", 6)  # Shorter than an upload from this process.
        started = {
            (case, cluster is secured): threads.submit(case, cluster)
            for case in LINKS
            for cluster in (plain, secured)
        }
        started["held up"] = threads.submit(a_client_whose_python_is_held_up_is_not_dropped, plain)
        yield started | {case: threads.submit(case) for case in FAULTS}


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("case", LINKS)
def test_a_job_finishes_over_a_slow_link(outcomes, case, tls):
    outcomes[case, tls].result()


@pytest.mark.parametrize("case", FAULTS)
def test_a_fault_is_still_noticed(outcomes, case):
    outcomes[case].result()


def test_a_client_whose_python_is_held_up_is_not_dropped(outcomes):
    outcomes["held up"].result()
