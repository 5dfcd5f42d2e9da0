"""Under a policy, nothing but the allowed result depends on the data, and the owner sees all."""

import json
import shutil
import stat

import numpy as np
import pytest

import csacodes
from csacodes.v1 import source_pb2, source_pb2_grpc, user_pb2, user_pb2_grpc
from tests.oracles import rational, rounded
from tests.support import assert_same, eventually, stub

PAY = np.array([[[41250, 0.5], [52300, 2.0**-30], [97125, 0.75]]])
TABLES = {
    "pay": PAY,
    "small": PAY / 1024,
    "zeros": PAY * 0,
    "large": PAY * [1000, 1],
    "nan": PAY * [[1], [np.nan], [1]],
}
GRAM = "evaluate:x0.T @ x0"
ALLOWED = {"secure": 1, "private_result": True}


def start(folder, *flags):
    (folder / "data").mkdir()
    (folder / "logs").mkdir()
    for name, table in TABLES.items():
        np.save(folder / "data" / name, table)
    np.save(folder / "data" / "flat", PAY[0])
    np.save(folder / "data" / "faint", PAY * [1, 1e-30])
    np.save(folder / "data" / "whole", PAY.astype(int))
    np.save(folder / "data" / "complex", PAY * (1 + 1j) / 2)
    (folder / "data" / "text.csv").write_text("1,2\n3,4\n5,secret\n6,7\n")
    flags = [*flags, f"--audit-log={folder / 'logs' / 'audit'}", "--log-level=warning"]
    cluster = csacodes.LocalCluster(5, sources=[folder / "data"], flags={"source": flags})
    cluster.audit = folder / "logs" / "audit"
    cluster.remote = lambda name: csacodes.Remote(cluster.sources[0].address, name)
    cluster.owners_log = cluster.sources[0]._log.read_text
    return cluster


@pytest.fixture(scope="module")
def bounded(tmp_path_factory):
    policy = ["--min-secure=1", "--require-private-result", f"--allow-operations={GRAM}"]
    with start(tmp_path_factory.mktemp("bounded"), *policy, "--bound=1e6,1") as cluster:
        yield cluster


@pytest.fixture(scope="module")
def unbounded(tmp_path_factory):
    policy = [f"--allow-operations=matmul;{GRAM}", "--allow-workers=worker-[0-3]"]
    with start(tmp_path_factory.mktemp("unbounded"), *policy) as cluster:
        yield cluster


def gram(client, x, **options):
    return client.submit("evaluate", "x.T @ x", {"x": x}, **(ALLOWED | options))


def exact_gram(table):
    return rounded(rational(table).swapaxes(1, 2) @ rational(table), float)


def replies(cluster, *steps):
    with stub(source_pb2_grpc.SourceServiceStub, cluster.sources[0].address) as source:
        found = []
        for reply in source.Share(source_pb2.ShareRequest(**step) for step in steps):
            found.append(reply)
            if reply.HasField("failure"):
                break
    return found


def test_a_forbidden_request_gets_one_reply_whatever_the_data_holds(bounded):
    with csacodes.Client(bounded.address) as client:
        for attempt in (
            lambda x, bound: client.matmul(x, [1, 1], bound=bound, **ALLOWED),
            lambda x, bound: gram(client, x, bound=bound, secure=0).result(),
            lambda x, bound: gram(client, x, bound=bound, private_result=False).result(),
            lambda x, bound: client.store(x, bound=bound, secure=1),
        ):
            messages = set()
            for name in (*TABLES, "text", "absent"):
                for bound in (None, 50_000):
                    with pytest.raises(csacodes.PermissionDenied) as refusal:
                        attempt(bounded.remote(name), bound)
                    messages.add(str(refusal.value).removeprefix(repr(name)))
            assert len(messages) == 1


def test_a_client_that_states_no_intent_learns_no_more(bounded):
    shapes = [{"sizes": PAY.shape}, {"sizes": (2,)}]
    request = user_pb2.CreateJobRequest(
        operation={"matmul": {}}, shapes=shapes, prime_count=3, **ALLOWED
    )
    with stub(user_pb2_grpc.UserServiceStub, bounded.address) as user:
        assign = {"assign": {"plan": user.CreateJob(request).plan}}
    heard = [
        replies(bounded, {"open": {"data_set": name, "bound": "0x100", "summed_axis": -1}}, assign)
        for name in TABLES
    ]
    assert heard[0][-1].failure.kind == "PermissionDenied"
    assert all(each == heard[0] for each in heard)


@pytest.mark.parametrize("policy", ["bounded", "unbounded"])
def test_the_owner_fixes_bound_and_precision(request, policy):
    cluster, plans = request.getfixturevalue(policy), set()
    with csacodes.Client(cluster.address) as client:
        for name in ("pay", "small", "zeros"):
            for options in ({}, {"precision": 2}, {"bound": 50_000}, {"bound": [1, 1e9]}):
                job = gram(client, cluster.remote(name), **options)
                assert ["fixes its bound" in w for w in job.report.warnings] == [True] * len(
                    options
                )
                job.report.warnings.clear()
                assert_same(job.result(), exact_gram(TABLES[name]))
                plans.add(tuple(job.report.moduli))
    assert len(plans) == 1


def test_a_product_tells_no_scale_of_a_row(unbounded):
    told = [
        replies(unbounded, {"open": {"data_set": name, "summed_axis": -1}})
        for name in ("pay", "small", "zeros", "large", "nan")
    ]
    assert not told[0][0].description.HasField("exponents")
    assert all(each == told[0] for each in told)


def test_a_fault_in_the_data_goes_to_the_owner_alone(bounded):
    details = {"nan": "at (0, 1, 0) is NaN", "large": "at (0, 0, 0) is beyond", "text": "secret"}
    messages = set()
    with csacodes.Client(bounded.address) as client:
        for name, detail in details.items():
            with pytest.raises(csacodes.InvalidInput, match="source's log") as fault:
                gram(client, bounded.remote(name)).result()
            messages.add(str(fault.value).replace(repr(name), ""))
            assert detail in bounded.owners_log()
        assert not gram(client, bounded.remote("faint")).report.warnings
    assert "rounds column 1 of 'faint' to nothing" in bounded.owners_log()
    [message] = messages
    assert not any(map(str.isdigit, message.replace(bounded.sources[0].address, "")))


def test_a_gram_matrix_is_not_taken_of_single_rows(bounded, unbounded):
    with csacodes.Client(bounded.address) as client:
        with pytest.raises(csacodes.PermissionDenied, match="no matrices"):
            gram(client, bounded.remote("flat")).result()
        with pytest.raises(csacodes.PermissionDenied, match="field of order"):
            gram(client, bounded.remote("whole"), field=2**20).result()
    with csacodes.Client(unbounded.address) as client:
        rows = client.store(unbounded.remote("flat"), secure=1)
        with pytest.raises(csacodes.PermissionDenied, match="no matrices"):
            client.evaluate("x.T @ x", {"x": rows})


def test_complex_data_is_not_split_into_its_parts(unbounded):
    shapes = [{"sizes": PAY.shape}, {"sizes": (2,)}]
    request = user_pb2.CreateJobRequest(
        operation={"matmul": {}}, shapes=shapes, prime_count=3, accepted=[{"patterns": ["*-0"]}]
    )
    with stub(user_pb2_grpc.UserServiceStub, unbounded.address) as user:
        assign = {"assign": {"plan": user.CreateJob(request).plan}}
    last = replies(unbounded, {"open": {"data_set": "complex"}}, assign)[-1]
    assert "square root of -1" in last.failure.message


def test_jobs_run_on_the_workers_that_the_owner_accepts(unbounded):
    x, accepted = unbounded.remote("pay"), {f"worker-{i}" for i in range(4)}
    with csacodes.Client(unbounded.address) as client:
        job = gram(client, x)
        assert_same(job.result(), exact_gram(PAY))
        assert job.report.workers == 4
        assert {*job.report.used, *job.report.stragglers} <= accepted
        stored = client.store(x, secure=1, stragglers=0)
        assert set(stored.holders) == accepted
        assert_same(client.evaluate("x.T @ x", {"x": stored}), exact_gram(PAY))
        for attempt in (
            lambda: gram(client, x, secure=2).result(),
            lambda: client.store(x, secure=2),
        ):
            with pytest.raises(csacodes.PermissionDenied, match="not accept 1 of the workers"):
                attempt()


def test_a_policy_that_gives_the_data_away_is_warned_of(bounded, unbounded):
    assert "'matmul' lets a client supply a factor" in unbounded.owners_log()
    assert "without --require-private-result" in unbounded.owners_log()
    assert "lets a client" not in bounded.owners_log()


def test_the_audit_log_has_each_request_and_nothing_of_the_data(bounded):
    def entries():
        return [json.loads(line) for line in bounded.audit.read_text().splitlines()]

    bounded.audit.rename(bounded.audit.with_suffix(".old"))
    with csacodes.Client(bounded.address) as client:
        report = gram(client, bounded.remote("pay")).report
        for attempt in (
            lambda: client.matmul(bounded.remote("small"), [1, 1], **ALLOWED),
            lambda: gram(client, bounded.remote("large")).result(),
            lambda: gram(client, bounded.remote("zeros"), secure=9).result(),
        ):
            with pytest.raises(csacodes.Error):
                attempt()
    replies(bounded, {"open": {"data_set": 'x"\n{}'}})
    eventually(lambda: len(entries()) == 5)
    found = {entry["data_set"]: entry for entry in entries()}
    assert {name: (e["verdict"], e["operation"]) for name, e in found.items()} == {
        "pay": ("allowed", GRAM),
        "small": ("refused", "matmul"),
        "large": ("failed", GRAM),
        "zeros": ("abandoned", GRAM),
        'x"\n{}': ("failed", ""),
    }
    assert (found["pay"]["job"], found["pay"]["secure"]) == (report.job_id, 1)
    assert found["pay"]["workers"] == [worker.id for worker in bounded.workers]
    assert "allows only" in found["small"]["reason"]
    assert found["large"]["reason"] == "InvalidInput"
    assert stat.S_IMODE(bounded.audit.stat().st_mode) == 0o600


def test_no_share_leaves_while_the_audit_log_cannot_be_written(bounded):
    with csacodes.Client(bounded.address) as client:
        shutil.rmtree(bounded.audit.parent)
        try:
            with pytest.raises(csacodes.Unavailable, match="audit log"):
                gram(client, bounded.remote("pay")).result()
        finally:
            bounded.audit.parent.mkdir()
        assert_same(gram(client, bounded.remote("pay")).result(), exact_gram(PAY))


def test_without_a_file_the_audit_goes_to_the_log(cluster, client):
    with pytest.raises(csacodes.NotFound):
        client.det(csacodes.Remote(cluster.sources[1].address, "unheard-of"))
    assert 'audit {"time"' in (log := cluster.sources[1]._log.read_text())
    assert '"data_set": "unheard-of", "operation": "det"' in log
