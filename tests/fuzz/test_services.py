"""Running services answer changed messages with a result or a named error, and serve on."""

import contextlib
import math
import re

import grpc
import psutil
import pytest
from google.protobuf.message_factory import GetMessageClass

import csacodes
from csacodes.transport.status import from_failure
from csacodes.v1 import (
    common_pb2,
    source_pb2,
    source_pb2_grpc,
    user_pb2,
    user_pb2_grpc,
    worker_pb2,
    worker_pb2_grpc,
)
from tests.fuzz import harness, samples
from tests.fuzz.harness import fuzz
from tests.fuzz.protos import mutate_fields, values_of, walk
from tests.support import assert_all_freed, assert_same, pair, stub

WAIT_SECONDS = 60
#: What a service may hold after all cases: its modules, its caches and one round.
SERVICE_MEGABYTES = 512


@pytest.fixture(scope="module")
def target(data_folder):
    flags = {role: ["--memory=64MB"] for role in ("worker", "user", "source")}
    with csacodes.LocalCluster(3, sources=[data_folder], flags=flags) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def serves_on(target, rng):
    yield
    a, b = pair(rng)
    with csacodes.Client(target.address, source=target.sources[0].address) as client:
        assert_same(client.matmul(a, b, secure=1), a @ b)
    assert_all_freed(target.workers)
    for process in (target.user, *target.workers, *target.sources):
        assert "internal error" not in process._log.read_text()
        assert psutil.Process(process.pid).memory_info().rss < SERVICE_MEGABYTES << 20


def addresses_in(message):
    return {
        value
        for part in walk(message)
        for field, _ in part.ListFields()
        for value in values_of(part, field)
        if isinstance(value, str) and re.search(r":\d+$", value)
    }


def changed(chance, message):
    """A changed message with no new address in any field, as a service might dial it."""
    while True:
        candidate = mutate_fields(chance, message)
        if addresses_in(candidate) <= addresses_in(message):
            return candidate


def raise_named(failure):
    error = from_failure(failure)
    assert type(error) is not csacodes.Error, f"the error has no name: {failure}"
    raise error


@contextlib.contextmanager
def answered_by(process):
    """A failed call raises the error that it names. The service's time is limited too."""
    service = psutil.Process(process.pid)
    start = sum(service.cpu_times()[:2])
    try:
        yield
    except grpc.RpcError as error:
        found = dict([*(error.initial_metadata() or ()), *(error.trailing_metadata() or ())])
        kind = found.get("csacodes-error", "")
        raise_named(common_pb2.Failure(kind=kind, message=error.details()))
    finally:
        assert sum(service.cpu_times()[:2]) - start < harness.SECONDS


def test_the_user_service(target):
    methods = user_pb2.DESCRIPTOR.services_by_name["UserService"].methods
    others = [(m.name, GetMessageClass(m.input_type)()) for m in methods if not m.client_streaming]

    def make(chance):
        name, request = "CreateJob", chance.choice(samples.REQUESTS)
        if chance.random() < 0.15:
            name, request = chance.choice(others)
        return name, changed(chance, request)

    def check(case):
        with answered_by(target.user):
            getattr(user, case[0])(case[1], timeout=WAIT_SECONDS)

    with stub(user_pb2_grpc.UserServiceStub, target.address) as user:
        fuzz(80, make, check)


def shares_for(task):
    """An upload of zeros for each operand. There is none if the task is unsound or large."""
    with contextlib.suppress(csacodes.Error):
        held = samples.open_task(task)
        if held.bytes < 1 << 20:
            sizes = [samples.receiver(held, i).total for i in range(len(task.operands))]
            return [
                worker_pb2.UploadRequest(
                    for_task={"task": task, "operand": position},
                    chunk={"data": bytes(size)} if size else None,
                )
                for position, size in enumerate(sizes)
            ]
    return []


def test_a_workers_tasks(target):
    def make(chance):
        task = worker_pb2.Task()
        task.CopyFrom(chance.choice(samples.tasks()))
        task.job_id = chance.randbytes(8).hex()
        return changed(chance, task), chance.randbytes(chance.choice([0, 0, 32, 32, 1, 1000]))

    def check(case):
        task, challenge = case
        progress = worker.Compute(worker_pb2.ComputeRequest(task=task), timeout=WAIT_SECONDS)
        uploads = [worker.Upload.future(iter([share])) for share in shares_for(task)]
        try:
            with answered_by(target.workers[0]):
                if next(progress).ready:
                    asked = worker_pb2.AnswerRequest(job_id=task.job_id, round=task.round)
                    asked.challenge = challenge
                    list(worker.Answer(asked, timeout=WAIT_SECONDS))
        finally:
            for call in (progress, *uploads):
                call.cancel()

    with stub(worker_pb2_grpc.WorkerServiceStub, target.workers[0].address) as worker:
        fuzz(80, make, check)


def test_a_workers_stored_data(target):
    manifest = samples.STORED.deposit
    upload = worker_pb2.UploadRequest(
        for_store={"deposit": manifest, "member": samples.STORED.holders[0], "label": [0, 0, 1]},
        chunk={"data": bytes(3 * len(manifest.lanes) * math.prod(manifest.shape.sizes))},
    )

    def check(request):
        if request.HasField("for_task"):  # It would wait for its task to be opened.
            request.ClearField("for_task")
        sent = request.for_store.deposit
        with answered_by(target.workers[0]):
            worker.Upload(iter([request]), timeout=WAIT_SECONDS)
        try:
            with answered_by(target.user):
                user.ListStored(user_pb2.ListStoredRequest(), timeout=WAIT_SECONDS)
        finally:
            worker.DropDeposit(worker_pb2.DropDepositRequest(client=sent.owner, name=sent.name))

    with (
        stub(worker_pb2_grpc.WorkerServiceStub, target.workers[0].address) as worker,
        stub(user_pb2_grpc.UserServiceStub, target.address) as user,
    ):
        fuzz(60, lambda chance: changed(chance, upload), check)


def test_a_source(target):
    with stub(user_pb2_grpc.UserServiceStub, target.address) as user:
        plans = [user.CreateJob(request).plan for request in samples.SMALL_REQUESTS]
    store = {"deposit": samples.STORED.deposit, "roster": plans[0].roster, "quorum": 3}

    def make(chance):
        opening = chance.choice(samples.OPENINGS)
        steps = [{"open": opening}]
        if opening.HasField("array"):
            steps.append({"chunk": {"data": bytes(840)}})
        if chance.random() < 0.2:
            steps.append({"store": store})
        else:
            assignment = source_pb2.ShareRequest.Assign(plan=chance.choice(plans))
            assignment.MergeFrom(chance.choice(samples.ASSIGNMENTS))
            steps += [{"assign": assignment}, {"push_round": 0}]
        requests = [source_pb2.ShareRequest(**step) for step in steps]
        index = chance.choice([*range(len(requests)), -2, -2])
        requests[index] = changed(chance, requests[index])
        return requests

    def check(requests):
        replies = source.Share(iter(requests), timeout=WAIT_SECONDS)
        try:
            with answered_by(target.sources[0]):
                for reply in replies:
                    if reply.HasField("failure"):
                        raise_named(reply.failure)
        finally:
            replies.cancel()
            for request in requests:
                if request.HasField("store"):
                    drop(request.store.deposit)

    def drop(manifest):
        asked = worker_pb2.DropDepositRequest(client=manifest.owner, name=manifest.name)
        for process in target.workers:
            with stub(worker_pb2_grpc.WorkerServiceStub, process.address) as worker:
                worker.DropDeposit(asked, timeout=WAIT_SECONDS)

    with stub(source_pb2_grpc.SourceServiceStub, target.sources[0].address) as source:
        fuzz(80, make, check)
