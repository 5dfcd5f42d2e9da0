"""A product of a matrix with its own transpose, which is shared once."""

import grpc
import numpy as np
import pytest

import csacodes
from csacodes.v1 import (
    source_pb2,
    source_pb2_grpc,
    user_pb2,
    user_pb2_grpc,
    worker_pb2,
    worker_pb2_grpc,
)
from csacodes.wire.messages import plan_from, tasks_of
from tests.oracles import rational, rounded
from tests.support import DATA, stub
from tests.trust.cheating import man_in_the_middle

UNCUT = csacodes.CSA(1, 1)


def shared(report):
    return [cost > 0 for cost in report.upload_cost]


@pytest.mark.parametrize("dtype", ["int64", "float32", "float64", "complex128"])
@pytest.mark.parametrize(
    "options",
    [
        {"code": UNCUT, "secure": 2, "private_result": True},
        {"code": csacodes.CSA(2, 2), "secure": 1},
        {"code": csacodes.CSA(1, 2, systematic=True)},
    ],
    ids=str,
)
def test_a_gram_matrix_is_exact_from_one_share(client, rng, dtype, options):
    x = (rng.normal(size=(3, 70, 4)) * [1e9, 1, 1e3, 1e6]).astype(dtype)
    if dtype == "complex128":
        x.imag = x.real[::-1]
    for a, b, uploads in ((x.mT, x, [False, True]), (x[:, :5], x[:, :5].mT, [True, False])):
        job = client.submit("matmul", a, b, **options)
        assert job.result().tolist() == rounded(rational(a) @ rational(b), dtype).tolist()
        assert (shared(job.report), job.report.checked) == (uploads, "inputs")


def test_operands_that_only_look_alike_are_both_shared(client, rng):
    x, square = rng.normal(size=(9, 4)), rng.normal(size=(4, 4))
    for a, b, options in (
        (x[1:].T, x[:-1], {"code": UNCUT}),
        (square, square, {"code": UNCUT}),
        (x.T, x, {"code": csacodes.MatDot(2)}),
    ):
        job = client.submit("matmul", a, b, **options)
        assert job.result().tolist() == rounded(rational(a) @ rational(b), "float64").tolist()
        assert shared(job.report) == [True, True]


def test_factors_that_are_rounded_differently_are_both_shared(client):
    x = np.array([[1.0], [0.25]])
    job = client.submit("matmul", x.T, x, code=UNCUT, precision=4, bound=[1, 15])
    with pytest.warns(UserWarning, match="row 1 of b to nothing"):
        assert job.result().tolist() == [[1.0]]
    assert shared(job.report) == [True, True]


def test_a_tall_table_goes_in_tiles_and_a_liar_is_caught(rng):
    x = rng.integers(-1000, 1000, (40_000, 6))
    flags = {"worker": ["--memory=4MiB"]}
    with (
        csacodes.LocalCluster(3, {0: "corrupt-one"}, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        job = client.submit("matmul", x.T, x, code=UNCUT)
        assert np.array_equal(job.result(), x.T @ x)
        assert (job.report.rounds > 1, shared(job.report)) == (True, [False, True])
        with pytest.raises(csacodes.DecodingFailed):
            client.matmul(x.T, x, code=UNCUT, secure=1)


def test_a_plan_cannot_put_one_operand_in_the_place_of_another(cluster, rng):
    def use_one_operand(request):
        request.transposed_operand = 1

    with (
        man_in_the_middle(cluster, on_request=use_one_operand) as cheated,
        pytest.raises(csacodes.PermissionDenied, match="job's operands"),
    ):
        cheated.matmul(*rng.normal(size=(2, 3, 3)), code=UNCUT)


def gram_plan(cluster):
    request = user_pb2.CreateJobRequest(
        operation={"matmul": {}},
        shapes=[{"sizes": DATA["a"].shape}, {"sizes": DATA["a"].mT.shape}],
        prime_count=3,
        code={"family": "CSA", "groups": 1, "group_size": 1},
        transposed_operand=1,
    )
    with stub(user_pb2_grpc.UserServiceStub, cluster.address) as user:
        plan = user.CreateJob(request).plan
    assert plan.transposed_operand == 1
    return plan


def test_a_source_does_not_let_its_share_stand_for_another_owners(cluster):
    steps = [{"open": {"data_set": "a"}}, {"assign": {"plan": gram_plan(cluster)}}]
    with stub(source_pb2_grpc.SourceServiceStub, cluster.sources[0].address) as source:
        replies = source.Share(source_pb2.ShareRequest(**step) for step in steps)
        last = next(reply for reply in replies if not reply.HasField("description"))
    assert "may not stand for another operand" in last.failure.message


def test_a_worker_does_not_let_stored_data_stand_for_another_operand(cluster):
    plan = plan_from(gram_plan(cluster))
    task = tasks_of(plan, 0)[0]
    task.operands[0].stored.version = "any"
    with (
        stub(worker_pb2_grpc.WorkerServiceStub, plan.roster[0].address) as worker,
        pytest.raises(grpc.RpcError, match="only one factor of a product of uploads"),
    ):
        next(worker.Compute(worker_pb2.ComputeRequest(task=task), timeout=20))
