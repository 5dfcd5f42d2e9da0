import asyncio
import concurrent.futures

import numpy as np
import pytest

import csacodes
from csacodes import Remote
from tests.support import DATA, assert_all_freed, assert_same, closed_port, exact, pair


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((3, 4), (4, 5)),
        ((1, 1), (1, 1)),
        ((7, 3, 4), (7, 4, 2)),
        ((101, 2, 3), (101, 3, 1)),
        ((4,), (4,)),
        ((4,), (3, 4, 5)),
        ((3, 5, 4), (4,)),
        ((6, 3, 4), (4, 5)),
        ((2, 1, 3, 4), (5, 4, 2)),
        ((1, 3, 4), (1, 4, 2)),
        ((0, 3, 4), (4, 5)),
        ((3, 0), (0, 5)),
        ((2, 0, 4), (2, 4, 5)),
        ((0,), (0,)),
    ],
)
@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_shapes_follow_numpy(client, rng, left, right, dtype):
    a, b = (rng.integers(-99, 99, shape).astype(dtype) for shape in (left, right))
    result = client.matmul(a, b, secure=1)
    assert_same(result, a @ b)
    assert type(result) is type(a @ b)
    assert result.dtype == dtype


@pytest.mark.parametrize("bits", [1, 10, 11, 30, 31, 32, 62, 63, 64, 200, 5000])
def test_integers_of_any_size_are_exact(client, bits):
    top = 2**bits
    a = np.array([[top, top, top], [-top, -top, -top], [top - 1, 1, -top]], object)
    result, expected = client.matmul(a, a.T), a @ a.T
    assert_same(result, expected)
    assert result.dtype == (np.int64 if 3 * top**2 < 2**63 else object)


def test_a_result_that_fits_is_int64_whatever_its_bound(client):
    result = client.matmul([[2**70, 1]], [[0, 0], [-(2**63), 2**63 - 1]])
    assert result.dtype == np.int64
    assert result.tolist() == [[-(2**63), 2**63 - 1]]


def test_every_way_in_gives_the_same_product(cluster, client):
    a, b = DATA["a"], DATA["b"]
    first, second = (source.address for source in cluster.sources)
    with csacodes.Client(cluster.address, source=first) as relayed:
        jobs = [
            client.submit("matmul", a, b, secure=1),
            relayed.submit("matmul", a, b, secure=1),
            client.submit("matmul", Remote(first, "a"), Remote(second, "b.npy"), secure=1),
            relayed.submit("matmul", a, Remote(second, "b"), secure=1),
        ]
        for job in jobs:
            assert_same(job.result(), exact(a) @ exact(b))
            assert job.report.upload_cost == jobs[0].report.upload_cost
    assert [job.report.checked for job in jobs] == ["inputs"] * 2 + ["redundancy"] * 2


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i4", np.uint64, object, np.float32, complex])
def test_a_source_service_takes_every_dtype(cluster, dtype):
    a = np.array([[1, 0, 7], [2**70 if dtype is object else 100, 3, 1]], object).astype(dtype)
    with csacodes.Client(cluster.address, source=cluster.sources[0].address) as relayed:
        wide = a.astype(object if a.dtype.kind in "biuO" else dtype)
        assert_same(relayed.matmul(a, a.T), (wide * 1) @ (wide.T * 1))


@pytest.mark.parametrize("relayed", [False, True])
def test_a_job_of_100_mb_passes_in_rounds(cluster, rng, relayed):
    a, b = rng.integers(-9, 9, (2, 100, 256, 256))
    assert a.nbytes + b.nbytes > 100e6
    steps = []
    source = cluster.sources[0].address if relayed else None
    with csacodes.Client(cluster.address, source=source) as client:
        job = client.submit("matmul", a, b, secure=1, progress=lambda *step: steps.append(step))
        assert np.array_equal(job.result(), a.astype(float) @ b.astype(float))
    rounds = job.report.rounds
    assert rounds > 1
    assert steps == [(done, rounds) for done in range(rounds + 1)]
    assert_all_freed(cluster.workers)


def test_one_share_may_be_far_above_the_size_of_a_message(client, rng):
    a, b = rng.integers(-9, 9, (1500, 1500)), rng.integers(-9, 9, (1500, 2))
    assert np.array_equal(client.matmul(a, b, code=csacodes.CSA(1, 1)), a @ b)


def test_a_prime_field_reduces_the_inputs(client, rng):
    a, b = pair(rng, limit=2**62)
    for prime in (13, 65521, 2**31 - 1, 2**63 - 25):
        assert_same(client.matmul(a, b, field=prime, secure=1), exact(a) @ exact(b) % prime)


def test_out_is_filled_in_place(client, rng):
    a, b = pair(rng)
    out = np.empty((4, 7, 5), np.int64).swapaxes(1, 2)
    assert client.matmul(a, b, out=out) is out
    assert_same(out, a @ b)
    with pytest.raises(csacodes.InvalidInput, match="out must be"):
        client.matmul(a, b, out=np.empty((4, 5, 7), np.int32))
    with pytest.raises(csacodes.InvalidInput, match="does not fit in int64"):
        client.matmul(a * 2**50, b * 2**50, out=out)
    square = np.ones((2, 2), np.int64)
    with pytest.raises(csacodes.InvalidInput, match="overlap"):
        client.matmul(square, square, out=square)


def test_one_client_serves_many_threads_and_a_running_loop(client, rng):
    pairs = [pair(rng) for _ in range(16)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        for (a, b), result in zip(pairs, pool.map(lambda p: client.matmul(*p), pairs), strict=True):
            assert_same(result, a @ b)

    async def notebook_cell():
        return client.matmul(*pairs[0])

    assert_same(asyncio.run(notebook_cell()), pairs[0][0] @ pairs[0][1])


def test_the_report_prints_as_a_table(client, rng):
    job = client.submit("matmul", *pair(rng), code=csacodes.CSA(2, 2), byzantine=1)
    report = job.report
    assert sorted(report.used + report.stragglers) == [f"worker-{i}" for i in range(9)]
    assert report.guarantees == {
        "secure": False,
        "byzantine": True,
        "stragglers": True,
        "private_result": False,
    }
    assert set(report.seconds) == {"upload", "compute", "download", "decode", "check", "total"}
    assert "CSA(groups=2, group_size=2): 7 of 9 workers" in str(report)


ONE = np.ones((2, 2), int)


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        (np.ones((2, 3)), ONE, {}, r"3.*2"),
        (np.ones((2, 2, 2)), np.ones((3, 2, 2)), {}, "batch axes"),
        (3, ONE, {}, "needs matrices"),
        ([["a", "b"]], ONE, {}, "must hold integers"),
        ([[1, None]], ONE, {}, r"at \(0, 1\) is masked or missing"),
        ([[1, 2], [3]], ONE, {}, "rectangular"),
        ("a.npy", ONE, {}, "must hold"),
        (None, ONE, {}, "must be an array"),
        ([[1.0, 2.0], [np.nan, 4.0]], ONE, {}, r"a at \(1, 0\) is NaN"),
        (ONE, [[1, 2], [3, complex(0, np.inf)]], {}, r"b at \(1, 1\) is NaN or infinite"),
        (ONE, ONE * 11, {"bound": 10}, r"b at \(0, 0\) is beyond the declared bound"),
        (ONE, ONE, {"field": 12}, "prime power"),
        (ONE, ONE, {"field": -7}, "prime power"),
        (ONE, ONE, {"field": 2**64 - 59}, r"2\^63"),
        (ONE, ONE, {"field": 7.0}, "field must be"),
        (ONE * 0.5, ONE, {"field": 7}, "must hold integers"),
        (ONE, ONE, {"secure": -1}, "secure must be"),
        (ONE, ONE, {"byzantine": 1.5}, "byzantine must be"),
        (ONE, ONE, {"stragglers": -2}, "stragglers must be"),
        (ONE, ONE, {"timeout": -1}, "timeout must be"),
        (ONE, ONE, {"precision": 0}, "precision must be"),
        (ONE, ONE, {"code": "CSA"}, "code must be"),
        (ONE, ONE, {"secrue": 1}, "no option 'secrue'"),
        (ONE, ONE, {"code": csacodes.CSA(1, 2, True), "secure": 1}, "plain inputs"),
    ],
)
def test_bad_input_is_refused_before_anything_is_sent(a, b, options, message):
    with (
        csacodes.Client(f"127.0.0.1:{closed_port()}") as unconnected,
        pytest.raises(csacodes.InvalidInput, match=message),
    ):
        unconnected.matmul(a, b, **options)


def test_a_field_with_too_few_points_is_refused(client):
    with pytest.raises(csacodes.InvalidInput, match="field=11 is too small.* 13 elements"):
        client.matmul(ONE, ONE, field=11, code=csacodes.CSA(2, 2))
    job = client.submit("matmul", ONE, ONE, field=11, code=csacodes.CSA(2, 2), stragglers=2)
    assert (job.result().tolist(), job.report.workers) == ([[2, 2], [2, 2]], 7)


def test_guarantees_are_never_lowered(client):
    with pytest.raises(csacodes.NotEnoughWorkers, match="needs 12 workers, and there are 9"):
        client.matmul(ONE, ONE, secure=2, byzantine=2, stragglers=3)
    assert client.submit("matmul", ONE, ONE, secure=2, byzantine=2).report.threshold == 9


def test_wrong_addresses_give_our_errors(cluster, client):
    for address, kind, message in (
        (
            f"127.0.0.1:{closed_port()}",
            csacodes.Unavailable,
            "user service at .* cannot be reached",
        ),
        (cluster.workers[0].address, csacodes.InvalidInput, "another kind of service"),
    ):
        with csacodes.Client(address) as lost, pytest.raises(kind, match=message):
            lost.matmul(ONE, ONE)
    with pytest.raises(csacodes.Unavailable, match="source service"):
        client.matmul(Remote(f"127.0.0.1:{closed_port()}", "a"), ONE)
    with pytest.raises(csacodes.NotFound, match="no data set 'missing'"):
        client.matmul(Remote(cluster.sources[0].address, "missing"), ONE)
    with pytest.raises(csacodes.InvalidInput, match="host:port"):
        csacodes.Client("unix:/run/socket")
