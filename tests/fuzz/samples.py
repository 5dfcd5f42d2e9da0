"""Valid messages of every kind, for the fuzzer to start from."""

import asyncio
import functools

from csacodes import CSA, GCSA, LCC, PolyDot
from csacodes.field import default_primes
from csacodes.ops import Det, Einsum, Matmul, parse
from csacodes.tls.identity import Identity
from csacodes.user.planning import Limits, Planner
from csacodes.user.registry import Worker
from csacodes.v1 import source_pb2, user_pb2, worker_pb2
from csacodes.wire import messages
from csacodes.worker.task import Task

LIMITS = Limits(
    memory=1 << 30,
    max_entries=1 << 40,
    max_dimension=1 << 32,
    max_degree=1024,
    max_jobs=8,
    max_queue=8,
)
WORKERS = [
    Worker(
        f"127.0.0.1:{i + 1}",
        f"worker-{i}",
        worker_pb2.GetWorkerResponse(domain=f"rack-{i // 2}", memory_limit_bytes=1 << 30),
        up=True,
    )
    for i in range(12)
]
_COLUMNS = {"axis": -1, "names": list("abcdefg")}
STORED = user_pb2.StoredData(
    deposit={
        "name": "table",
        "version": "v1",
        "readers": ["*"],
        "operations": ["matmul", "einsum:ij,jk->ik"],
        "shape": {"sizes": [5, 6, 7]},
        "dtype": "float64",
        "lanes": [{"order": prime} for prime in default_primes(2)],
        "group_size": 1,
        "secure": 1,
    },
    profile={"dtype": "float64", "bits": 20, "exponent": -4, "exact": True},
    labels=[_COLUMNS],
    holders=[{"id": w.id, "address": w.address, "point": 5 + i} for i, w in enumerate(WORKERS)],
)
OPENINGS = [
    source_pb2.ShareRequest.Open(data_set="a", bound="0x1000000"),
    source_pb2.ShareRequest.Open(data_set="x.npy", bound="0x1.8p+90", precision=30, summed_axis=-1),
    source_pb2.ShareRequest.Open(array={"shape": {"sizes": [5, 6, 7]}, "dtype": "f4"}),
    source_pb2.ShareRequest.Open(
        data_set="a",
        column_bounds={"limits": ["0x1000000"] * 7, "axis": -1},
        intent={"operation": {"matmul": {}}, "from_source": [True, False], "secure": 1},
    ),
]
#: Each lacks its plan.
ASSIGNMENTS = [
    source_pb2.ShareRequest.Assign(),
    source_pb2.ShareRequest.Assign(
        asked={"absent": 1, "by_domain": True},
        reorders=[{"axis": -1, "positions": [6, 5, 4, 3, 2, 1, 0]}],
    ),
    source_pb2.ShareRequest.Assign(
        origins=[{"source": "source-0", "data_set": "a", "labels": [_COLUMNS]}, {}], salt=bytes(16)
    ),
]


def request(operation, shapes=((5, 6, 7), (5, 7, 4)), code=None, **options):
    if "field" not in options:
        options["prime_count"] = 2
    return user_pb2.CreateJobRequest(
        operation=messages.operation_to(operation),
        shapes=map(messages.shape_to, shapes),
        code=messages.code_to(code) if code else None,
        **options,
    )


_POLYNOMIAL = parse("sum((x @ y).T**2, axis=0) * 0.5 - trace(x) + -3", ["x", "y"])
#: Three workers can run these, and operand 0 has the shape of the data sets "a" and "x".
SMALL_REQUESTS = [
    request(Matmul(), secure=1),
    request(Matmul(), code=CSA(2, 1, systematic=True), field={"order": 256, "polynomial": 0x11B}),
    request(Matmul(), code=LCC(2), private_result=True, complex=True),
    request(Einsum("ij,jk->ik"), field={"order": 2**61 - 1}, prefer="upload", stragglers=1),
    request(_POLYNOMIAL, latency_seconds=1.0),
]
REQUESTS = [
    *SMALL_REQUESTS,
    request(Matmul(), code=GCSA(2, 1, 2, 1, 1), secure=1, byzantine=1),
    request(Matmul(), [(7,), (2, 1, 7, 4)], code=PolyDot(2, 1, 2)),
    request(Matmul(), accepted=[{"patterns": ["worker-?", "127.0.0.[1]:*"]}]),
    request(Matmul(), stored={0: STORED}),
    request(Einsum("ij,jk->ik"), stored={0: STORED}),
    request(Det(), [(4, 3, 3)], secure=1, by_domain=True, field={"order": 243, "polynomial": 250}),
]


def plan_for(request):
    """What a user service with twelve workers would answer."""
    return Planner(request, "", LIMITS).plan(WORKERS, ()).plan


@functools.cache
def plans():
    return [messages.plan_to(plan_for(request)) for request in REQUESTS]


@functools.cache
def tasks():
    """Those of worker-0."""
    return [messages.tasks_of(plan_for(request), 0)[0] for request in REQUESTS]


def open_task(message):
    """The task as a worker holds it."""

    async def on_a_loop():
        return Task(message, "", LIMITS.max_degree)

    return asyncio.run(on_a_loop())


def receiver(task, position):
    return task.receiver(worker_pb2.UploadRequest.ForTask(operand=position), Identity("", ""))
