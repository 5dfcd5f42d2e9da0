"""One client cannot take the slots, the queue, the memory, the plans or a source from others."""

import collections
import contextlib
import time

import grpc
import numpy as np
import pytest

import csacodes
from tests.support import assert_all_freed, assert_same, eventually
from tests.user.idle import TINY, IdleClient, IdleReader


@pytest.fixture(scope="module")
def narrow():
    flags = {"worker": ["--memory=16MiB"], "user": ["--max-jobs=3", "--max-queue=2"]}
    with csacodes.LocalCluster(2, flags=flags) as cluster:
        yield cluster


@pytest.fixture
def hog(narrow):
    with IdleClient(narrow.address) as hog:
        eventually(lambda: not hog.jobs())
        yield hog
    assert_all_freed(narrow.workers)


def test_a_frozen_client_with_every_slot_and_the_memory_does_not_hold_up_another(narrow, hog):
    ids = [hog.start() for _ in range(5)]
    # The second job is left out, as one of its rounds may fit beside the three of the first.
    waits = ["uploads", "memory", "slot"]
    eventually(lambda: [hog.jobs()[id].waits_for for id in ids[::2]] == waits)
    with csacodes.Client(narrow.address) as client:
        for _ in range(2):
            assert client.matmul([[1, 2]], [[3], [4]], timeout=30).tolist() == [[11]]
    assert list(hog.jobs()) == ids


def test_a_full_queue_gives_up_the_newest_job_of_the_client_with_most(narrow, hog):
    ids = [hog.start(TINY) for _ in range(5)]
    assert next(hog.run(hog.stub.CreateJob(TINY).plan.job_id)).failure.kind == "Busy"
    with IdleClient(narrow.address) as second, IdleClient(narrow.address) as third:
        extra, waiting = second.start(TINY), third.start(TINY)
        assert next(hog.calls[ids[4]]).failure.kind == "Busy"
        assert {id: job.state for id, job in hog.jobs().items()} == {
            **dict.fromkeys([*ids[:3], extra], "running"),
            **dict.fromkeys([ids[3], waiting], "waiting"),
        }
        hog.calls[ids[0]].cancel()
        eventually(lambda: hog.jobs()[waiting].state == "running")
        assert hog.jobs()[ids[3]].state == "waiting"


def test_a_long_job_gives_its_only_slot_up_between_rounds_and_goes_on(rng):
    a, b = rng.integers(-9, 9, (1500, 16, 16)), rng.integers(-9, 9, (1500, 16, 1))
    flags = {"worker": ["--memory=256KiB"], "user": ["--max-jobs=1"]}
    rounds_done, hurry = [], False

    def dawdle(done, total):
        rounds_done.append(done)
        time.sleep(0 if hurry else 0.2)

    with (
        csacodes.LocalCluster(1, flags=flags) as cluster,
        csacodes.Client(cluster.address) as first,
        csacodes.Client(cluster.address) as second,
    ):
        long = first.submit("matmul", a, b, progress=dawdle)
        eventually(lambda: any(rounds_done))
        assert second.matmul([2], [3]) == 6
        done_before, hurry = max(rounds_done), True
        assert_same(long.result(), a @ b)
        assert done_before < long.report.rounds / 2


def test_too_many_plans_are_refused_and_none_is_forgotten(narrow, hog):
    ids = [hog.stub.CreateJob(TINY).plan.job_id for _ in range(1024)]
    with pytest.raises(grpc.RpcError) as refusal:
        hog.stub.CreateJob(TINY)
    assert dict(refusal.value.trailing_metadata())["csacodes-error"] == "Busy"
    with csacodes.Client(narrow.address) as client:
        assert client.matmul([2], [3]) == 6
    assert next(hog.run(ids[0])).WhichOneof("step") == "opened_round"


def test_a_client_that_fills_a_source_leaves_room_for_a_few_small_ones(tmp_path):
    np.save(tmp_path / "table", [[0.5, 2.0], [-1.25, 3.0]])
    flags = {"source": ["--max-jobs=16"]}
    with (
        csacodes.LocalCluster(3, sources=[tmp_path], flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
        contextlib.ExitStack() as readers,
    ):
        address = cluster.sources[0].address
        hog, small = (readers.enter_context(IdleReader(address)) for _ in range(2))
        assert [hog.open("table") for _ in range(17)] == ["open"] * 16 + ["Busy"]
        table = csacodes.Remote(address, "table")
        assert client.matmul(table, table).tolist() == [[-2.25, 7.0], [-4.375, 6.5]]

        for _ in range(2):
            eventually(lambda: small.open("table") == "open")
        with pytest.raises(csacodes.Busy, match="18 inputs, 0 of them this client's"):
            client.det(table)
        small.close()
        hog.close()
        again = readers.enter_context(IdleReader(address))
        for _ in range(16):
            eventually(lambda: again.open("table") == "open")


def test_in_a_burst_each_job_gives_its_result_or_busy():
    with (
        csacodes.LocalCluster(1, flags={"user": ["--max-queue=16"]}) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        jobs = [client.submit("matmul", np.array([i]), [2]) for i in range(1200)]
        outcomes = collections.Counter()
        for i, job in enumerate(jobs):
            try:
                outcomes["right" if job.result() == 2 * i else "wrong"] += 1
            except csacodes.Busy:
                outcomes["busy"] += 1
        assert outcomes["right"] >= 32
        assert outcomes["right"] + outcomes["busy"] == 1200
        assert client.matmul([2], [3]) == 6
