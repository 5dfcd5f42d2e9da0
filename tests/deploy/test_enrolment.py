"""The scripts with which Compose containers get their certificates, on loopback."""

import inspect
import os
import socket
import subprocess
import sys
import threading
import urllib.error
import urllib.request

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ed25519
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    PublicFormat,
    load_pem_private_key,
)

from csacodes.tls.certs import Authority
from csacodes.tls.identity import Tls
from deploy.image.authority import Enrolment, replica_name
from deploy.image.enrol import enrol
from tests.support import closed_port, command

OTHER_KIND_OF_KEY = (
    ed25519.Ed25519PrivateKey.generate()
    .public_key()
    .public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
)


@pytest.fixture
def url(tmp_path):
    """The caller is a replica of source-a, and of a service that the authority does not serve."""
    names = {"source-a": "source-a-1", "client": "client-1"}
    authority, services = Authority(tmp_path / "ca"), ["source-a", "worker"]
    with Enrolment(("127.0.0.1", 0), authority, services, lambda s, _: names.get(s)) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def test_a_replica_gets_a_certificate_for_its_own_key(url, tmp_path):
    enrol(f"{url}/source-a", tmp_path / "tls")
    tls = Tls.load(tmp_path / "tls", "source")
    assert tls.identity.name == "source-a-1"
    certificate = x509.load_pem_x509_certificate(tls.pair().certificate.pem)
    assert certificate.public_key() == load_pem_private_key(tls.pair().key, None).public_key()
    assert tls.folder.authority == (tmp_path / "ca/ca.crt").read_bytes()
    certificate.verify_directly_issued_by(x509.load_pem_x509_certificate(tls.folder.authority))


def test_a_running_replica_renews_its_certificate(url, tmp_path):
    enrol(f"{url}/source-a", tmp_path / "tls")
    tls = Tls.load(tmp_path / "tls", "source")
    before = tls.pair()
    environment = os.environ | {"CSACODES_TLS": str(tmp_path / "tls")}
    script = inspect.getfile(enrol)
    subprocess.run([sys.executable, script, f"{url}/source-a"], env=environment, check=True)
    assert tls.pair().key != before.key
    assert tls.pair().certificate.pem == (tmp_path / "tls/tls.crt").read_bytes()


def test_a_revoked_replica_enrols_only_once_it_is_admitted_again(url, tmp_path):
    enrol(f"{url}/source-a", tmp_path / "first")
    assert command("certs", tmp_path / "ca", "--revoke", "source-a-1").returncode == 0
    with pytest.raises(SystemExit, match="403.*source-a-1 was revoked"):
        enrol(f"{url}/source-a", tmp_path / "second", patience=0)
    assert command("certs", tmp_path / "ca", "--source", "source-a-1").returncode == 0
    enrol(f"{url}/source-a", tmp_path / "second")
    first, second = (Tls.load(tmp_path / name, "source") for name in ("first", "second"))
    assert "was revoked" in str(second.refusal(first.pair().certificate))
    assert second.refusal(second.pair().certificate) is None


@pytest.mark.parametrize("service", ["worker", "client", ""])
def test_another_service_is_refused(url, tmp_path, service):
    with pytest.raises(SystemExit, match="403"):
        enrol(f"{url}/{service}", tmp_path / "tls", patience=0)
    assert not (tmp_path / "tls").exists()


@pytest.mark.parametrize("body", [b"", b"no key", OTHER_KIND_OF_KEY], ids=["empty", "text", "kind"])
def test_a_bad_key_is_refused(url, body):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="400"):
        direct.open(f"{url}/source-a", body, timeout=10)


def test_an_absent_authority_is_given_up(tmp_path):
    with pytest.raises(SystemExit, match="cannot get a certificate"):
        enrol(f"http://127.0.0.1:{closed_port()}/worker", tmp_path, patience=0.1)


@pytest.mark.parametrize(
    ("container", "listed", "expected"),
    [
        ("demo-worker-12.demo_default", True, "worker-12"),
        ("demo_worker_3.demo_default", True, "worker-3"),
        ("demo-worker-run-0a1b.demo_default", True, "worker-run-0a1b"),
        ("demo-worker-12.demo_default", False, None),
        ("my-worker-1-user-1.my-worker-1", True, None),
    ],
)
def test_names_come_from_dns(monkeypatch, container, listed, expected):
    addresses = ["127.0.0.2", *["127.0.0.3"] * listed]
    monkeypatch.setattr(socket, "gethostbyname_ex", lambda name: (name, [], addresses))
    monkeypatch.setattr(socket, "gethostbyaddr", lambda address: (container, [], [address]))
    assert replica_name("worker", "127.0.0.3") == expected
