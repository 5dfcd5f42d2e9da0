"""The source's handler."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from pathlib import Path

from csacodes.errors import Busy, Error, InvalidInput, LimitExceeded, PermissionDenied
from csacodes.files import ReadOptions
from csacodes.jobs import Operand, footprint
from csacodes.numbers import measure
from csacodes.source.inputs import read_data_set, receive_array
from csacodes.source.policy import Policy
from csacodes.source.sharing import Sharing, store
from csacodes.v1 import source_pb2 as pb
from csacodes.wire import messages
from csacodes.wire.channels import Channels
from csacodes.wire.chunks import array_chunks, array_header
from csacodes.wire.server import Service
from csacodes.wire.status import Context, rpc
from csacodes.wire.streams import Outbox, responses
from csacodes.wire.tasks import Budget, offload, task_group
from csacodes.wire.telemetry import current_job
from csacodes.wire.tls import Tls, caller

_MAX_OPEN_ROUNDS = 64
_Requests = AsyncIterator[pb.ShareRequest]

log = logging.getLogger(__name__)


class SourceService(Service):
    name = "csacodes.v1.SourceService"

    def __init__(
        self,
        *,
        folder: Path | None,
        read_options: ReadOptions,
        policy: Policy,
        tls: Tls | None,
        memory: int,
        max_input: int,
        max_jobs: int,
    ) -> None:
        super().__init__()
        if folder and not folder.is_dir():
            raise InvalidInput(f"--data {str(folder)!r} is not a folder")
        if policy.clients and not tls:
            raise InvalidInput("--allow-clients needs --tls, as clients have no names without it")
        self._folder, self._read_options, self._policy = folder, read_options, policy
        self._channels, self._memory = Channels(tls), Budget(memory)
        self._max_input, self._max_jobs, self._open = max_input, max_jobs, 0
        self._seconds = self.metrics.counter("phase_seconds", "Time spent in each phase.", "phase")
        self._bytes = self.metrics.counter("phase_bytes", "Bytes of symbols moved.", "phase")
        self.metrics.gauge("held_bytes", "Memory reserved for rounds.", lambda: self._memory.held)

    @property
    def busy(self) -> bool:
        return self._open > 0

    async def close(self) -> None:
        await self._channels.close()

    @rpc("client", response=pb.ShareResponse)
    async def Share(self, requests: _Requests, context: Context) -> None:
        self.refuse_if_draining()
        client = caller(context).name
        self._policy.check_client(client)
        if self._open >= self._max_jobs:
            raise Busy(f"the source is busy with {self._open} inputs (--max-jobs); try again later")
        self._open += 1
        try:
            async with responses(context) as outbox:
                await self._share(aiter(requests), outbox, client)
        finally:
            self._open -= 1

    async def _share(
        self, requests: _Requests, outbox: Outbox[pb.ShareResponse], client: str
    ) -> None:
        operand = await self._load(requests)
        await _describe(operand, outbox)
        request = await anext(requests, None)
        if request is None:
            return
        step = request.WhichOneof("step")
        if step not in ("assign", "store"):
            raise InvalidInput("after the description comes `assign` or `store`")
        if client != (
            request.assign.plan.client if step == "assign" else request.store.deposit.owner
        ):
            raise PermissionDenied("the plan is another client's")
        if step == "store":
            roster = messages.members_from(request.store.roster)
            deposit = self._policy.restrict(messages.deposit_from(request.store.deposit), roster)
            holders = await store(self._channels, deposit, roster, request.store.quorum, operand)
            log.info("stored %r on %d workers", deposit.name, len(holders))
            outbox.post(pb.ShareResponse(stored=pb.ShareResponse.Stored(holder_ids=holders)))
            return
        plan = messages.plan_from(request.assign.plan)
        current_job.set(plan.job_id)
        self._policy.check_plan(plan)
        sharing = Sharing(self._channels, plan, request.assign.operand, operand)
        log.info("sharing operand %d with %d workers", request.assign.operand, len(plan.roster))
        try:
            await self._push_rounds(sharing, requests, outbox)
        finally:
            self._bytes["upload"] += sharing.totals.bytes
        totals = pb.ShareResponse.Totals(
            symbols=sharing.totals.symbols, sent_bytes=sharing.totals.bytes
        )
        outbox.post(pb.ShareResponse(totals=totals))

    async def _load(self, requests: _Requests) -> Operand:
        first = await anext(requests, None)
        if not first or not first.open.HasField("input"):
            raise InvalidInput("a call starts with `open`, naming a data set or an array")
        memory, name = self._memory.capacity, first.open.data_set
        if first.open.HasField("array"):
            scaling, label = messages.scaling_from(first.open), "the input"
            array = await receive_array(first.open.array, requests, self._max_input, memory)
        else:
            scaling, label = messages.scaling_from(first.open, self._policy.bound), repr(name)
            array = await offload(
                lambda: read_data_set(self._folder, name, self._read_options, memory)
            )
        return Operand(array, await offload(lambda: measure(array, scaling, label), array.size))

    async def _push_rounds(
        self, sharing: Sharing, requests: _Requests, outbox: Outbox[pb.ShareResponse]
    ) -> None:
        size = footprint(sharing.plan).source
        if size > self._memory.capacity:
            raise LimitExceeded(
                f"a round needs {size} bytes and the source is limited to {self._memory.capacity}; "
                "raise its --memory, or lower that of the user service, which sizes the rounds"
            )
        pushes: dict[int, asyncio.Task[None]] = {}
        last = -1

        async def push(round: int) -> None:
            def failed(worker: int, error: Error) -> None:
                outbox.post(
                    pb.ShareResponse(upload_failed=messages.failure_to(round, worker, error))
                )

            start = time.monotonic()
            try:
                async with self._memory.hold(size):
                    await sharing.push(round, failed)
            finally:
                self._seconds["upload"] += time.monotonic() - start
                pushes.pop(round, None)
            outbox.post(pb.ShareResponse(uploads_ended_round=round))

        async with task_group() as group:
            async for request in requests:
                if request.HasField("stop_round"):
                    if stopped := pushes.pop(request.stop_round, None):
                        stopped.cancel()
                elif request.HasField("push_round") and request.push_round > last:
                    if len(pushes) >= _MAX_OPEN_ROUNDS:
                        raise LimitExceeded(
                            f"at most {_MAX_OPEN_ROUNDS} rounds may be open at once"
                        )
                    last = request.push_round
                    pushes[last] = group.create_task(push(last))
                else:
                    raise InvalidInput("after `assign`, rounds are pushed once each and in order")
            for leftover in pushes.values():
                leftover.cancel()


async def _describe(operand: Operand, outbox: Outbox[pb.ShareResponse]) -> None:
    exponents = operand.profile.exponents
    header = array_header(exponents) if exponents.ndim else None
    description = pb.ShareResponse.Description(
        shape=messages.shape_to(operand.array.shape),
        profile=messages.profile_to(operand.profile),
        exponents=header,
    )
    outbox.post(pb.ShareResponse(description=description))
    for chunk in array_chunks(exponents, header) if header else ():
        await outbox.send(pb.ShareResponse(chunk=chunk))
