"""What `docker compose up` gives."""

import secrets

import numpy as np
import pandas as pd
import pytest

import csacodes
from tests.chaos.cluster import ROOT, Cluster, ask, ip_of, shell, worker_address, worker_id
from tests.chaos.hosts import Hosts
from tests.chaos.traffic import remotes, run
from tests.chaos.verdict import assert_exact
from tests.support import command, eventually, pair

# The data sets under deploy/data.
A, B = np.arange(1, 7).reshape(2, 3), np.arange(7, 13).reshape(3, 2)


@pytest.fixture(scope="module")
def project(engine):
    """No image of this name exists, so `up` has to build it."""
    image = f"csacodes:chaos-{secrets.token_hex(4)}"
    variables = {"CSACODES_IMAGE": image, "CSACODES_WORKER_MEMORY": "300MiB", "DOCKER_BUILDKIT": 0}
    try:
        with Cluster(engine, ["tests/chaos/compose.build.yml"], **variables) as cluster:
            cluster.compose("up", "--detach", "--wait")
            cluster.settle()
            yield cluster
    finally:
        if engine.images.list(image):
            engine.images.remove(image)


@pytest.fixture
def files(tmp_path, rng):
    a, b = pair(rng)
    np.save(tmp_path / "a.npy", a)
    np.save(tmp_path / "b.npy", b)
    return a @ b


def test_plain_up_gives_healthy_hardened_containers(project):
    containers = project.containers()
    assert (len(containers), len(project.workers())) == (12, 9)
    for container in containers:
        eventually(lambda c=container: c.reload() or c.health == "healthy")
        assert container.attrs["HostConfig"]["ReadonlyRootfs"]
        status = " ".join(shell(container, "cat /proc/1/status")[1].split())
        for line in ("Uid: 10001 10001", "CapBnd: 0000000000000000", "NoNewPrivs: 1"):
            assert line in status
    published = [
        (binding["HostIp"], int(binding["HostPort"]))
        for container in containers
        for bindings in container.ports.values()
        for binding in bindings or ()
    ]
    assert sorted(published) == sorted(("127.0.0.1", port) for port in project.ports.values())


def test_workers_have_their_settings(project):
    worker = project.workers()[0]
    assert ask(worker_address(worker)).memory_limit_bytes == 300 << 20
    assert shell(worker, "echo $OPENBLAS_NUM_THREADS") == (0, "1\n")


def test_the_health_check_notices_a_frozen_service(project):
    worker = project.workers()[0]
    service = "$(cat /proc/1/task/1/children)"
    assert shell(worker, "healthcheck")[0] == 0
    assert shell(worker, f"kill -STOP {service}")[0] == 0
    try:
        assert shell(worker, "healthcheck")[0] != 0
    finally:
        shell(worker, f"kill -CONT {service}")
    project.settle()


def test_the_library_works_each_way(project, rng):
    guarantees = {"secure": 1, "byzantine": 1, "stragglers": 2}
    for source in (None, project.source_a, project.source_b):
        with project.client(source=source) as client:
            assert_exact(run(client, *pair(rng), **guarantees))
    with project.client() as client:
        assert_exact(run(client, A, B, remotes(project), **guarantees))


def test_one_command_fits_the_sample_study_and_its_rules_hold(project):
    urls = [f"source://{source}/patients" for source in (project.source_a, project.source_b)]
    way = ["--cluster", project.address, "--secure", 1, "--byzantine", 1, "--quiet"]
    done = command("regress", *urls, "--target", "outcome", *way)
    assert done.returncode == 0, done.stderr
    study = pd.concat(pd.read_csv(ROOT / f"deploy/data/{owner}/patients.csv") for owner in "ab")
    x = np.column_stack([np.ones(len(study)), study[["age", "dose", "weight"]]])
    fit = [float(line.split()[1]) for line in done.stdout.splitlines()[1:]]
    np.testing.assert_allclose(fit, np.linalg.lstsq(x, study["outcome"])[0])
    assert "policy of this source refuses" in command("mean", urls[0], *way).stderr


def test_a_source_spools_a_large_array(project, rng):
    a, b = rng.integers(-100, 100, (2, 5_000_000)), rng.integers(-100, 100, (5_000_000, 1))
    with project.client(source=project.source_a) as client:
        assert_exact(run(client, a, b))


@pytest.mark.parametrize("through_source", [False, True])
def test_the_command_works_from_the_host(project, tmp_path, files, through_source):
    way = ["--cluster", project.address, *["--source", project.source_a] * through_source]
    done = command("matmul", "a.npy", "b.npy", "-o", "c.npy", "--secure", 1, *way, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert np.array_equal(np.load(tmp_path / "c.npy"), files)


def test_a_host_with_no_route_to_the_workers_is_told_to_use_a_source(project, tmp_path, files):
    job = ["matmul", "a.npy", "b.npy", "-o", "c.npy", "--cluster", "user:7700", "--secure", "1"]
    with Hosts(project.engine) as desktop:
        for name in ("user", "source-a"):
            desktop.network.connect(project.service(name), aliases=[name])
        status, output = desktop.run("direct", tmp_path, job)
        assert status == 1
        assert "source=" in output
        assert "--source" in output
        status, output = desktop.run("indirect", tmp_path, [*job, "--source", "source-a:7701"])
    assert status == 0, output
    assert np.array_equal(np.load(tmp_path / "c.npy"), files)


def test_the_user_service_takes_a_static_list(project, rng):
    chosen = project.workers()[:3]
    listed = ",".join(map(worker_address, chosen))
    options = ("--detach", "--no-deps", "-e", f"CSACODES_WORKERS={listed}")
    second = project.engine.containers.get(project.compose("run", *options, "user").split()[-1])
    try:
        eventually(lambda: b"listening on" in second.logs(), 60)
        with csacodes.Client(f"{ip_of(second)}:7700") as client:
            eventually(lambda: all(worker["state"] == "up" for worker in client.status()))
            outcome = run(client, *pair(rng), secure=1, stragglers=0)
    finally:
        second.remove(force=True)
    assert_exact(outcome)
    assert set(outcome.report.used) == set(map(worker_id, chosen))
