"""Storing while a worker takes no data."""

import re
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import csacodes
from csacodes.sharing import push
from tests.stored import harm
from tests.support import assert_same, eventually, paused

pytestmark = pytest.mark.filterwarnings("ignore:the result is unchecked")
TABLE = np.random.default_rng(5).integers(-100, 100, (1000, 1000), np.int8)
RESULT_BITS, SHARE_BYTES = 700, 96 * TABLE.size  # 32 primes of three bytes.


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stragglers")
    (folder / "data").mkdir()
    np.save(folder / "data/table", TABLE)
    with csacodes.LocalCluster(4, sources=[folder / "data"], store=folder / "store") as cluster:
        cluster.store = folder / "store"
        yield cluster


@pytest.fixture
def client(four):
    harm.await_up(four.address, 4)
    with csacodes.Client(four.address) as client:
        client.store([1], name="table", stragglers=0)  # It opens the connections.
        yield client
        client.release("table")


def peak_bytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


def assert_stored(client, handle, holders):
    assert handle.holders == tuple(f"worker-{i}" for i in holders)
    assert_same(client.matmul(handle, np.ones(1000, int), verify=False), TABLE.sum(1, int))


@pytest.mark.parametrize("sender", ["client", "source"])
def test_a_frozen_worker_costs_a_store_little_memory(four, client, sender):
    [source] = four.sources
    data = TABLE if sender == "client" else csacodes.Remote(source.address, "table")
    client.store(data, name="table", result_bits=60, stragglers=0)
    before = peak_bytes(source)
    tracemalloc.start()
    try:
        with paused([four.workers[0].pid]):
            handle = client.store(data, name="table", result_bits=RESULT_BITS)
        used = tracemalloc.get_traced_memory()[1] + peak_bytes(source) - before
    finally:
        tracemalloc.stop()
    assert used < 0.6 * SHARE_BYTES
    assert_stored(client, handle, [1, 2, 3])


def test_a_worker_that_stays_behind_is_left_out_and_keeps_nothing(four, client, monkeypatch):
    failures, end = [], push.Push._end

    def note(self, worker, failure):
        failures.extend([str(failure)] if failure else [])
        end(self, worker, failure)

    monkeypatch.setattr(push.Push, "_end", note)
    with paused([four.workers[0].pid]):
        handle = client.store(TABLE, name="table", result_bits=200)
    assert failures == [f"the upload to {four.workers[0].address} fell too far behind"]
    assert_stored(client, handle, [1, 2, 3])
    eventually(lambda: not [*four.store.glob("worker-0/*.share"), *four.store.glob("*/*.part")])


@pytest.mark.parametrize("stragglers", [0, 1])
def test_a_worker_that_is_behind_for_a_while_gets_its_share(four, client, monkeypatch, stragglers):
    """It is thawed once the sender waits for it. One that is needed is owed no grace."""
    behind, keeping_up = threading.Event(), push.Push._keeping_up

    def watch(self):
        if self._queues[0].qsize() >= (8 if stragglers else 3):
            behind.set()
        return keeping_up(self)

    monkeypatch.setattr(push.Push, "_keeping_up", watch)
    monkeypatch.setattr(push, "GRACE_SECONDS", 30 * stragglers)
    with ThreadPoolExecutor(1) as pool, paused([four.workers[0].pid]):
        options = {"name": "table", "result_bits": 200, "stragglers": stragglers}
        storing = pool.submit(client.store, TABLE, **options)
        assert behind.wait(30)
    assert_stored(client, storing.result(), range(4))
