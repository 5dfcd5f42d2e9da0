"""One round's answers: ask every worker, and download only the first that are ready."""

import asyncio
import contextlib
import statistics
import time
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import grpc

from csacodes.codes import Challenge, answers_needed
from csacodes.errors import DecodingFailed, Error, InvalidInput, Unavailable
from csacodes.field import Array
from csacodes.jobs import Plan
from csacodes.user.attempt import Attempt, download
from csacodes.user.grace import Grace, slowest_seconds
from csacodes.user.registry import Registry
from csacodes.v1 import worker_pb2
from csacodes.wire.bulk import worker_stub
from csacodes.wire.channels import Channels
from csacodes.wire.status import shortfall
from csacodes.wire.streams import next_message

if TYPE_CHECKING:
    from csacodes.v1.worker_pb2_grpc import WorkerServiceAsyncStub

# A download is doubled by a spare worker's once it is silent for this long, or once it has taken
# both a second and five times as long as the typical one.
_SILENT_SECONDS = 0.3
_SLOW_SECONDS, _SLOW_FACTOR = 1.0, 5
_LOOK_SECONDS = 0.05


@dataclass(frozen=True)
class Fleet:
    """What every job needs in order to reach the workers."""

    channels: Channels
    registry: Registry
    #: Seconds of silence after which a worker is given up.
    patience: float


class Collector:
    def __init__(self, fleet: Fleet, plan: Plan, round: int, liars: set[int]) -> None:
        """`liars` is the job's: those in it are ignored, and malformed answers add to it."""
        self._fleet, self._plan, self._round, self._liars = fleet, plan, round, liars
        self.opened = time.monotonic()
        self.attempts = [Attempt(member, heard=self.opened) for member in plan.roster]
        self.answer_size = plan.answer_size(plan.region(round))
        #: Once it is set, workers are asked for digests, until `everything` is wanted.
        self.challenge: Challenge | None = None
        self._wants_everything = False
        self._changed = asyncio.Event()
        self._deadline = float("inf")
        self._all_uploaded = self._is_waiting = self._has_ended = False
        #: The tasks that end with the round, and any unforeseen error of theirs.
        self._tasks: set[asyncio.Task[None]] = set()
        self._crash: BaseException | None = None

    @contextlib.asynccontextmanager
    async def running(self, tasks: list[worker_pb2.Task]) -> AsyncIterator[None]:
        """Have the workers compute their tasks while the block lasts.

        On leaving, the work that is left is cancelled, and the workers free its memory.
        """
        try:
            for worker, (attempt, task) in enumerate(zip(self.attempts, tasks, strict=True)):
                if worker not in self._liars:
                    attempt.task = asyncio.create_task(self._attend(worker, task))
                    attempt.task.add_done_callback(self._note_crash)
                    self._tasks.add(attempt.task)
            yield
        finally:
            self._has_ended = True
            for attempt in self.attempts:
                attempt.answer = attempt.digest = None
            for running in self._tasks:
                running.cancel()
            if self._tasks:
                await asyncio.wait(self._tasks)

    def _note_crash(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self._crash = error
            self._changed.set()

    def judge_pace(self, used: Collection[int]) -> None:
        """Call it last in a round that has its result. A worker's task may outlive the round."""
        records = self._fleet.registry.records
        ready = [self.attempts[worker].ready or self.opened for worker in used]
        typical = statistics.median(ready) - self.opened
        for attempt in self._honest().values():
            if not attempt.task or attempt.error:
                continue
            record = records[attempt.member.id]
            if attempt.asked and attempt.pending and record.stalled:
                record.pace.download_stalled()
            elif record.pace.round_ended(attempt, self.opened, typical, self._all_uploaded):
                self._tasks.remove(attempt.task)

    def waits_for(self) -> tuple[str, list[str]]:
        """What holds the round up, as ListJobs names it, and the ids of the workers concerned."""
        if not self._is_waiting:
            return "decoding", []
        pending = [attempt for attempt in self._honest().values() if attempt.pending]
        uploaded = sum(attempt.uploaded is not None for attempt in self.attempts)
        if not self._all_uploaded and uploaded < self._plan.threshold:
            return "uploads", [each.member.id for each in pending if each.uploaded is None]
        return "workers", [each.member.id for each in pending if each.asked or not each.ready]

    def upload_failed(self, worker: int, error: Error) -> None:
        attempt = self.attempts[worker]
        if attempt.pending and attempt.ready is None:
            attempt.fail(error)
            if attempt.task:
                attempt.task.cancel()
            self._changed.set()

    def uploads_ended(self) -> None:
        """From now on, even a worker that reports progress for ever is given up in the end."""
        self._all_uploaded = True
        seconds = 6 * self._fleet.patience + slowest_seconds(self._plan, self._round)
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    async def _attend(self, worker: int, task: worker_pb2.Task) -> None:
        attempt, member = self.attempts[worker], self._plan.roster[worker]
        try:
            with self._fleet.channels.stub(
                worker_stub, "worker", member.address, member.id
            ) as stub:
                call = stub.Compute(worker_pb2.ComputeRequest(task=task))
                try:
                    await self._await_ready(attempt, call)
                    while attempt.answer is None and not self._has_ended:
                        await attempt.wanted.wait()
                        await self._download(worker, stub)
                finally:
                    call.cancel()
        except Error as error:
            attempt.fail(error)
        except TimeoutError:
            attempt.fail(Unavailable("it fell silent or took too long; see --patience"))
        if isinstance(attempt.error, Unavailable):
            self._fleet.registry.recheck(member.address)
        self._changed.set()

    async def _await_ready(
        self,
        attempt: Attempt,
        call: "grpc.aio.UnaryStreamCall[worker_pb2.ComputeRequest, worker_pb2.ComputeResponse]",
    ) -> None:
        while attempt.ready is None:
            async with asyncio.timeout(
                min(self._fleet.patience, self._deadline - time.monotonic())
            ):
                progress = await next_message(call)
            if not isinstance(progress, worker_pb2.ComputeResponse):
                raise Unavailable("it ended the task without an answer")
            now = attempt.heard = time.monotonic()
            if progress.ready or progress.compute_seconds > 0:
                claimed = progress.compute_seconds if progress.compute_seconds > 0 else 0
                attempt.uploaded = max(now - claimed, self.opened)
            if progress.ready:
                attempt.ready = now
        self._changed.set()

    async def _download(self, worker: int, stub: "WorkerServiceAsyncStub") -> None:
        attempt, fleet = self.attempts[worker], self._fleet
        challenge = None if self._wants_everything else self.challenge
        attempt.wanted.clear()
        try:
            await download(
                attempt, stub, fleet.channels, self._plan, self._round, challenge, fleet.patience
            )
        except InvalidInput as error:
            self._liars.add(worker)
            raise DecodingFailed(f"its answer is malformed: {error}") from None
        record = self._fleet.registry.records[attempt.member.id]
        record.stalled, record.lagging_until = False, 0.0
        if self._wants_everything and attempt.answer is None:
            attempt.ask()
        self._changed.set()

    def _honest(self) -> dict[int, Attempt]:
        return {w: attempt for w, attempt in enumerate(self.attempts) if w not in self._liars}

    def answers(self) -> dict[int, Array]:
        """The answers so far, in the order of their arrival."""
        arrived = sorted(self._honest().items(), key=lambda item: item[1].done or 0)
        return {w: attempt.answer for w, attempt in arrived if attempt.answer is not None}

    def digests(self) -> dict[int, Array]:
        return {w: a.digest for w, a in self._honest().items() if a.digest is not None}

    def _counted_on(self, attempts: list[Attempt]) -> int:
        """The downloads that are complete, or are going well."""
        now, records = time.monotonic(), self._fleet.registry.records
        took = [a.done - a.asked for a in attempts if a.done and a.asked]
        slow = max(_SLOW_SECONDS, _SLOW_FACTOR * statistics.median(took)) if took else float("inf")
        count = len(took)
        for attempt in attempts:
            if attempt.asked and attempt.pending:
                record = records[attempt.member.id]
                record.stalled |= (
                    now - attempt.heard > _SILENT_SECONDS or now - attempt.asked > slow
                )
                count += not record.stalled
        return count

    def _ask(self, count: int) -> bool:
        """Start downloads until `count` can be counted on. Returns whether spares remain."""
        attempts, records = list(self._honest().values()), self._fleet.registry.records
        missing = count - self._counted_on(attempts)
        ready = [a for a in attempts if a.ready and not a.asked and a.pending]
        ready.sort(key=lambda a: (records[a.member.id].stalled, a.ready))
        while ready and missing > 0:
            attempt = ready.pop(0)
            attempt.ask()
            missing -= not records[attempt.member.id].stalled
        return bool(ready)

    async def _wait(self, seconds: float | None) -> None:
        if self._crash:
            raise self._crash
        self._changed.clear()
        self._is_waiting = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()
        self._is_waiting = False

    async def enough(self, spares: int = 0) -> dict[int, Array]:
        """The first threshold-many answers, or sooner the plain ones of a systematic code.

        Up to `spares` more are asked for, and not waited for.
        """
        plan = self._plan
        plain = range(plan.code.batch_size if plan.code.systematic and not plan.byzantine else 0)
        while True:
            need = answers_needed(
                plan.threshold - 2 * plan.byzantine, plan.byzantine, len(self._liars)
            )
            answers = self.answers()
            if plain and all(worker in answers for worker in plain):
                return {worker: answers[worker] for worker in plain}
            if len(answers) >= need:
                return dict(list(answers.items())[:need])
            if sum(attempt.error is None for attempt in self._honest().values()) < need:
                lied = DecodingFailed("it was caught lying")
                failures = {
                    attempt.member.id: attempt.error or lied
                    for worker, attempt in enumerate(self.attempts)
                    if attempt.error or worker in self._liars
                }
                raise shortfall(
                    f"the job needs {plan.threshold} of {len(plan.roster)} workers", failures
                )
            await self._wait(_LOOK_SECONDS if self._ask(need + spares) else None)

    def _grace(self) -> Grace:
        return Grace(self._plan, self._round, self.opened, self._fleet.registry.records)

    async def witnesses(self, challenge: Challenge | None) -> bool:
        """Hear one worker more than the bare minimum, if one answers in time.

        Those not yet asked send their digests for `challenge`, or without one their answers.
        """
        self.challenge = challenge
        need, grace = self._plan.schemes[0].dimension + 1, self._grace()
        while True:
            attempts = list(self._honest().values())
            missing = need - sum(attempt.done is not None for attempt in attempts)
            if missing <= 0:
                return True
            self._ask(need)
            if grace.awaited(attempts) < missing:
                return False
            await self._wait(_LOOK_SECONDS)

    async def everything(self) -> dict[int, Array]:
        """All whole answers. One more may be the one that outvotes the liars, so each gets time."""
        self._wants_everything = True
        for attempt in self.attempts:
            if attempt.done and attempt.answer is None:
                attempt.ask()
        grace = self._grace()
        while True:
            self._ask(len(self.attempts))
            if not grace.awaited(list(self._honest().values())):
                break
            await self._wait(_LOOK_SECONDS)
        return self.answers()

    async def another(self, known: set[int]) -> bool:
        """Wait until the answers are not those of `known`, for as long as any worker is at work."""
        while self.answers().keys() == known:
            if not any(attempt.pending for attempt in self._honest().values()):
                return False
            self._ask(len(self.attempts))
            await self._wait(_LOOK_SECONDS)
        return True
