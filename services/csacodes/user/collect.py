"""One round on real workers: the calls that `user/round` asks for, and their news for it."""

import asyncio
import contextlib
import statistics
import time
from collections.abc import AsyncIterator, Collection, Coroutine
from dataclasses import dataclass
from typing import Any

from csacodes.codes import Challenge
from csacodes.errors import DecodingFailed, Error, InvalidInput, Unavailable
from csacodes.jobs import Plan
from csacodes.transport.bulk import worker_stub
from csacodes.transport.channels import Channels
from csacodes.transport.streams import next_message
from csacodes.transport.tasks import offload
from csacodes.user.download import download
from csacodes.user.registry import Registry
from csacodes.user.round import events
from csacodes.user.round.algebra import Algebra, Candidate
from csacodes.user.round.machine import SILENT, Round
from csacodes.user.round.terms import terms_of
from csacodes.v1 import worker_pb2
from csacodes.wire.messages import tasks_of


@dataclass(frozen=True)
class Fleet:
    """What every job needs in order to reach the workers."""

    channels: Channels
    registry: Registry
    #: Seconds of silence after which a worker is given up.
    patience: float


class Collector:
    def __init__(self, fleet: Fleet, plan: Plan, number: int, liars: set[int], check: bool) -> None:
        """For the round of that `number`. `liars` is the job's, and those in it are left out."""
        self._fleet, self._plan, self._number, self._liars = fleet, plan, number, liars
        self._records = [fleet.registry.records[member.id] for member in plan.roster]
        self.round = Round(
            terms_of(plan, number, check, fleet.patience),
            Algebra(plan.schemes, plan.answer_size(plan.region(number))),
            self._records,
            liars,
            time.monotonic(),
        )
        self._fetches = [asyncio.Queue[Challenge | None]() for _ in plan.roster]
        self._outcomes = asyncio.Queue[Candidate | BaseException]()
        self._calls: dict[int, asyncio.Task[None]] = {}
        #: The tasks that end with the round.
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = float("inf")
        self._has_ended = False

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Have the workers compute their tasks while the block lasts.

        On leaving, the work that is left is cancelled, and the workers free its memory.
        """
        try:
            for worker, task in enumerate(tasks_of(self._plan, self._number)):
                if self.round.attempts[worker].takes_part:
                    self._calls[worker] = self._start(self._attend(worker, task))
            self._tick()
            yield
        finally:
            self._has_ended = True
            self.round.close()
            if self._timer:
                self._timer.cancel()
            for running in self._tasks:
                running.cancel()
            if self._tasks:
                await asyncio.wait(self._tasks)

    async def offer(self) -> Candidate:
        """The round's next result."""
        outcome = await self._outcomes.get()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def tell(self, event: events.Event) -> None:
        """Take one step of the round, and carry out what it decides."""
        for action in self.round.step(event, time.monotonic()):
            match action:
                case events.Fetch(worker, challenge):
                    self._fetches[worker].put_nowait(challenge)
                case events.Work():
                    self._start(self._work(action))
                case events.Drop(worker, error):
                    if worker in self._calls:
                        self._calls[worker].cancel()
                    if isinstance(error, Unavailable):
                        self._fleet.registry.recheck(self._plan.roster[worker].address)
                case events.Offer(outcome) | events.GiveUp(outcome):
                    self._outcomes.put_nowait(outcome)
        if (wake_at := self.round.wake_at) < self._timer_at and not self._has_ended:
            if self._timer:
                self._timer.cancel()
            self._timer_at = wake_at
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(wake_at - time.monotonic(), self._tick)

    def _tick(self) -> None:
        self._timer, self._timer_at = None, float("inf")
        self.tell(events.Tick())

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def note_crash(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self._outcomes.put_nowait(error)

        task = asyncio.create_task(work)
        task.add_done_callback(note_crash)
        self._tasks.add(task)
        return task

    async def _work(self, work: events.Work[object]) -> None:
        try:
            outcome = await offload(work.function, work.size)
        except DecodingFailed as error:
            outcome = error
        self.tell(events.Worked(work, outcome))

    async def _attend(self, worker: int, task: worker_pb2.Task) -> None:
        member = self._plan.roster[worker]
        try:
            with self._fleet.channels.stub(
                worker_stub, "worker", member.address, member.id
            ) as stub:
                call = stub.Compute(worker_pb2.ComputeRequest(task=task))
                try:
                    while self.round.attempts[worker].ready is None:
                        beat = await next_message(call)
                        if not isinstance(beat, worker_pb2.ComputeResponse):
                            raise Unavailable("it ended the task without an answer")
                        self.tell(events.Heartbeat(worker, beat.compute_seconds, beat.ready))
                    await self._serve_fetches(worker, stub)
                finally:
                    call.cancel()
        except Error as error:
            self.tell(events.Failed(worker, error))
        except TimeoutError:
            self.tell(events.Failed(worker, Unavailable(SILENT)))

    async def _serve_fetches(self, worker: int, stub: Any) -> None:
        fleet, plan = self._fleet, self._plan
        while self.round.attempts[worker].answer is None and not self._has_ended:
            challenge = await self._fetches[worker].get()
            news = download(
                worker, stub, fleet.channels, plan, self._number, challenge, fleet.patience
            )
            try:
                async with contextlib.aclosing(news):
                    async for event in news:
                        self.tell(event)
            except InvalidInput as error:
                malformed = DecodingFailed(f"its answer is malformed: {error}")
                self.tell(events.Failed(worker, malformed, lied=True))
                return

    def judge_pace(self, used: Collection[int]) -> None:
        """Call it last in a round that has its result. A worker's task may outlive the round."""
        opened, attempts = self.round.opened, self.round.attempts
        typical = statistics.median(attempts[worker].ready or opened for worker in used) - opened
        for worker, call in self._calls.items():
            attempt, record = attempts[worker], self._records[worker]
            if attempt.error or worker in self._liars:
                continue
            if attempt.asked and attempt.pending and record.stalled:
                record.pace.download_stalled()
            elif record.pace.round_ended(attempt, call, opened, typical, self.round.all_uploaded):
                self._tasks.remove(call)
