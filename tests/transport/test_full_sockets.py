"""Data waits for a peer, so that gRPC can neither ping it nor hang up."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import csacodes
from tests.link import SHALLOW, Link
from tests.support import eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the watchdog needs Linux")

RATE = 200_000
_rng = np.random.default_rng(0)
# Sums of these floats are exact, so NumPy is a fair oracle.
WIDE = _rng.integers(-9, 9, (4, 100_000)) / 4
PICK = np.array([[1, -2, 3, 1]])
COLUMN = _rng.integers(-99, 99, (1, 1500, 1))


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "tls"])
def cluster(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nothing")
    with csacodes.LocalCluster(1, sources=[folder], tls=request.param) as cluster:
        yield cluster


@contextlib.contextmanager
def upload(cluster):
    with (
        Link(cluster.sources[0].address, RATE, SHALLOW) as link,
        csacodes.Client(cluster.address, source=link.address, tls=cluster.tls) as client,
    ):
        yield link, client.submit("matmul", PICK, WIDE, recovery=0, timeout=60)


def cut(link):
    eventually(lambda: link.carried > RATE)
    link.cut = True


def a_slow_upload_finishes(cluster):
    with upload(cluster) as (link, job):
        assert np.array_equal(job.result(), PICK @ WIDE)
        assert link.carried > 13 * RATE  # A silent peer is dropped after 11 s.


def a_client_gives_up_on_a_source(cluster):
    with upload(cluster) as (link, job):
        cut(link)
        with pytest.raises(csacodes.Unavailable, match="the source service at .* frozen"):
            job.result()


def a_user_service_gives_up_on_a_client(cluster):
    with (
        Link(cluster.address, RATE, SHALLOW) as link,
        csacodes.Client(link.address, tls=cluster.tls) as client,
    ):
        client.submit("einsum", "ik,jk->ij", COLUMN, COLUMN, verify=False, recovery=0)
        cut(link)
        eventually(lambda: "einsum with" in cluster.user._log.read_text(), 40)


def test_a_cut_link_is_noticed_and_a_slow_one_is_kept(cluster):
    cases = (
        a_slow_upload_finishes,
        a_client_gives_up_on_a_source,
        a_user_service_gives_up_on_a_client,
    )
    with ThreadPoolExecutor(len(cases)) as threads:
        for outcome in [threads.submit(case, cluster) for case in cases]:
            outcome.result()


def test_closing_waits_for_no_peer_and_leaves_the_programs_own_sockets_alone():
    program = """if True:
        import socket, sys, numpy as np, csacodes, csacodes.transport.watchdog
        csacodes.transport.watchdog.SILENCE_SECONDS = 600
        listener = socket.create_server(("127.0.0.1", 0))
        own = socket.create_connection(listener.getsockname())
        own.send(bytes(1 << 25), socket.MSG_DONTWAIT)
        with csacodes.Client(sys.argv[1], source=sys.argv[2]) as client:
            client.submit("matmul", np.ones(400_000), np.ones(400_000))
            sys.stdin.read()
        own.send(b"")  # It raises if the socket was shut down.
    """
    with (
        csacodes.LocalCluster(1, sources=["."]) as cluster,
        Link(cluster.sources[0].address, RATE, SHALLOW) as link,
        subprocess.Popen(
            [sys.executable, "-c", program, cluster.address, link.address], stdin=subprocess.PIPE
        ) as child,
    ):
        try:
            cut(link)
            child.stdin.close()
            assert child.wait(30) == 0
        finally:
            child.kill()
