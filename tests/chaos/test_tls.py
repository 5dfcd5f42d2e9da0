"""The Compose cluster with TLS, brought up by `make up-tls`."""

import contextlib
import subprocess

import numpy as np
import pytest
from cryptography import x509

import csacodes
from tests.chaos.cluster import ROOT, START_SECONDS, Cluster, ip_of, shell
from tests.chaos.traffic import remotes, run
from tests.chaos.verdict import assert_exact, assert_failed
from tests.support import eventually, pair

ENROL = """python3 -c '
import pathlib, sys, tempfile
sys.path.append("/opt/csacodes/bin")
from enrol import enrol
folder = pathlib.Path(tempfile.mkdtemp())
enrol("http://authority:7720/{}", folder, patience=0)
print((folder / "tls.crt").read_text())'"""


def await_workers(client, count):
    def up():
        with contextlib.suppress(csacodes.Unavailable):
            return {worker["id"] for worker in client.status() if worker["state"] == "up"}

    eventually(lambda: up() == {f"worker-{i + 1}" for i in range(count)}, START_SECONDS)


def certificate(text):
    return x509.load_pem_x509_certificate(text.encode())


def name_on(text):
    names = certificate(text).extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return names.value.get_values_for_type(x509.DNSName)[0]


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    return tmp_path_factory.mktemp("certs")


@pytest.fixture(scope="module")
def project(engine, certs):
    with Cluster(engine, ["deploy/compose.tls.yml", "tests/chaos/compose.tls.yml"]) as cluster:
        settings = [f"TLS_COMPOSE={' '.join(cluster.command)}", f"CERTS={certs}", "WORKERS=4"]
        done = subprocess.run(
            ["make", "up-tls", *settings],
            cwd=ROOT,
            env=cluster.environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        yield cluster


@pytest.fixture
def client(project, certs):
    with project.client(tls=certs / "client") as client:
        await_workers(client, len(project.workers()))
        yield client


def test_jobs_run_each_way(project, certs, client, rng):
    a, b = np.arange(1, 7).reshape(2, 3), np.arange(7, 13).reshape(3, 2)
    assert_exact(run(client, *pair(rng), secure=1))
    assert_exact(run(client, a, b, remotes(project), secure=1))
    with project.client(tls=certs / "client", source=f"source-a-1@{project.source_a}") as through:
        assert_exact(run(through, *pair(rng), secure=1))


def test_plain_text_is_refused(project, client, rng):
    with project.client() as plain:
        assert_failed(run(plain, *pair(rng)), csacodes.Unavailable)
    with csacodes.Client(f"{ip_of(project.service('user'))}:7709") as health_port:
        assert_failed(run(health_port, *pair(rng)), csacodes.Error)


def test_no_container_shares_a_key_or_mounts_that_of_the_authority(project, certs, client):
    keys = set()
    holders = [c for c in project.containers() if c != project.service("authority")]
    for container in holders:
        keys.add(
            certificate(shell(container, "cat /dev/shm/tls/tls.crt")[1])
            .public_key()
            .public_numbers()
            .x
        )
        found = shell(
            container, "find /authority /data /dev/shm /store /tmp -name '*.key' 2>/dev/null"
        )
        assert found[1].split() == ["/dev/shm/tls/tls.key"]
        assert container.attrs["HostConfig"]["IpcMode"] == "private"
    assert len(keys) == len(holders) > 4
    for worker in project.workers():
        assert [mount["Destination"] for mount in worker.attrs["Mounts"]] == ["/store"]
    assert sorted(path.name for path in certs.rglob("*.key")) == ["tls.key"]


def test_a_container_can_enrol_only_as_itself(project, client):
    worker, user = project.workers()[0], project.service("user")
    assert name_on(shell(worker, ENROL.format("worker"))[1]) == "worker-1.worker.csacodes"
    for container, service in ((worker, "user"), (worker, "client"), (user, "worker")):
        status, output = shell(container, ENROL.format(service))
        assert status == 1
        assert "403" in output


def test_added_and_restarted_workers_enrol(project, client, rng):
    worker = project.workers()[0]
    before = shell(worker, "cat /dev/shm/tls/tls.crt")[1]
    worker.restart()
    project.scale(6)
    await_workers(client, 6)
    after = shell(worker, "cat /dev/shm/tls/tls.crt")[1]
    assert name_on(after) == name_on(before)
    assert certificate(after).public_key() != certificate(before).public_key()
    outcome = run(client, *pair(rng), code=csacodes.CSA(4, 1), secure=1, stragglers=0)
    assert_exact(outcome)
    assert len(outcome.report.used) == 6
