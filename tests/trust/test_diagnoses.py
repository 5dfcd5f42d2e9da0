"""A connection that fails says why."""

import pytest

import csacodes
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
            client.status()
        assert {words for *_, words in cases if words in str(caught.value)} == {cause}
