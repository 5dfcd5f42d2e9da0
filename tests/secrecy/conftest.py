"""A cluster whose workers are reached only through recording relays."""

import contextlib
import os
import unittest.mock

import numpy as np
import pytest

import csacodes
from tests.secrecy.relay import Recorder, relay
from tests.secrecy.views import TABLES, WORKERS
from tests.support import eventually


def await_relays(address, relays):
    with csacodes.Client(address) as client:
        eventually(lambda: [w["address"] for w in client.status() if w["state"] == "up"] == relays)


@pytest.fixture(scope="module")
def environment():
    """Variables for the cluster's processes. A module may override it."""
    return {}


@pytest.fixture(scope="module")
def watched(tmp_path_factory, environment):
    folder = tmp_path_factory.mktemp("tables")
    for name, table in TABLES.items():
        np.save(folder / name, table)
    with contextlib.ExitStack() as stack:
        with unittest.mock.patch.dict(os.environ, environment):
            cluster = stack.enter_context(csacodes.LocalCluster(WORKERS, sources=[folder]))
        cluster.recorder = Recorder(WORKERS)
        relays = [stack.enter_context(relay(each, cluster.recorder)) for each in cluster.workers]
        (cluster._folder / "workers").write_text("\n".join(relays))
        cluster.relays, cluster.users = relays, [cluster.address]
        yield cluster


@pytest.fixture(scope="module")
def cramped(watched):
    """The address of a second user service, whose small memory cuts a job into rounds."""
    listing = watched._folder / "workers"
    user = watched._prepare("user", "cramped", f"--workers-file={listing}", "--memory=2MB")
    user._start()
    user._await_address()
    watched.users.append(user.address)
    return user.address


@pytest.fixture
def recorder(watched):
    # The relays share this process, so they can miss a probe while the last test computes.
    for address in watched.users:
        await_relays(address, watched.relays)
    watched.recorder.take()
    return watched.recorder


@pytest.fixture
def client(watched, recorder):
    with csacodes.Client(watched.address) as client:
        yield client
        for handle in client.handles():
            client.release(handle)
