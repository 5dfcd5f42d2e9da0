"""What `status` and the metrics say of each worker, and when they forget one."""

import signal
import time

import pytest

import csacodes
from tests.support import command, eventually
from tests.user.idle import scrape


def by_id(client):
    return {worker["id"]: worker for worker in client.status()}


def by_worker(cluster, name):
    return {s.labels["worker"]: s.value for s in scrape(cluster.user) if s.name == name}


@pytest.mark.alone
def test_a_slow_worker_is_told_from_one_that_was_not_needed():
    faults, flags = {0: "slow:30", 1: "hang"}, {"user": ["--metrics-port=0"]}
    with (
        csacodes.LocalCluster(7, faults, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        cluster.workers[2]._child.kill()
        eventually(lambda: by_id(client)["worker-2"]["state"] == "down")
        for _ in range(20):
            assert client.matmul([2], [3], code=csacodes.LCC(1)) == 6

        def settled():
            workers = by_id(client)
            causes = [w["unneeded"] + w["slow"] + w["missing"] for w in workers.values()]
            return causes == [w["late"] for w in workers.values()] and workers

        workers = eventually(settled)
        slow, hung, dead, *healthy = workers.values()
        for worker in (slow, hung):
            assert (worker["late"], worker["pace"]) == (20, "slow")
            assert worker["slow"] > worker["unneeded"]
        assert (dead["missing"], dead["slow"], dead["unneeded"]) == (20, 0, 0)
        assert sum(worker["late"] for worker in healthy) == 60
        assert sum(worker["unneeded"] for worker in healthy) >= 55
        for key in ("slow", "unneeded", "missing"):
            exported = by_worker(cluster, f"csacodes_{key}_total")
            assert exported == {id: worker[key] for id, worker in workers.items()}
        assert by_worker(cluster, "csacodes_worker_slow")["worker-0"] == 1
        assert (
            "; slow: worker-0, worker-1" in command("status", "--cluster", cluster.address).stdout
        )
        # The second look at them has ended, and holds nothing.
        eventually(lambda: not any(by_id(client)[f"worker-{i}"]["held_bytes"] for i in (0, 1)))


@pytest.mark.alone
def test_a_slow_worker_that_missed_its_first_shares_is_not_taken_for_unneeded():
    with (
        csacodes.LocalCluster(4, {0: "slow:30"}) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        cluster.workers[0]._child.send_signal(signal.SIGSTOP)
        try:
            assert client.matmul([2], [3], code=csacodes.LCC(1)) == 6
            time.sleep(0.05)  # For the source to give the upload up.
        finally:
            cluster.workers[0]._child.send_signal(signal.SIGCONT)
        for _ in range(19):
            assert client.matmul([2], [3], code=csacodes.LCC(1)) == 6

        def settled():
            worker = by_id(client)["worker-0"]
            return worker["slow"] + worker["unneeded"] == 20 and worker

        worker = eventually(settled)
        assert worker["pace"] == "slow"
        assert worker["slow"] > 2 * worker["unneeded"]
        eventually(lambda: not by_id(client)["worker-0"]["held_bytes"])


def test_a_worker_that_has_left_the_list_is_forgotten():
    flags = {"user": ["--metrics-port=0", "--quarantine=1"]}
    with (
        csacodes.LocalCluster(2, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        assert client.matmul([2], [3]) == 6
        assert by_worker(cluster, "csacodes_stragglers_total").keys() == {"worker-0", "worker-1"}
        (cluster._folder / "workers").write_text(cluster.workers[0].address)

        def labels():
            return {sample.labels.get("worker") for sample in scrape(cluster.user)}

        eventually(lambda: labels() == {None, "worker-0"})
        kept = by_id(client)["worker-0"]
        assert kept["used"] + kept["late"] == 1


def test_a_quarantine_survives_an_absence():
    with (
        csacodes.LocalCluster(3, {0: "corrupt"}, flags={"user": ["--metrics-port=0"]}) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        assert client.matmul([2], [3], byzantine=1) == 6
        listing = cluster._folder / "workers"
        everyone = listing.read_text()
        listing.write_text(cluster.workers[1].address)
        # With no refresh, so that it is the service's own round that drops the worker.
        eventually(lambda: by_worker(cluster, "csacodes_worker_up").keys() == {"worker-1"})
        listing.write_text(everyone)
        liar = eventually(lambda: by_id(client).get("worker-0"))
        assert (liar["state"], liar["lies"]) == ("quarantined", 1)
