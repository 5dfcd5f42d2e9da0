"""Stored data, as the workers report it. The service keeps nothing, so a restart loses nothing."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from csacodes.errors import DecodingFailed, Error, InvalidInput, NotFound, PermissionDenied
from csacodes.field import default_primes
from csacodes.jobs import Deposit, Member, Stored, decode_label
from csacodes.jobs.stored import LABEL_SYMBOLS, decode_symbols
from csacodes.numbers import Labels, Profile
from csacodes.user.collect import Fleet
from csacodes.user.registry import Worker
from csacodes.v1 import common_pb2, user_pb2, worker_pb2
from csacodes.v1.worker_pb2_grpc import WorkerServiceStub
from csacodes.wire.labels import labels_from_symbols
from csacodes.wire.messages import deposit_from

if TYPE_CHECKING:
    from csacodes.v1.worker_pb2_grpc import WorkerServiceAsyncStub

_T = TypeVar("_T")
_Claim = tuple[Worker, worker_pb2.ListDepositsResponse.Holding]

_GRACE_SECONDS = 0.3
_LONGEST_SECONDS = 3.0


async def _ask_all(
    fleet: Fleet, ask: Callable[["WorkerServiceAsyncStub"], Awaitable[_T]]
) -> list[tuple[Worker, _T | Error]]:
    """Once most workers have replied, the others get only a short while more."""
    await fleet.registry.started()
    workers = [worker for worker in fleet.registry.workers() if worker.up]
    replies: list[tuple[Worker, _T | Error]] = []
    most = asyncio.Event()

    async def one(worker: Worker) -> None:
        try:
            with fleet.channels.stub(
                WorkerServiceStub, "worker", worker.address, worker.id
            ) as stub:
                replies.append((worker, await ask(stub)))
        except Error as error:
            replies.append((worker, error))
        if 2 * len(replies) > len(workers):
            most.set()

    tasks = [asyncio.create_task(one(worker)) for worker in workers]
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_SECONDS if tasks else 0):
                await most.wait()
                await asyncio.wait(tasks, timeout=_GRACE_SECONDS)
    finally:
        for task in tasks:
            task.cancel()
    return replies


def _axis_labels(deposit: Deposit, claims: list[_Claim]) -> Labels:
    """Most holders must have a share of them, so that a liar can neither add nor remove them."""
    lengths = Counter(len(holding.axis_labels) for _, holding in claims)
    usual = max(lengths, key=lambda length: (lengths[length], length), default=0)
    if not usual or lengths[usual] <= deposit.secure:
        return {}
    shares = {h.point: list(h.axis_labels) for _, h in claims if len(h.axis_labels) == usual}
    return labels_from_symbols(decode_symbols(deposit.secure, shares)[0], deposit.shape)


def _stored(description: bytes, claims: list[_Claim]) -> Stored:
    deposit = deposit_from(common_pb2.Deposit.FromString(description))
    points = Counter(holding.point for _, holding in claims)
    claims = [
        (worker, holding)
        for worker, holding in claims
        if points[holding.point] == 1
        and deposit.group_size
        <= holding.point
        < min(deposit.lanes[-1].field.order, *default_primes(1))
        and len(holding.label) == LABEL_SYMBOLS
    ]
    # With too few shares to read the label, there are too few for any job as well.
    profile, wrong = Profile(deposit.dtype, 0, np.zeros((), np.int32)), set[int]()
    if len(claims) > deposit.secure:
        profile, wrong = decode_label(deposit, {h.point: list(h.label) for _, h in claims})
    holders = [Member(w.id, w.address, h.point) for w, h in claims if h.point not in wrong]
    holders.sort(key=lambda member: member.id)
    return Stored(deposit, profile, tuple(holders), _axis_labels(deposit, claims))


async def list_stored(fleet: Fleet, client: str, name: str) -> list[Stored]:
    """For each name, the description that most workers hold."""
    request = worker_pb2.ListDepositsRequest(client=client, name=name)
    claims: dict[tuple[str, bytes], dict[str, _Claim]] = defaultdict(dict)
    for worker, reply in await _ask_all(fleet, lambda stub: stub.ListDeposits(request)):
        for holding in () if isinstance(reply, Error) else reply.holdings:
            key = (holding.deposit.name, holding.deposit.SerializeToString(deterministic=True))
            claims[key][worker.id] = (worker, holding)
    # The sort is stable and workers list the newest last, so the newest wins a tie.
    best = {key[0]: key for key in sorted(claims, key=lambda key: len(claims[key]))}
    found = []
    for key in sorted(key for key in best.values() if name in ("", key[0])):
        with contextlib.suppress(*() if name else (InvalidInput, DecodingFailed)):
            found.append(_stored(key[1], list(claims[key].values())))
    if name and not found:
        raise NotFound(
            f"no worker holds stored data {name[:130]!r} that this client may use: it was "
            "released, is not shared with this client, or its holders restarted; store it again"
        )
    return found


async def release_stored(fleet: Fleet, client: str, asked: user_pb2.ReleaseStoredRequest) -> None:
    request = worker_pb2.DropDepositRequest(
        client=client,
        name=asked.name,
        keep_version=asked.keep_version,
        only_version=asked.only_version,
    )
    replies = [reply for _, reply in await _ask_all(fleet, lambda stub: stub.DropDeposit(request))]
    refusals = [reply for reply in replies if isinstance(reply, PermissionDenied)]
    dropped = sum(not isinstance(reply, Error) and reply.dropped > 0 for reply in replies)
    if len(refusals) > dropped:
        raise refusals[0]
