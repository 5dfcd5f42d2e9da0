"""What sources insist on, and what the client accepts from a user service that cheats."""

import numpy as np
import pytest

import csacodes
from csacodes.v1 import source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc
from tests.support import DATA, assert_same, closed_port, exact, pair, stub
from tests.trust.cheating import man_in_the_middle


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside")
    folder = outside / "data"
    (folder / "inner").mkdir(parents=True)
    for path in (outside / "secret", folder / "a", folder / "inner" / "a"):
        np.save(path, DATA["a"])
    np.save(folder / "large", [[10**8]])
    np.savez(folder / "both", a=DATA["a"], b=DATA["b"])
    (folder / "link.npy").symlink_to(outside / "secret.npy")
    policy = [
        "--min-secure=1",
        "--allow-workers=worker-*",
        "--require-private-result",
        "--bound=1e7",
    ]
    policy.append("--allow-operations=matmul; einsum:ij->")
    with csacodes.LocalCluster(5, sources=[folder], flags={"source": policy}) as cluster:
        cluster.outside = outside
        yield cluster


ALLOWED = {"secure": 1, "private_result": True}


def test_a_source_enforces_its_policy(strict):
    a, b = csacodes.Remote(strict.sources[0].address, "a"), DATA["b"]
    with csacodes.Client(strict.address) as client:
        job = client.submit("matmul", a, b, **ALLOWED)
        assert_same(job.result(), exact(DATA["a"]) @ b)
        assert job.report.guarantees["private_result"]
        assert_same(client.einsum("ij->", a, **ALLOWED), DATA["a"].sum((1, 2)))
        for attempt, message in (
            (lambda: client.matmul(a, b, private_result=True), "secure=1"),
            (lambda: client.matmul(a, b, secure=1), "private_result=True"),
            (lambda: client.einsum("ij->ij", a, **ALLOWED), "allows only"),
            (lambda: client.store(a, secure=1), "private_result"),
        ):
            with pytest.raises(csacodes.PermissionDenied, match=message):
                attempt()
        with pytest.raises(csacodes.InvalidInput, match="declared bound"):
            client.matmul(csacodes.Remote(a.address, "large"), [1], bound=10**9, **ALLOWED)


def test_data_set_names_cannot_leave_the_folder(strict):
    with csacodes.Client(strict.address) as client:

        def total(name):
            return client.einsum(
                "ij->", csacodes.Remote(strict.sources[0].address, name), **ALLOWED
            )

        for name in ("inner/a", "both.npz:a"):
            assert_same(total(name), DATA["a"].sum((1, 2)))
        absolute = str(strict.outside / "secret.npy")
        for name in (
            "../secret",
            "../secret.npy",
            "inner/../../secret",
            absolute,
            "link",
            ".",
            "x" * 9999,
        ):
            with pytest.raises(csacodes.NotFound, match="no data set"):
                total(name)


def set_point(plan, point):
    plan.roster[1].point = point


def alias(plan, name):
    setattr(plan.roster[1], name, getattr(plan.roster[0], name))


UNSOUND = {
    "a point at a pole": (lambda plan: set_point(plan, 0), "not poles"),
    "a point that wraps to a pole": (
        lambda plan: set_point(plan, plan.lanes[0].order),
        "not poles",
    ),
    "one point twice": (lambda plan: alias(plan, "point"), "distinct"),
    "one id twice": (lambda plan: alias(plan, "id"), "two shares"),
    "one address twice": (lambda plan: alias(plan, "address"), "two shares"),
    "plain shares": (lambda plan: setattr(plan.code, "systematic", True), "plain inputs"),
}


@pytest.mark.parametrize("case", [*UNSOUND, "a stranger"])
def test_a_source_refuses_an_unsound_plan(strict, case):
    tamper, message = UNSOUND.get(case, (lambda plan: setattr(plan.roster[1], "id", "x"), "accept"))
    shapes = [{"sizes": DATA[name].shape} for name in "ab"]
    request = user_pb2.CreateJobRequest(
        operation={"matmul": {}}, shapes=shapes, prime_count=3, **ALLOWED
    )
    with stub(user_pb2_grpc.UserServiceStub, strict.address) as user:
        plan = user.CreateJob(request).plan
    tamper(plan)
    steps = [{"open": {"data_set": "a"}}, {"assign": {"plan": plan}}, {"push_round": 0}]
    with stub(source_pb2_grpc.SourceServiceStub, strict.sources[0].address) as source:
        replies = source.Share(source_pb2.ShareRequest(**step) for step in steps)
        last = next(reply for reply in replies if not reply.HasField("description"))
    assert message in last.failure.message


def test_the_user_service_receives_neither_inputs_nor_shares(cluster, rng):
    a, b = pair(rng, size=100)
    seen = []
    with man_in_the_middle(cluster, seen=seen) as client:
        assert_same(client.matmul(a, b), a @ b)
    assert 0 < sum(map(len, seen)) < 200


CHEATS = {
    "secure": (lambda plan: setattr(plan, "secure", 0), "secure"),
    "byzantine": (lambda plan: setattr(plan, "byzantine", 0), "byzantine"),
    "no masks": (lambda plan: setattr(plan, "private_result", False), "private_result"),
    "too few primes": (lambda plan: plan.lanes.pop(), "field"),
    "too few workers": (lambda plan: plan.roster.pop(), "stragglers"),
    "another code": (lambda plan: setattr(plan.code, "group_size", 1), "code"),
}


@pytest.mark.parametrize("case", [*CHEATS, *UNSOUND])
def test_the_client_refuses_a_plan_that_it_did_not_ask_for(cluster, rng, case):
    tamper, message = (CHEATS | UNSOUND)[case]
    options = {"code": csacodes.CSA(1, 2), "byzantine": 1, "stragglers": 2, **ALLOWED}
    with man_in_the_middle(cluster, tamper) as client, pytest.raises(csacodes.Error, match=message):
        client.matmul(*pair(rng), **options)


def test_unreachable_workers_point_to_a_source(cluster, rng):
    def hide(plan):
        for member in plan.roster:
            member.address = f"127.0.0.1:{closed_port()}"

    with (
        man_in_the_middle(cluster, hide) as client,
        pytest.raises(csacodes.NotEnoughWorkers, match="source="),
    ):
        client.matmul(*pair(rng))


def flip_a_bit(news):
    if news.HasField("chunk"):
        news.chunk.data = bytes([news.chunk.data[0] ^ 1]) + news.chunk.data[1:]
    return [news]


def skip_the_work(news):
    return [user_pb2.RunJobResponse(report={})]


@pytest.mark.parametrize(
    ("cheat", "message"), [(flip_a_bit, "check against"), (skip_the_work, "protocol")]
)
def test_a_lying_user_service_causes_an_error_never_a_wrong_answer(cluster, rng, cheat, message):
    with (
        man_in_the_middle(cluster, on_news=cheat) as client,
        pytest.raises(csacodes.Error, match=message),
    ):
        client.matmul(*pair(rng))
