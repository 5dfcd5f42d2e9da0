"""Stores and releases while workers are away, lie or forget, seen through two user services."""

import concurrent.futures
import json
import re
import shutil
import threading
import urllib.request

import grpc
import numpy as np
import pytest

import csacodes
from csacodes.v1 import user_pb2, user_pb2_grpc, worker_pb2, worker_pb2_grpc
from tests.stored import harm
from tests.support import command, eventually, paused, stub

pytestmark = pytest.mark.filterwarnings("ignore:the result is unchecked")


@pytest.fixture(scope="module")
def five(tmp_path_factory):
    """A change needs four of its workers, and a job three."""
    folder, flags = tmp_path_factory.mktemp("store"), {"user": ["--patience=4", "--metrics-port=0"]}
    with csacodes.LocalCluster(5, store=folder, flags=flags) as cluster:
        cluster.other, cluster.store = harm.another_user(cluster), folder
        yield cluster


@pytest.fixture
def client(five):
    for user in (five.user, five.other):
        harm.await_up(user.address, 5)
    with csacodes.Client(five.address) as client:
        yield client


@pytest.fixture
def other(five):
    with csacodes.Client(five.other.address) as client:
        yield client


def value(client, name, **options):
    return client.matmul(client.handle(name), [1.0], **options)


def versions_on(worker, name):
    with stub(worker_pb2_grpc.WorkerServiceStub, worker.address) as service:
        reply = service.ListDeposits(worker_pb2.ListDepositsRequest(name=name), timeout=20)
    return [stored_share.deposit.version for stored_share in reply.holdings]


def test_with_too_few_workers_a_change_fails_and_the_old_version_stays_whole(five, client, other):
    client.store([1.5], name="few", stragglers=0)
    with paused(worker.pid for worker in five.workers[:3]):
        eventually(lambda: [each["state"] for each in client.status()].count("down") == 3)
        with concurrent.futures.ThreadPoolExecutor() as pool:
            calls = {
                "not stored, and is as it was.*4 of the 5": pool.submit(
                    client.store, [2], name="few"
                ),
                "not released, and is as it was": pool.submit(client.release, "few"),
                "latest version of 'few' cannot be told": pool.submit(value, client, "few"),
                "listing of stored data needs 3": pool.submit(client.handles),
            }
            for message, call in calls.items():
                with pytest.raises(csacodes.NotEnoughWorkers, match=message):
                    call.result()
    harm.await_up(five.other.address, 5)
    assert value(other, "few", byzantine=1) == 1.5
    eventually(lambda: [len(versions_on(worker, "few")) for worker in five.workers] == [1] * 5)


def test_a_worker_that_missed_changes_deletes_its_shares_on_return(five, client, other):
    for name in ("gone", "newer"):
        client.store([1.5], name=name, secure=1, stragglers=0)
    files = set((five.store / "worker-0").glob("*.share"))
    harm.kill(five.workers[:1])
    client.release("gone")
    client.store([2.5], name="newer", secure=1)
    harm.revive(five.workers[:1])
    eventually(lambda: not any(versions_on(five.workers[0], name) for name in ("gone", "newer")))
    eventually(lambda: len(files - set((five.store / "worker-0").glob("*.share"))) >= 2)
    assert "gone" not in [handle.name for handle in other.handles()]
    assert value(other, "newer") == 2.5


def test_of_stores_at_once_one_wins_whole(five, client, other):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for start in range(0, 18, 3):
            stores = [
                pool.submit(each.store, [start + i], name="race", secure=1, result_bits=60)
                for i, each in enumerate((client, other, client))
            ]
            assert all(store.result().name == "race" for store in stores)
            assert value(client, "race") == value(other, "race") in range(start, start + 3)
    eventually(lambda: all(len(versions_on(worker, "race")) <= 1 for worker in five.workers))


def test_jobs_go_on_while_their_data_is_stored_again(client, other):
    handle, done = client.store([1.0, 2.0], name="busy", secure=1), threading.Event()

    def compute():
        results = []
        while not done.is_set():
            results.append(other.matmul(handle, handle))
        return results

    with concurrent.futures.ThreadPoolExecutor() as pool:
        computing = pool.submit(compute)
        try:
            for k in range(2, 9):
                client.store([1.0 * k, 2.0 * k], name="busy", secure=1)
        finally:
            done.set()
    assert computing.result() == sorted(computing.result())
    assert set(computing.result()) <= {5 * k * k for k in range(1, 9)}


def test_a_change_that_broke_off_is_finished_by_the_next_read(five, client):
    client.store([1], name="half", stragglers=0)
    with stub(worker_pb2_grpc.WorkerServiceStub, five.workers[0].address) as service:
        asked = worker_pb2.ReadVersionsRequest(worker_id="worker-0", names=["half"])
        [state] = service.ReadVersions(asked)
    release = {
        "name": "half",
        "sequence": state.record.sequence + 1,
        "members": state.record.members,
    }

    def give(worker):
        with stub(worker_pb2_grpc.WorkerServiceStub, worker.address) as service:
            service.WriteVersion(
                worker_pb2.WriteVersionRequest(worker_id=worker.id, record=release)
            )

    give(five.workers[0])
    assert value(client, "half") == 1
    assert all(versions_on(worker, "half") for worker in five.workers)
    give(five.workers[1])
    eventually(lambda: "half" not in [handle.name for handle in client.handles()])
    with pytest.raises(csacodes.NotFound):
        value(client, "half")
    eventually(lambda: not any(versions_on(worker, "half") for worker in five.workers))


def test_a_version_that_was_not_uploaded_replaces_nothing(five, client):
    client.store([7], name="kept")
    asked = user_pb2.ReleaseStoredRequest(name="kept", keep_version="staged-0")
    with (
        stub(user_pb2_grpc.UserServiceStub, five.address) as user,
        pytest.raises(grpc.RpcError, match="too few workers kept a share"),
    ):
        user.ReleaseStored(asked)
    assert value(client, "kept") == 7


def test_redundancy_is_visible_and_storing_again_restores_it(five, client):
    port = re.search(r"metrics on port (\d+)", harm.log_of(five.user))[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def metric():
        text = direct.open(f"http://127.0.0.1:{port}/metrics", timeout=20).read().decode()
        found = re.search(r'csacodes_stored_spare_holders{name="seen"} (\S+)', text)
        return found and float(found[1])

    def listed():
        return [handle.spare_holders for handle in client.handles() if handle.name == "seen"]

    client.store([1.5], name="seen", secure=1, stragglers=0)
    eventually(lambda: listed() == [2] and metric() == 2)
    harm.kill(five.workers[:1])
    shutil.rmtree(five.store / "worker-0")
    harm.revive(five.workers[:1])
    harm.await_up(five.address, 5)
    eventually(lambda: listed() == [1] and metric() == 1)
    assert re.search("warning.*'seen' has 4 holders, and can lose 1 more", harm.log_of(five.user))
    rows = json.loads(command("stored", "--json", f"--cluster={five.address}").stdout)
    assert [row["spare_holders"] for row in rows if row["name"] == "seen"] in ([1], [0])
    client.store([1.5], name="seen", secure=1, stragglers=0)
    eventually(lambda: listed() == [2] and metric() == 2)
    client.release("seen")
    eventually(lambda: metric() is None)


def test_a_cluster_that_shrank_by_half_changes_a_name_only_by_force(five, client):
    client.store([1], name="shrunk", stragglers=0)
    try:
        harm.list_only(five, five.workers[:2])
        with pytest.raises(csacodes.NotEnoughWorkers, match="as it was.*3 of the 5 .*--force"):
            client.store([2], name="shrunk")
        assert command("release", "shrunk", "--force", f"--cluster={five.address}").returncode == 0
        client.store([3], name="shrunk")
        assert value(client, "shrunk") == 3
    finally:
        harm.list_only(five, five.workers)
    assert value(client, "shrunk") == 3


def test_nothing_is_lost_when_every_process_is_killed_at_once(five, client, rng):
    x = rng.normal(size=(40, 30))
    client.store(x, name="lasting", secure=1)
    client.release(client.store([1], name="released"))
    harm.revive([*five.workers, five.user])
    harm.await_up(five.address, 5)
    assert np.array_equal(client.matmul(client.handle("lasting"), np.eye(30)), x)
    with pytest.raises(csacodes.NotFound):
        client.handle("released")


@pytest.mark.parametrize("lie", ["stale", "forge"])
def test_a_liar_brings_no_old_version_back_and_hides_no_new_one(five, client, lie):
    liar = harm.add(five, "worker", lie, f"--id={lie}", f"--fault={lie}")
    try:
        harm.list_only(five, [liar, *five.workers[:2]])
        for number in (1, 2):
            client.store([number], name=lie, stragglers=0)
            assert [value(client, lie, verify=False) for _ in range(3)] == [number] * 3
        client.release(lie)
        assert versions_on(liar, lie)
        assert lie not in [handle.name for handle in client.handles()]
        with pytest.raises(csacodes.NotFound):
            client.handle(lie)
    finally:
        harm.kill([liar])
        harm.list_only(five, five.workers)
