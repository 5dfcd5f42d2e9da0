"""Asking all workers about stored data at once, and waiting only for as many as are needed."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

import grpc

from csacodes.errors import Error
from csacodes.transport.streams import next_message
from csacodes.user.collect import Fleet
from csacodes.user.registry import Worker
from csacodes.v1 import worker_pb2 as pb
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub

if TYPE_CHECKING:
    from csacodes.v1.worker_pb2_grpc import WorkerServiceAsyncStub

_T = TypeVar("_T")
#: What one worker says, by name.
States = dict[str, pb.ReadVersionsResponse]

# Once enough workers have replied, the others get this much longer.
_GRACE_SECONDS = 0.3
# The most names that one listing takes from one worker, and their most characters.
_MAX_NAMES, _MAX_NAME_LENGTH = 1 << 20, 128


def keeps_records(worker: Worker) -> bool:
    """A worker of release 0.1.0 does not. One that has never answered is taken to."""
    return bool(worker.info.stored_state) or not worker.info.id


@dataclass
class Replies(Generic[_T]):
    """By the worker's id."""

    values: dict[str, _T] = field(default_factory=dict)
    errors: dict[str, Error] = field(default_factory=dict)


async def ask(
    fleet: Fleet,
    workers: Sequence[Worker],
    call: Callable[[Worker, "WorkerServiceAsyncStub"], Awaitable[_T]],
    enough: Callable[[Collection[str]], bool] = lambda ids: True,
) -> Replies[_T]:
    """Calls those of `workers` that are up. `enough` judges the ids of those that have replied."""
    replies, sufficed = Replies[_T](), asyncio.Event()
    workers = [worker for worker in workers if worker.up]

    async def one(worker: Worker, id: str) -> None:
        try:
            with fleet.channels.stub(WorkerServiceStub, "worker", worker.address, id) as stub:
                replies.values[id] = await call(worker, stub)
        except Error as error:
            replies.errors[id] = error
        if len(replies.values) + len(replies.errors) == len(workers) or enough(replies.values):
            sufficed.set()

    tasks = [asyncio.create_task(one(worker, worker.id)) for worker in workers]
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(fleet.patience if tasks else 0):
                await sufficed.wait()
                await asyncio.wait(tasks, timeout=_GRACE_SECONDS)
    finally:
        for task in tasks:
            task.cancel()
    return replies


async def names_of(
    worker: Worker, stub: "WorkerServiceAsyncStub", after: str, client: str
) -> set[str]:
    """A worker that keeps no records tells only of what `client` may use."""
    if not keeps_records(worker):
        reply = await stub.ListDeposits(pb.ListDepositsRequest(client=client))
        return {each.deposit.name for each in reply.holdings if each.deposit.name > after}
    names: set[str] = set()
    call = stub.ListNames(pb.ListNamesRequest(worker_id=worker.id, after=after))
    try:
        while (message := await next_message(call)) is not grpc.aio.EOF:
            names.update(n for n in message.names if n > after and len(n) <= _MAX_NAME_LENGTH)
            if len(names) > _MAX_NAMES:
                raise Error(f"it lists more than {_MAX_NAMES} names")
    finally:
        call.cancel()
    return names


async def states_of(
    worker: Worker, stub: "WorkerServiceAsyncStub", asked: pb.ReadVersionsRequest, client: str
) -> States:
    """What a worker has of the names in `asked`; `client` is as for `names_of`."""
    names = set(asked.names)
    states: States = {}
    if not keeps_records(worker):
        only = asked.names[0] if len(names) == 1 else ""
        reply = await stub.ListDeposits(pb.ListDepositsRequest(client=client, name=only))
        for stored_share in reply.holdings:
            if (name := stored_share.deposit.name) in names:
                states.setdefault(name, pb.ReadVersionsResponse(name=name)).holdings.append(
                    stored_share
                )
        return states
    request = pb.ReadVersionsRequest(worker_id=worker.id)
    request.MergeFrom(asked)
    call = stub.ReadVersions(request)
    try:
        while (state := await next_message(call)) is not grpc.aio.EOF:
            if state.name not in names or state.name in states:
                raise Error("it tells of a name that it was not asked about")
            states[state.name] = state
    finally:
        call.cancel()
    return states
