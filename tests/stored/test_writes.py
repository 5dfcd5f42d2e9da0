"""A worker that is killed at each step of a write, or whose disk is full."""

import contextlib
import resource
import stat
from pathlib import Path

import numpy as np
import pytest

import csacodes
from tests.stored import harm

pytestmark = pytest.mark.filterwarnings("ignore:the result is unchecked")

_SYNCED = ["fsync .part", "replace .{}", "fsync worker-0"]
SHARE = ["pwrite .part"] * 3 + [step.format("share") for step in _SYNCED]
RECORD = ["pwrite .part"] + [step.format("record") for step in _SYNCED]
DELETE = ["unlink .share", "fsync worker-0"]
STEPS = {"store": SHARE + RECORD + DELETE, "release": RECORD + DELETE}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """One worker, so that no other can make up for what it loses."""
    folder = tmp_path_factory.mktemp("steps")
    (folder / "orders").write_text("")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent / "hook")
        patch.setenv("STORED_STEPS", str(folder))
        with csacodes.LocalCluster(1, store=folder / "store") as cluster:
            cluster.steps, cluster.store = folder, folder / "store/worker-0"
            yield cluster


@pytest.fixture
def client(watched, request):
    """It has stored the number 1, under a name of the test's own."""
    harm.await_up(watched.address, 1)
    with csacodes.Client(watched.address) as client:
        client.name = f"t{abs(hash(request.node.name))}"
        client.store([1], name=client.name)
        yield client
        client.release(client.name)  # Or the next test would see its shares being deleted.


@contextlib.contextmanager
def orders(cluster, text):
    (cluster.steps / "trace").write_text("")
    (cluster.steps / "orders").write_text(text)
    try:
        yield
    finally:
        (cluster.steps / "orders").write_text("")


def change(client, action):
    return client.store([2], name=client.name) if action == "store" else client.release(client.name)


def value(client):
    try:
        return client.matmul(client.handle(client.name), [1])
    except csacodes.NotFound:
        return None


@pytest.mark.parametrize("action", STEPS)
def test_a_change_is_synced_before_it_returns_and_before_the_old_share_goes(
    watched, client, action
):
    with orders(watched, ""):
        change(client, action)
    assert (watched.steps / "trace").read_text().splitlines() == STEPS[action]


@pytest.mark.parametrize(
    ("action", "step"), [(action, i) for action in STEPS for i in range(len(STEPS[action]))]
)
def test_a_kill_at_any_step_leaves_one_whole_version(watched, client, action, step):
    [worker], new, returned = watched.workers, 2 if action == "store" else None, False
    logged = len(harm.log_of(worker))
    with orders(watched, f"kill {step + 1}"), contextlib.suppress(csacodes.NotEnoughWorkers):
        change(client, action)
        returned = True
    assert worker._child.wait(20) < 0
    half_written = list(watched.store.glob("*.part"))
    worker.restart()
    harm.await_up(watched.address, 1)
    recorded = step > STEPS[action].index("replace .record")
    assert recorded or not returned
    assert value(client) == (new if recorded else 1)
    assert ("half-written" in harm.log_of(worker)[logged:]) == bool(half_written)
    assert not list(watched.store.glob("*.part"))


def test_a_full_disk_refuses_a_store_and_still_takes_a_release(watched, client):
    files = set(watched.store.iterdir())
    with orders(watched, "full"):
        with pytest.raises(csacodes.LimitExceeded, match="No space left.*release stored data"):
            change(client, "store")
        assert (value(client), set(watched.store.iterdir())) == (1, files)
        change(client, "release")
    assert value(client) is None


def test_a_write_that_the_system_cuts_short_loses_nothing(watched, client):
    files, pid = set(watched.store.glob("*.*")), watched.workers[0].pid
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (100_000, before[1]))
    try:
        with pytest.raises(csacodes.LimitExceeded, match="cannot write"):
            client.store(np.ones(50_000), name=client.name)
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
    assert (value(client), set(watched.store.glob("*.*"))) == (1, files)


def test_only_the_owner_can_read_the_files(watched, client):
    for path in (watched.store.parent, *watched.store.parent.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
