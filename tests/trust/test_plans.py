"""Clients and sources check each guarantee of a plan for themselves."""

import numpy as np
import pytest

import csacodes
from csacodes.v1 import source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc
from tests.support import DATA, assert_same, exact, stub
from tests.trust.cheating import man_in_the_middle

A, B = DATA["a"], DATA["b"]


def ignore_domains(request):
    request.by_domain = False


@pytest.mark.parametrize("guarantee", ["secure", "byzantine", "stragglers"])
@pytest.mark.parametrize("kind", ["array", "Remote", "stored", "through a source"])
def test_a_plan_that_ignores_domains_is_refused(cluster, client, kind, guarantee):
    """The nine workers of the cluster share one host, and so one domain."""
    source, a, b = cluster.sources[0].address, A, B
    if kind == "Remote":
        a, b = csacodes.Remote(source, "a"), csacodes.Remote(source, "b")
    if kind == "stored":
        a, b = client.store(A, name="a", secure=1), client.store(B, name="b", secure=1)
    # With these codes no job ends before it has met more workers than its plan allows for.
    options = {guarantee: 1, "by_domain": True, "code": csacodes.LCC(1 if kind == "stored" else 4)}
    if guarantee == "byzantine":
        options["stragglers"] = 0
    if guarantee == "secure" and kind != "stored":
        options["code"] = csacodes.LCC(2)
    through = source if kind == "through a source" else None
    with (
        man_in_the_middle(cluster, on_request=ignore_domains, source=through) as cheated,
        pytest.raises(csacodes.PermissionDenied, match=f"by_domain: {guarantee}=1"),
    ):
        cheated.matmul(a, b, **options)
    client.release("a")
    client.release("b")


def test_a_plan_keeps_the_family_of_the_code(cluster):
    def change_family(request):
        request.code.family = "CSA"

    with (
        man_in_the_middle(cluster, on_request=change_family) as cheated,
        pytest.raises(csacodes.PermissionDenied, match="job's code"),
    ):
        cheated.matmul(A, B, code=csacodes.LCC(2))


def test_a_job_is_no_more_secure_than_its_stored_data(cluster, client):
    def claim_stored_securely(request):
        request.stored[0].deposit.secure = 1

    def drop_the_noise(plan):
        plan.secure = 0

    plain, secret = client.store(A), client.store(A, secure=1)
    with (
        man_in_the_middle(cluster, on_request=claim_stored_securely) as cheated,
        pytest.raises(csacodes.PermissionDenied, match="job's secure"),
    ):
        cheated.matmul(plain, B, secure=1)
    with (
        man_in_the_middle(cluster, drop_the_noise) as cheated,
        pytest.raises(csacodes.PermissionDenied, match="job's secure"),
    ):
        cheated.matmul(secret, B)
    assert_same(client.matmul(secret, B), exact(A) @ B)
    client.release(plain)
    client.release(secret)


@pytest.mark.parametrize(
    "asked", [{"secure": 1}, {"byzantine": 1}, {"stragglers": 9}, {"private_result": True}], ids=str
)
def test_a_source_holds_the_plan_to_what_the_client_asked(cluster, asked):
    shapes = [{"sizes": np.shape(each)} for each in (A, B)]
    request = user_pb2.CreateJobRequest(operation={"matmul": {}}, shapes=shapes, prime_count=3)
    with stub(user_pb2_grpc.UserServiceStub, cluster.address) as user:
        plan = user.CreateJob(request).plan
    steps = [{"open": {"data_set": "a"}}, {"assign": {"plan": plan, "asked": asked}}]
    with stub(source_pb2_grpc.SourceServiceStub, cluster.sources[0].address) as source:
        replies = source.Share(source_pb2.ShareRequest(**step) for step in steps)
        last = next(reply for reply in replies if not reply.HasField("description"))
    assert f"changes the job's {next(iter(asked))}" in last.failure.message
