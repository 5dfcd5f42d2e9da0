"""A running job: a few rounds at a time, each until the client accepts its result."""

import asyncio
import time
from collections.abc import AsyncIterator

from csacodes.codes import join
from csacodes.errors import Cancelled, Error, InvalidInput, Timeout
from csacodes.transport.bulk import Bulk
from csacodes.transport.status import from_failure
from csacodes.transport.streams import Outbox
from csacodes.transport.tasks import Budget, offload, task_group
from csacodes.user.collect import Collector, Fleet
from csacodes.user.planning import Planned
from csacodes.user.remaining import RemainingRounds
from csacodes.user.round import events
from csacodes.user.round.algebra import Candidate
from csacodes.user.slots import Slots, Ticket
from csacodes.user.tally import Tally
from csacodes.v1 import common_pb2
from csacodes.v1 import user_pb2 as pb
from csacodes.wire.chunks import packed
from csacodes.wire.messages import ranges_to

_ROUNDS_IN_FLIGHT = 3
_VERDICT_SECONDS = 600
_CANCEL_SECONDS = 1.0
# So that a long listing fits into one message.
_LISTED_WORKERS = 32


class RunningJob:
    """A job from the start of its RunJob call to the end, also while it waits for its turn."""

    def __init__(
        self,
        fleet: Fleet,
        slots: Slots,
        ticket: Ticket,
        budget: Budget,
        planned: Planned,
        outbox: Outbox[pb.RunJobResponse | Bulk],
        start: pb.RunJobRequest,
    ) -> None:
        """`start` is the first message of the call."""
        self._fleet, self._budget, self._outbox = fleet, budget, outbox
        #: Whether spare workers confirm each round before the client sees it.
        self._check = not start.skip_check
        self._remaining = RemainingRounds(planned, fleet.registry, start)
        self._plan, self._weight = planned.plan, planned.weight
        self.tally = Tally(planned)
        self._collectors: dict[int, Collector] = {}
        self._verdicts: dict[int, asyncio.Future[bool]] = {}
        self._sending = asyncio.Lock()
        self._unanswered = self._remaining.count
        self._slots, self._ticket, self.client = slots, ticket, ticket.client
        self._started = time.monotonic()
        self._first_opened: float | None = None
        #: The ids of the workers that were absent from the plan, or failed in a round.
        self.missing = set(planned.absent)
        self._scope = asyncio.timeout(None)
        self._cancellation: Cancelled | None = None

    @property
    def waited_seconds(self) -> float:
        """The time until its first round opened, or so far."""
        return (self._first_opened or time.monotonic()) - self._started

    def describe(self) -> pb.ListJobsResponse.Job:
        running, plan = self._ticket.running_since is not None, self._plan
        waits_for, workers = self._waits_for() if running else ("slot", [])
        return pb.ListJobsResponse.Job(
            id=plan.job_id,
            client=self.client,
            operation=plan.layout.operation.name,
            state="running" if running else "waiting",
            rounds_done=plan.rounds - self._unanswered,
            rounds=plan.rounds,
            age_seconds=time.monotonic() - self._started,
            waits_for=waits_for,
            workers=workers[:_LISTED_WORKERS],
        )

    def _waits_for(self) -> tuple[str, list[str]]:
        if not self._collectors:
            return "memory", []
        oldest = min(self._collectors)
        if oldest in self._verdicts:
            return "verdict", []
        return self._collectors[oldest].round.waits_for()

    def cancel(self, error: Cancelled) -> None:
        """Make `run`, which must be under way, raise `error`."""
        if not self._cancellation:
            self._cancellation = error
            self._scope.reschedule(0)

    async def run(self, requests: AsyncIterator[pb.RunJobRequest]) -> None:
        try:
            async with self._scope:
                await self._run(requests)
        except (TimeoutError, Error):
            if not self._cancellation:
                raise
        if self._cancellation:
            raise self._cancellation

    async def _run(self, requests: AsyncIterator[pb.RunJobRequest]) -> None:
        plan, window = self._plan, asyncio.Semaphore(_ROUNDS_IN_FLIGHT)
        await self._slots.turn(self._ticket)
        await offload(lambda: plan.weights, len(plan.roster) ** 2 * len(plan.lanes))
        async with task_group() as outer:
            listener = outer.create_task(self._listen(requests))
            async with task_group() as group:
                for opened, round in enumerate(self._remaining):
                    await window.acquire()
                    await self._slots.turn(self._ticket)
                    if opened and await self._remaining.need_another_plan():
                        self.tally.ended_early = True
                        break
                    task = group.create_task(self._round(round))
                    task.add_done_callback(lambda _: window.release())
            listener.cancel()
        if self._check:
            self.tally.backing.check(self.tally.ids(self.tally.liars))

    async def _listen(self, requests: AsyncIterator[pb.RunJobRequest]) -> None:
        """News of a round that has ended is no error: it may have crossed the result."""
        async for request in requests:
            step, failed = request.WhichOneof("step"), request.upload_failed
            if step == "upload_failed" and failed.worker < len(self._plan.roster):
                if collector := self._collectors.get(failed.round):
                    collector.tell(events.UploadFailed(failed.worker, from_failure(failed.failure)))
            elif step == "uploads_ended_round":
                if collector := self._collectors.get(request.uploads_ended_round):
                    collector.tell(events.UploadsEnded())
            elif step == "verdict" and request.verdict.round in self._verdicts:
                self._unanswered -= request.verdict.accepted
                verdict = self._verdicts.pop(request.verdict.round)
                if not verdict.cancelled():  # As it is once another round has failed.
                    verdict.set_result(request.verdict.accepted)
            else:
                raise InvalidInput("expected news of an upload, or the verdict on a result")
        if self._unanswered:
            # A cancelled call looks the same at first, and then gRPC cancels this task.
            await asyncio.sleep(_CANCEL_SECONDS)
            raise InvalidInput("the client closed its side before it accepted every round")

    async def _round(self, round: int) -> None:
        plan, liars = self._plan, self.tally.liars
        async with self._budget.hold(self._weight, self.client):
            self._first_opened = self._first_opened or time.monotonic()
            async with self._sending:
                self._outbox.post(pb.RunJobResponse(opened_round=round))
            collector = Collector(self._fleet, plan, round, liars, self._check)
            self._collectors[round] = collector
            async with collector.running():
                while True:
                    candidate, decoded_at = await collector.offer(), time.monotonic()
                    if await self._offer(round, candidate):
                        break
                    collector.tell(events.Rejected())
                self.tally.add(collector.round, candidate, decoded_at)
                failed = [each.worker for each in collector.round.attempts if each.error]
                self.missing.update(self.tally.ids(set(failed)))
                collector.judge_pace(candidate.used)
            del self._collectors[round]

    async def _offer(self, round: int, candidate: Candidate) -> bool:
        plan, region = self._plan, self._plan.region(round)
        count, shape = region.stop - region.start, plan.layout.item(None, region)
        results = await offload(
            lambda: [join(plan.code, rows, count, shape).ravel() for rows in candidate.rows],
            len(plan.lanes) * candidate.rows[0].size,
        )
        fields = [lane.field for lane in plan.lanes]
        header = pb.RunJobResponse.Result(
            round=round,
            items=common_pb2.Range(start=region.start, stop=region.stop),
            tile=ranges_to(region.tile),
            size_bytes=len(fields) * results[0].size * fields[0].symbol_bytes,
            used=sorted(candidate.used),
            witnesses=sorted(candidate.witnesses),
            liars=sorted(self.tally.liars | candidate.liars),
            confirmations=self.tally.confirmations(candidate),
        )
        verdict = self._verdicts[round] = asyncio.Future[bool]()
        loop = asyncio.get_running_loop()
        try:
            # The time runs only while nothing moves, so a slow link may take as long as it needs.
            async with asyncio.timeout(None) as limit:
                async with self._sending:
                    limit.reschedule(loop.time() + _VERDICT_SECONDS)
                    self._outbox.post(pb.RunJobResponse(result=header))
                    offset = 0
                    for data in packed(zip(fields, results, strict=True)):
                        await self._outbox.send(Bulk(offset, data))
                        offset += len(data)
                        limit.reschedule(loop.time() + _VERDICT_SECONDS)
                return await verdict
        except TimeoutError:
            raise Timeout(f"the client took over {_VERDICT_SECONDS} s to accept a result") from None
