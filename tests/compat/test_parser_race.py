"""Today's client asks again when Python's parser fails in a source of release 0.1.0."""

import contextlib

import numpy as np
import pytest

import csacodes
from tests.compat.pool import running
from tests.compat.scenarios import TABLE, fractions
from tests.compat.versions import FIRST

pytestmark = pytest.mark.parametrize("release", [FIRST])

# The real race is rare, and gone from Python 3.11.8, so this parser fails on demand.
SOURCE = """
import ast, runpy
import csacodes.source.service

parse, failures = ast.literal_eval, [{failure}] * {times}

def failing(text):
    if "descr" in str(text) and failures:
        raise failures.pop()
    return parse(text)

ast.literal_eval = failing
runpy.run_module("csacodes", run_name="__main__")
"""


@pytest.fixture(scope="module")
def client():
    with csacodes.LocalCluster(4) as cluster, csacodes.Client(cluster.address) as client:
        yield client


@contextlib.contextmanager
def owned_table(release, folder, failure, times):
    np.save(folder / "table", TABLE[0])
    program = SOURCE.format(failure=failure, times=times)
    flags = [f"--data={folder}", "--listen=127.0.0.1:0"]
    with running(release, "-c", program, "source", *flags, log=folder / "log") as source:
        yield csacodes.Remote(source.stdout.readline().split()[-1], "table")


def assert_a_product_is_exact(client, table):
    expected = (fractions(TABLE[0]).T @ fractions(TABLE[0])).astype(float)
    assert client.matmul(TABLE[0].T, table).tolist() == expected.tolist()


def test_a_job_outlives_the_race(versions, client, tmp_path):
    with owned_table(versions["old"], tmp_path, "SystemError", times=2) as table:
        assert_a_product_is_exact(client, table)
    assert (tmp_path / "log").read_text().count("internal error: SystemError") == 2


@pytest.mark.parametrize(("failure", "times"), [("SystemError", 3), ("ZeroDivisionError", 1)])
def test_a_lasting_or_unknown_failure_is_reported(versions, client, tmp_path, failure, times):
    with owned_table(versions["old"], tmp_path, failure, times) as table:
        with pytest.raises(csacodes.Error, match=rf"'table' at .*internal error \({failure}\)"):
            client.matmul(TABLE[0].T, table)
        assert_a_product_is_exact(client, table)
