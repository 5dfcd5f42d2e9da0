"""Shared clusters, and what a plain `pytest` leaves to other make targets."""

import signal
from pathlib import Path

import numpy as np
import pytest

import csacodes
from tests.support import DATA

TESTS = Path(__file__).parent
LEFT_OUT = {
    TESTS / "chaos": "the container tests, which need Docker: make chaos",
    TESTS / "compat": "the tests against the release, which need git history: make test-compat",
    TESTS / "test_packaging.py": "the installation tests, which need PyPI: make test-install",
}
left_out = pytest.StashKey[set]()


def pytest_configure():
    # A shell ignores SIGINT in a background job, and the commands under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_ignore_collect(collection_path, config):
    # pytest does not ask about a path that is named on its command line.
    if collection_path in LEFT_OUT:
        config.stash.setdefault(left_out, set()).add(LEFT_OUT[collection_path])
        return True
    return None


def pytest_terminal_summary(terminalreporter, config):
    for what in sorted(config.stash.get(left_out, ())):
        terminalreporter.write_line(f"Left out {what}")


@pytest.fixture
def rng():
    return np.random.default_rng(2019)


@pytest.fixture(scope="session")
def data_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name, array in DATA.items():
        np.save(folder / name, array)
    return folder


@pytest.fixture(scope="session")
def cluster(data_folder):
    """Nine healthy workers and two sources. Tests that harm a process start their own."""
    with csacodes.LocalCluster(9, sources=[data_folder, data_folder]) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with csacodes.Client(cluster.address) as client:
        yield client
