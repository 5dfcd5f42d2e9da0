"""Ways to harm the processes of a local cluster, and to look at what is left."""

import os
import signal

import csacodes
from csacodes.clusters.process import stop_all
from tests.support import eventually


def kill(processes):
    for process in processes:
        if process.running:
            os.kill(process.pid, signal.SIGKILL)
    stop_all(processes)


def revive(processes):
    """As `restart` on each, all at once."""
    kill(processes)
    for process in processes:
        process._start("--listen", process.address)
    for process in processes:
        process._await_address()


def await_up(address, count):
    with csacodes.Client(address) as client:
        eventually(lambda: sum(each["state"] != "down" for each in client.status()) == count)


def list_only(cluster, workers):
    """From now on, the user service knows of these workers alone."""
    (cluster._folder / "workers").write_text("\n".join(worker.address for worker in workers))
    expected = [(worker.id, "up") for worker in workers]
    with csacodes.Client(cluster.address) as client:
        eventually(lambda: [(each["id"], each["state"]) for each in client.status()] == expected)


def add(cluster, role, id, *flags):
    process = cluster._prepare(role, id, *flags)
    process._start()
    process._await_address()
    return process


def another_user(cluster, *flags):
    listing = f"--workers-file={cluster._folder / 'workers'}"
    return add(cluster, "user", f"user-{len(cluster._processes)}", listing, *flags)


def log_of(process):
    return process._log.read_text()
