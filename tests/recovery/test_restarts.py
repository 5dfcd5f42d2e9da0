"""A job goes on from its finished rounds when the user service or a source restarts."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import csacodes
from csacodes.client.run import execution, recovery
from tests.recovery.long_jobs import (
    CRAMPED,
    FLOATS,
    INTEGERS,
    TALL,
    Mishap,
    kill,
    squared_floats,
)
from tests.support import assert_same, closed_port, exact, paused


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for name, table in {"floats": FLOATS, "twin": FLOATS, "tall": TALL}.items():
        np.save(folder / name, table)
    return folder


@pytest.fixture(scope="module")
def cluster(folder, tmp_path_factory):
    store = tmp_path_factory.mktemp("shares")
    with csacodes.LocalCluster(
        4, sources=[folder], flags=CRAMPED, tls=True, store=store
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with csacodes.Client(cluster.address, tls=cluster.tls) as client:
        yield client


def remote(cluster, name):
    return csacodes.Remote(cluster.sources[0].address, name)


def test_floats_that_the_client_never_sees_outlive_both_restarts(cluster, client):
    stored = client.store(FLOATS, secure=1, result_bits=100)
    mishap = Mishap(cluster.user.restart, cluster.sources[0].restart)
    job = client.submit("matmul", remote(cluster, "floats"), stored, progress=mishap)
    assert_same(job.result(), squared_floats())
    report = job.report
    assert (mishap.starts, len(report.recoveries), report.rounds_done) == (1, 2, report.rounds)
    assert (report.secure, report.checked, report.warnings) == (1, "redundancy", [])
    assert "user service" in report.recoveries[0]
    assert report.recoveries[0] in str(report)


def test_the_sums_of_a_long_inner_dimension_are_kept(cluster, client):
    mishap = Mishap(cluster.user.restart)
    product = client.matmul(TALL.T, remote(cluster, "tall"), secure=1, progress=mishap)
    assert_same(product, exact(TALL).T @ exact(TALL))
    assert mishap.starts == 1


def test_a_lazy_array_goes_on(cluster, client):
    x, mishap = client.array(remote(cluster, "floats")), Mishap(cluster.sources[0].restart)
    assert_same((x @ FLOATS).compute(secure=1, progress=mishap), squared_floats())
    assert mishap.starts == 1


def test_rounds_on_two_versions_of_a_file_are_never_joined(cluster, client, folder):
    np.save(folder / "changing", INTEGERS)

    def change():
        np.save(folder / "changing", -INTEGERS)  # Its shape and its bounds stay.
        cluster.user.restart()

    mishap = Mishap(change)
    with pytest.warns(UserWarning, match="an input changed while the job ran"):
        product = client.matmul(remote(cluster, "changing"), INTEGERS, secure=1, progress=mishap)
    assert_same(product, -exact(INTEGERS) @ exact(INTEGERS))
    assert mishap.starts == 2


@pytest.mark.filterwarnings("ignore:an input changed")
def test_rounds_on_two_versions_of_stored_data_are_never_joined(cluster, client):
    options = {"name": "changing", "secure": 1, "result_bits": 40}
    stored = client.store(INTEGERS, **options)

    def change():
        client.store(-INTEGERS, **options)
        cluster.user.restart()

    mishap, old = Mishap(change), exact(INTEGERS) @ exact(INTEGERS)
    product = client.matmul(stored, INTEGERS, progress=mishap)
    # Workers keep a replaced version for a while, for the jobs that use it.
    assert_same(product, old if mishap.starts == 1 else -old)


def test_the_policy_judges_the_new_plan(cluster, client, folder):
    np.save(folder / "withdrawn", INTEGERS)

    def withdraw():
        (folder / "withdrawn.rules").write_text("det")
        cluster.user.restart()

    mishap = Mishap(withdraw)
    with pytest.raises(csacodes.PermissionDenied, match="had finished") as caught:
        client.matmul(remote(cluster, "withdrawn"), INTEGERS, secure=1, progress=mishap)
    mishap.wait()
    (folder / "withdrawn.rules").unlink()
    assert 0 < caught.value.report.rounds_done < caught.value.report.rounds


def test_versions_do_not_tell_that_two_data_sets_are_equal(cluster, client, monkeypatch):
    versions, versions_of = [], execution.versions_of

    def watch(inputs):
        versions.append(inputs[0].source_call.version)
        raise csacodes.Cancelled(versions_of(inputs))

    monkeypatch.setattr(execution, "versions_of", watch)
    for name in ("floats", "floats", "twin"):
        with pytest.raises(csacodes.Cancelled):
            client.matmul(remote(cluster, name), FLOATS, secure=1)
    assert versions[0] == versions[1] != versions[2]


def test_a_new_job_waits_for_a_service_that_has_answered_before(cluster, client):
    client.status()
    kill(cluster.user)
    job = client.submit("matmul", [2], [3], recovery=60)
    cluster.user.restart()
    assert job.result() == 6


@pytest.mark.alone
def test_a_new_user_service_does_not_plan_on_just_the_workers_that_answer_first(cluster, client):
    stored = client.store(FLOATS, result_bits=100)
    with paused(worker.pid for worker in cluster.workers[1:]):
        cluster.user.restart()
        jobs = [client.submit("matmul", x, FLOATS) for x in (remote(cluster, "floats"), stored)]
        time.sleep(1.5)  # Time to plan on the one worker that answers.
    for job in jobs:
        assert_same(job.result(), squared_floats())
        assert job.report.checked == "redundancy"


def test_a_store_waits_for_its_source(cluster, client, monkeypatch):
    monkeypatch.setattr(recovery, "_SHORT_SECONDS", 60)  # A busy machine is slow to restart it.
    floats = remote(cluster, "floats")
    client.array(floats)
    kill(cluster.sources[0])
    with ThreadPoolExecutor(1) as pool:
        storing = pool.submit(client.store, floats, secure=1, result_bits=100)
        cluster.sources[0].restart()
    assert_same(client.matmul(storing.result(), FLOATS), squared_floats())


def test_a_service_that_never_answered_is_not_waited_for(cluster, client):
    nowhere = csacodes.Remote(f"127.0.0.1:{closed_port()}", "floats")
    with pytest.raises(csacodes.Unavailable) as caught:
        client.matmul(nowhere, FLOATS, recovery=3600)
    assert "recovery" not in str(caught.value)
    assert caught.value.report is None


@pytest.mark.alone
@pytest.mark.parametrize("lazy", [False, True])
def test_a_job_that_times_out_says_how_far_it_came(cluster, client, lazy):
    floats, ended = remote(cluster, "floats"), threading.Event()
    arguments = ("compute", client.array(floats) @ FLOATS) if lazy else ("matmul", floats, FLOATS)

    def hold_up(done, total):
        if done:
            ended.wait(60)

    job = client.submit(*arguments, progress=hold_up, timeout=5)
    with pytest.raises(csacodes.Timeout, match="timeout=5") as caught:
        job.result()
    ended.set()
    report = caught.value.report
    assert 0 < report.rounds_done < report.rounds
    assert f"had finished {report.rounds_done} of {report.rounds} rounds" in str(caught.value)


def test_a_job_that_cannot_go_on_fails_and_says_how_far_it_came(cluster, client):
    mishap = Mishap(lambda: kill(cluster.user))
    try:
        with pytest.raises(csacodes.Unavailable, match=r"finished \d+ of \d+ rounds") as caught:
            client.matmul(INTEGERS, INTEGERS, secure=1, progress=mishap, recovery=0.5)
        report = caught.value.report
        assert 0.5 <= report.rounds_done / report.rounds < 1
        assert f"{report.rounds_done} finished of {report.rounds}" in str(report)

        with pytest.raises(csacodes.Unavailable, match=r"\)$"):
            client.matmul([2], [3], recovery=0)
        with pytest.raises(csacodes.Unavailable, match="nothing listens"):  # Not a Timeout.
            client.matmul([2], [3], recovery=3600, timeout=3)
    finally:
        cluster.user.restart()
