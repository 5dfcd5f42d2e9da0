"""Shared clusters, and what a plain `pytest` leaves to other make targets."""

import os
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
#: The reasons for which CI may skip a test. They depend on the machine, and nothing installs them.
LISTED_SKIPS = ("this host has no IPv6", "it sets x86's MXCSR in glibc")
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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("ONLY_LISTED_SKIPS"):
        reason = report.longrepr[2] if isinstance(report.longrepr, tuple) else "an expected failure"
        if not reason.endswith(LISTED_SKIPS):
            report.outcome, report.longrepr = "failed", f"CI may not skip this test. {reason}"
    return report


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
