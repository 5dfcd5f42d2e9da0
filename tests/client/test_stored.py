import os
import signal

import numpy as np
import pytest

import csacodes
from tests.support import DATA, assert_all_freed, assert_same, eventually, exact, pair


@pytest.fixture
def client(client, cluster):
    yield client
    for handle in client.handles():
        client.release(handle)
    assert_all_freed(cluster.workers)


def test_a_handle_serves_every_operation_and_is_not_uploaded_again(client, rng):
    x, w = rng.integers(-(10**6), 10**6, (2, 5, 3, 3))
    handle, other = client.store(x, secure=1), client.store(w, secure=2)
    assert (handle.shape, handle.secure, len(handle.holders)) == (x.shape, 1, 9)
    job = client.submit("matmul", handle, w)
    assert_same(job.result(), x @ w)
    assert job.report.upload_cost == (0, 9)
    assert job.report.secure == 1
    assert_same(client.matmul(w[0, 0], handle), w[0, 0] @ x)
    assert_same(client.matmul(other, handle), w @ x)
    assert_same(client.det(handle), client.det(x))
    assert_same(client.einsum("ii,jk->kj", handle, handle), np.einsum("bii,bjk->bkj", x, x))
    gradient = client.evaluate("x.T @ (x @ w - 1)", {"x": handle, "w": w}, byzantine=1)
    assert_same(gradient, exact(x).swapaxes(1, 2) @ (exact(x) @ w - 1))


@pytest.mark.parametrize("shape", [(3,), (4, 3), (1, 4, 3), (2, 1, 4, 3)])
def test_stored_data_broadcasts(client, rng, shape):
    x, w = rng.integers(-99, 99, shape), rng.integers(-99, 99, (5, 3, 2))
    assert_same(client.matmul(client.store(x, secure=1), w), x @ w)


def test_stored_floats_mix_with_any_numbers(client, rng):
    x, z = rng.normal(size=(2, 4, 4)) * 1e-40, rng.normal(size=(2, 4, 4)) * (1 + 2j)
    real, both = client.store(x, secure=1), client.store(z, secure=1)
    for left, right, expected in ((real, z, x @ z), (both, x, z @ x), (real, both, x @ z)):
        assert np.allclose(client.matmul(left, right), expected, rtol=1e-12, atol=0)
    assert np.allclose(client.evaluate("x * k", {"x": real, "k": 1e50}), x * 1e50, rtol=1e-15)


def test_groups_make_stored_shares_smaller(client, rng):
    a, b = pair(rng, batch=7)
    grouped = client.store(a, secure=1, code=csacodes.LCC(3), field=65521)
    job = client.submit("matmul", grouped, b)
    assert_same(job.result(), a @ b % 65521)
    assert job.report.threshold == 7
    with pytest.raises(csacodes.InvalidInput, match="whole batch"):
        client.matmul(grouped, b[None].repeat(2, 0))
    with pytest.raises(csacodes.InvalidInput, match="fixes the code"):
        client.matmul(grouped, b, code=csacodes.CSA(2, 2))
    with pytest.raises(csacodes.InvalidInput, match="keeps its field"):
        client.matmul(grouped, b, field=13)


def test_stored_data_cannot_give_more_than_it_was_stored_with(client):
    handle = client.store([[3]], secure=1, result_bits=20)
    for other, options, message in (
        ([[2**40]], {}, "result_bits=43"),
        ([[1]], {"secure": 2}, "store it again with secure=2"),
        ([[1]], {"private_result": True}, "fresh mask"),
    ):
        with pytest.raises(csacodes.InvalidInput, match=message):
            client.matmul(handle, other, **options)
    with pytest.raises(csacodes.NotEnoughWorkers, match="needs 11 workers"):
        client.store([[3]], secure=5)


def test_handles_are_listed_replaced_and_released(client):
    first = client.store([1, 2], name="weights")
    client.store([3, 4], name="weights")
    assert client.handles() == [client.handle("weights")] == [first]
    assert client.matmul(first, [1, 1]) == 7
    client.release("weights")
    client.release(first)
    assert client.handles() == []
    with pytest.raises(csacodes.NotFound, match="store it again"):
        client.matmul(first, [1, 1])
    with pytest.raises(csacodes.InvalidInput, match="a name is"):
        client.store([1], name="../x")


def test_stored_data_outlives_its_source_and_the_user_service(data_folder):
    x, b = DATA["x"], DATA["b"]
    flags = {"worker": ["--memory=60KB"]}
    with csacodes.LocalCluster(4, sources=[data_folder], flags=flags) as cluster:
        source = cluster.sources[0]
        remote = csacodes.Remote(source.address, "x")
        with csacodes.Client(cluster.address) as owner:
            owner.store(remote, name="table", secure=1, result_bits=250)
        os.kill(source.pid, signal.SIGKILL)
        cluster.user.restart()
        with csacodes.Client(cluster.address) as client:
            handle = client.handle("table")

            def product():
                job = client.submit("matmul", handle, b, stragglers=1)
                assert np.allclose(job.result(), x @ b, rtol=1e-9, atol=0)
                return job.report

            def restart(worker):
                worker.restart()
                eventually(lambda: all(each["state"] == "up" for each in client.status()))

            assert product().rounds > 1
            restart(cluster.workers[0])
            assert product().stragglers == ["worker-0"]
            restart(cluster.workers[1])
            with pytest.raises(csacodes.NotEnoughWorkers, match="2 running workers lack.*refresh"):
                product()
            source.restart()
            client.store(remote, name="table", secure=1, result_bits=250)
            assert product().workers == 4
