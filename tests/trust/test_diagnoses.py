"""A connection that fails says why."""

import pytest

import csacodes
from csacodes.tls.certs import Authority
from tests.support import closed_port, command


@pytest.fixture(scope="module")
def secured():
    with csacodes.LocalCluster(1, tls=True) as cluster:
        yield cluster


def test_each_cause_has_its_own_words(cluster, secured, tmp_path):
    assert command("certs", tmp_path, "--client", "stranger").returncode == 0
    dead = f"127.0.0.1:{closed_port()}"
    cases = [
        (dead, None, "nothing listens"),
        (dead.replace("127.0.0.1", "localhost"), None, "nothing listens"),
        (secured.address.replace("127.0.0.1", "localhost"), None, "it wants TLS"),
        (dead, secured.tls, "nothing listens"),
        (secured.address, None, "it wants TLS"),
        (cluster.address, secured.tls, "it does not speak TLS"),
        (secured.address, tmp_path / "stranger", "another authority"),
        (secured.workers[0].address, secured.tls, "another service answers"),
    ]
    for address, tls, cause in cases:
        with (
            csacodes.Client(address, tls=tls) as client,
            pytest.raises(csacodes.Unavailable) as caught,
        ):
            client.matmul([2], [3])
        assert {words for *_, words in cases if words in str(caught.value)} == {cause}


def test_an_expired_certificate_is_not_taken_for_a_lost_connection():
    """A client waits for a service that is `Unavailable`, which would not help here."""
    with csacodes.LocalCluster(1, tls=True) as cluster:
        folders = cluster.tls.parent
        Authority(folders).issue("user", "user", folders / "user", days=-0.01)
        cluster.user.restart()
        with (
            csacodes.Client(cluster.address, tls=cluster.tls) as client,
            pytest.raises(csacodes.PermissionDenied, match="user 'user' expired on"),
        ):
            client.matmul([2], [3])
