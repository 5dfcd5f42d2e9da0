"""Jobs in primes below 256, on workers that have a model of the byte kernel."""

import os
import unittest.mock

import numpy as np
import pytest

import csacodes
from csacodes.field import BYTE_PRIMES
from csacodes.v1 import user_pb2, user_pb2_grpc
from tests.oracles import rational, rounded
from tests.support import eventually, stub
from tests.trust.cheating import eager_for_bytes, man_in_the_middle

LIAR = 4


def with_kernel(name):
    return unittest.mock.patch.dict(os.environ, CSACODES_KERNEL=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="module")
def cluster(folder):
    flags = {"user": ["--quarantine=0"]}
    with with_kernel("amx-model"):
        cluster = csacodes.LocalCluster(5, {LIAR: "corrupt-one"}, sources=[folder], flags=flags)
    with cluster:
        yield cluster


@pytest.fixture
def eager(cluster):
    with eager_for_bytes(cluster) as client:
        yield client


def planned_moduli(cluster, side, **fields):
    request = user_pb2.CreateJobRequest(
        operation={"matmul": {}}, shapes=[{"sizes": (side, side)}] * 2, secure=1, prime_count=5
    )
    request.MergeFrom(user_pb2.CreateJobRequest(**fields))
    with stub(user_pb2_grpc.UserServiceStub, cluster.address) as user:
        return tuple(lane.order for lane in user.CreateJob(request).plan.lanes)


@pytest.mark.parametrize("dtype", ["int64", "float16", "float32", "float64", "complex64"])
@pytest.mark.parametrize("remote", [False, True])
def test_products_are_exact_and_the_liar_is_found(cluster, folder, eager, rng, dtype, remote):
    def draw(*shape):
        real, imaginary = rng.normal(size=(2, *shape)) * (2**40 if dtype == "int64" else 1)
        return (real + 1j * imaginary if dtype == "complex64" else real).astype(dtype)

    a, b = draw(2, 35, 19), draw(19, 33)
    np.save(folder / dtype, a)
    left = csacodes.Remote(cluster.sources[0].address, dtype) if remote else a
    job = eager.submit("matmul", left, b, secure=1)
    assert job.result().tolist() == rounded(rational(a) @ rational(b), dtype).tolist()
    assert max(job.report.moduli) < 256
    assert job.report.checked == ("redundancy" if remote else "inputs")
    assert set(job.report.liars) <= {f"worker-{LIAR}"}


def test_a_liar_is_corrected_and_named(eager, rng):
    a, b = rng.normal(size=(2, 20, 20))
    job = eager.submit("matmul", a, b, secure=1, byzantine=1, stragglers=0, private_result=True)
    assert job.result().tolist() == rounded(rational(a) @ rational(b), "float64").tolist()
    assert (max(job.report.moduli), job.report.liars) == (251, [f"worker-{LIAR}"])


def test_rows_whose_scales_lie_far_apart_are_exact(eager, rng):
    a = rng.normal(size=(3, 20)) * np.array([[1e-300], [1], [1e300]])
    b = rng.normal(size=(20, 2))
    job = eager.submit("matmul", a, b)
    assert job.result().tolist() == rounded(rational(a) @ rational(b), "float64").tolist()
    assert max(job.report.moduli) < 256


def test_the_planner_takes_bytes_for_large_products_where_they_are_offered_and_fit(cluster):
    assert planned_moduli(cluster, 1024, byte_prime_count=14) == BYTE_PRIMES[:14]
    assert min(planned_moduli(cluster, 1024)) > 256
    assert min(planned_moduli(cluster, 16, byte_prime_count=14)) > 256
    # The last of these primes, 3, has no point for each of five workers.
    assert min(planned_moduli(cluster, 1024, byte_prime_count=53, prime_count=99)) > 256
    assert min(planned_moduli(cluster, 1024, byte_prime_count=54, prime_count=99)) > 256


def test_status_shows_kernels_and_one_worker_without_bytes_keeps_the_job_from_them(rng):
    with with_kernel("vnni-model"):
        mixed = csacodes.LocalCluster(3)
    with mixed, csacodes.Client(mixed.address) as client:
        assert max(planned_moduli(mixed, 1024, byte_prime_count=14)) < 256
        with with_kernel("numpy"):
            mixed.workers[1].restart()
        kernels = ["vnni-model", "numpy", "vnni-model"]
        eventually(lambda: [worker["kernel"] for worker in client.status()] == kernels)
        assert min(planned_moduli(mixed, 1024, byte_prime_count=14)) > 256
        a = rng.normal(size=(40, 40))
        expected = rounded(rational(a) @ rational(a), "float64")
        assert client.matmul(a, a, secure=1).tolist() == expected.tolist()


def test_a_plan_with_too_few_byte_lanes_is_refused(cluster, rng):
    def one_lane_less(request):
        request.prime_count, request.byte_prime_count = 500, request.byte_prime_count - 1

    with (
        man_in_the_middle(cluster, on_request=one_lane_less) as cheated,
        pytest.raises(csacodes.PermissionDenied, match="job's field"),
    ):
        cheated.matmul(*rng.normal(size=(2, 4, 4)))
