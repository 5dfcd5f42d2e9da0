"""Stored data beside the limits of memory, of messages and of its own primes, and under a job."""

import asyncio
import re
from fractions import Fraction

import numpy as np
import pytest

import csacodes
from csacodes.client.session import Session
from csacodes.v1 import worker_pb2, worker_pb2_grpc
from tests.stored import harm
from tests.support import assert_all_freed, assert_same, eventually, exact, stub, worker_info

pytestmark = pytest.mark.filterwarnings("ignore:the result is unchecked")
MEMORY = 4_000_000


@pytest.fixture(scope="module")
def small():
    """Its workers have no folder."""
    flags = {"worker": [f"--memory={MEMORY}", "--share-seconds=3"]}
    with csacodes.LocalCluster(4, flags=flags) as cluster:
        yield cluster


@pytest.fixture
def cramped(small):
    harm.await_up(small.address, 4)
    with csacodes.Client(small.address) as client:
        yield client
        for handle in client.handles():
            client.release(handle)
    assert_all_freed(small.workers)


def test_data_that_fills_most_of_the_memory_can_be_stored_again(small, cramped, rng):
    size = 2 * 3 * 700 * 700  # Two primes, of three bytes each.
    assert size > 0.7 * MEMORY
    for _ in range(2):
        x = rng.integers(-99, 99, (700, 700))
        handle = cramped.store(x, name="large", secure=1, stragglers=0, result_bits=40)
        assert_same(cramped.matmul(handle, x[0]), x @ x[0])
    eventually(lambda: {worker_info(each).held_bytes for each in small.workers} == {size})
    with pytest.raises(csacodes.LimitExceeded, match="--memory, or give it a --store"):
        cramped.store(x, name="another", result_bits=40)
    assert_same(cramped.matmul(x[0], handle), x[0] @ x)


def test_a_listing_comes_in_pages(cramped):
    readers = [f"client-{i:0250}" for i in range(400)]
    names = [f"table-{i:02}" for i in range(45)]
    assert len(names) * len("".join(readers)) > 4 << 20
    for name in names:
        cramped.store([1], name=name, share_with=readers, result_bits=8)
    assert [handle.name for handle in cramped.handles()] == names


def test_an_upload_that_is_never_committed_is_not_seen_and_goes(small, cramped):
    manifest = {"name": "left", "version": "staged-1", "shape": {"sizes": [2]}, "dtype": "integer"}
    manifest |= {"lanes": [{"order": 101}], "group_size": 1}
    for point, worker in enumerate(small.workers, 1):
        header = {
            "deposit": manifest,
            "member": {"id": worker.id, "point": point},
            "label": [0] * 3,
        }
        with stub(worker_pb2_grpc.WorkerServiceStub, worker.address) as service:
            request = worker_pb2.UploadRequest(for_store=header, chunk={"data": b"\1\2"})
            service.Upload(iter([request]), timeout=20)
        assert worker_info(worker).held_bytes == 2
    assert cramped.handles() == []
    assert_all_freed(small.workers)


@pytest.fixture
def regression(rng):
    return rng.normal(size=(1, 200, 20)), rng.integers(0, 2, (1, 200))


def descend(client, held, x, y, steps):
    """Each gradient is the correctly rounded one."""
    w = np.zeros(20)
    for _ in range(steps):
        gradient = client.evaluate("x.T @ (0.5 + 0.25 * (x @ w) - y)", held | {"w": w[None]})[0]
        residual = Fraction(1, 2) + exact(x[0]) @ exact(w) / 4 - exact(y[0])
        assert_same(gradient, (exact(x[0]).T @ residual).astype(float))
        w = w - gradient / 1000


def test_labels_stored_with_the_defaults_serve_a_gradient(cramped, regression):
    x, y = regression
    held = {"x": cramped.store(x, secure=1, stragglers=0)}
    held["y"] = cramped.store(y, secure=1, stragglers=0)
    descend(cramped, held, x, y, 3)


def test_the_cure_for_too_few_result_bits_is_enough(cramped, regression):
    data = dict(zip("xy", regression, strict=True))
    held = {name: cramped.store(each, name=name, result_bits=60) for name, each in data.items()}
    with pytest.raises(csacodes.InvalidInput, match="than 'x' .*likewise 'y'") as refusal:
        descend(cramped, held, *regression, 1)
    bits = int(re.search(r"result_bits=(\d+)", str(refusal.value))[1])
    for name, each in data.items():
        cramped.store(each, name=name, result_bits=bits)
    descend(cramped, held, *regression, 3)


def test_a_float32_table_takes_at_most_nine_times_its_bytes(small, cramped, rng):
    x = rng.normal(size=(500, 128)).astype(np.float32)
    x[0, 0] = np.pi * 1e-7  # As small as the least of a few million such numbers.
    cramped.store(x, secure=1, stragglers=0)
    assert x.nbytes < worker_info(small.workers[0]).stored_bytes <= 9 * x.nbytes


@pytest.fixture
def other(small):
    with csacodes.Client(small.address) as client:
        yield client


def after_each_look_up(monkeypatch, *actions):
    """The first look-ups by name in this process are each followed by one of `actions`."""
    waiting, look_up, lock = list(actions), Session.stored, asyncio.Lock()

    async def stored(session, name=""):
        async with lock:
            found = await look_up(session, name)
            if waiting:
                await asyncio.to_thread(waiting.pop(0))
            return found

    monkeypatch.setattr(Session, "stored", stored)


def test_a_job_that_names_data_twice_uses_one_version(cramped, other, monkeypatch):
    handle = cramped.store([3], name="twice")
    after_each_look_up(monkeypatch, lambda: other.store([5], name="twice"))
    assert cramped.matmul(handle, handle) in (9, 25)


def test_a_job_whose_version_is_gone_starts_again_on_the_next(cramped, other, monkeypatch):
    def replace():
        other.release("restart")
        other.store([5], name="restart")

    handle = cramped.store([3], name="restart")
    after_each_look_up(monkeypatch, replace)
    assert cramped.matmul(handle, [1]) == 5


def test_the_jobs_of_one_computation_use_one_version(cramped, other, monkeypatch):
    x = cramped.array(cramped.store([[3, 0], [0, 3]], name="lazy"))
    after_each_look_up(monkeypatch, lambda: other.store([[5, 0], [0, 5]], name="lazy"))
    total, determinant = cramped.compute(x.sum(), np.linalg.det(x))
    assert (total, determinant) in ((6, 9), (10, 25))
