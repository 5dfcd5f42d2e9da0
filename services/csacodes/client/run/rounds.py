"""The client's side of a running job: push what is opened, and check what comes back."""

import asyncio
import functools
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from csacodes.client.inputs.source_calls import Sender
from csacodes.client.run.finished import Ranges
from csacodes.client.run.results import Result
from csacodes.client.run.verify import MAX_REJECTIONS, is_product
from csacodes.client.session import with_source_hint
from csacodes.errors import DecodingFailed, Error, NotEnoughWorkers, NotFound, Unavailable
from csacodes.field import Array
from csacodes.jobs import Backing, Operand, Plan, Region
from csacodes.sharing import Sharing
from csacodes.transport.status import printable
from csacodes.transport.streams import Call
from csacodes.transport.tasks import offload, seconds_left, task_group
from csacodes.v1 import user_pb2 as pb
from csacodes.wire.chunks import Receiver
from csacodes.wire.messages import failure_to, ranges_to

_MAX_OPEN_ROUNDS = 64


@dataclass
class Heard:
    """What came with the accepted results. Workers are given by their place in the roster."""

    #: The fewest of any round.
    confirmations: int
    backing: Backing
    used: set[int] = field(default_factory=set)
    liars: set[int] = field(default_factory=set)
    #: A service of release 0.1.0 says nothing of single rounds.
    from_old_service: bool = False

    def add(self, plan: Plan, header: pb.RunJobResponse.Result) -> None:
        everyone = set(range(len(plan.roster)))
        used, confirmations = everyone.intersection(header.used), header.confirmations
        if not header.HasField("confirmations"):
            self.from_old_service = True
            used, confirmations = everyone, plan.byzantine
        self.confirmations = min(self.confirmations, confirmations)
        self.used |= used
        self.liars |= everyone.intersection(header.liars)
        self.backing.add(used | everyone.intersection(header.witnesses), confirmations)


class Rounds:
    """One plan's rounds, but for those in `skipped`, which `result` has from an earlier plan.

    Attributes:
        done: How many of the plan's rounds are finished, the skipped ones too.
        accepted: How many results were accepted in this call.
        heard: What the user service has said of those results, for lack of its report.
    """

    def __init__(
        self,
        call: Call[pb.RunJobRequest, pb.RunJobResponse],
        plan: Plan,
        senders: Mapping[int, Sender],
        result: Result,
        skipped: Ranges,
        check_against: Sequence[Operand],
        tell: Callable[[int, int], Awaitable[None]],
    ) -> None:
        self._call, self._plan, self._senders, self._result = call, plan, senders, result
        self._check_against, self._tell = check_against, tell
        self._uploads: dict[int, asyncio.Task[None]] = {}
        self._skipped, self._next_round, self._rejections = skipped, 0, 0
        self._may_end_early = False
        self.done, self.accepted = len(skipped), 0
        ids = [printable(member.id) for member in plan.roster]
        self.heard = Heard(confirmations=len(ids), backing=Backing(ids))
        self._unreachable: set[int] = set()
        self.check_seconds, self.result_bytes = 0.0, 0

    async def run(self, ask_spares: bool, may_end_early: bool) -> pb.JobReport:
        """With `ask_spares`, the user service has spare workers confirm each round.

        With `may_end_early`, its report can say that rounds are left for another plan.
        """
        self._may_end_early = may_end_early
        first = pb.RunJobRequest(
            job_id=self._plan.job_id,
            skip_check=not ask_spares,
            timeout_seconds=seconds_left(),
            skipped_rounds=ranges_to(self._skipped.ranges),
            may_end_early=may_end_early,
        )
        self._call.post(first)
        try:
            await self._tell(self.done, self._plan.rounds)
            return await self._follow()
        except NotEnoughWorkers as error:
            if len(self._unreachable) > len(self._plan.roster) - self._plan.threshold:
                raise with_source_hint(error) from None
            raise
        except NotFound:
            raise Unavailable(
                f"{self._call.peer} has forgotten the job's plan, as it does when it restarts"
            ) from None

    async def _follow(self) -> pb.JobReport:
        """The user service is not trusted, so every round must be accounted for."""
        writing: asyncio.Task[None] | None = None
        async with task_group() as group:
            while True:
                news = await self._call.read()
                if news.HasField("chunk"):
                    raise Error(f"{self._call.peer} broke the protocol, so there is no result")
                step, round = news.WhichOneof("step"), news.result.round
                if step == "opened_round" and self._may_open(news.opened_round):
                    round = news.opened_round
                    self._uploads[round] = group.create_task(self._upload(round))
                    self._next_round = round + 1
                elif step == "result" and round in self._uploads:
                    region = self._plan.region(round)
                    residues = await self._receive(region)
                    if await self._judge(round, region, residues):
                        self._uploads.pop(round).cancel()
                        self.accepted += 1
                        self.heard.add(self._plan, news.result)
                        if writing:
                            await writing
                        writing = group.create_task(self._write(round, region, residues))
                    del residues
                elif step == "report" and self._may_end(news.report):
                    return news.report
                else:
                    raise Error(f"{self._call.peer} broke the protocol, so there is no result")

    def _may_open(self, round: int) -> bool:
        """A service of release 0.1.0 opens the skipped rounds too."""
        return (
            round < self._plan.rounds
            and self._skipped.covers(self._next_round, round)
            and len(self._uploads) < _MAX_OPEN_ROUNDS
        )

    def _may_end(self, report: pb.JobReport) -> bool:
        if self._uploads:
            return False
        if report.ended_early:
            return self._may_end_early and self.accepted > 0
        return self._skipped.covers(self._next_round, self._plan.rounds)

    async def _upload(self, round: int) -> None:
        def failed(sender: Sender, worker: int, error: Error) -> None:
            if isinstance(sender, Sharing) and type(error) is Unavailable:
                self._unreachable.add(worker)
            self._call.post(pb.RunJobRequest(upload_failed=failure_to(round, worker, error)))

        async with task_group() as group:
            for sender in self._senders.values():
                group.create_task(sender.push(round, functools.partial(failed, sender)))
        self._call.post(pb.RunJobRequest(uploads_ended_round=round))

    async def _receive(self, region: Region) -> list[Array]:
        shape = (region.stop - region.start, *self._plan.layout.item(None, region))
        fields = [lane.field for lane in self._plan.lanes]
        residues = [np.empty(shape, each.dtype) for each in fields]
        receiver = Receiver(zip(fields, residues, strict=True))
        while not receiver.complete:
            receiver.write((await self._call.read()).chunk)
        self.result_bytes += receiver.total
        return residues

    async def _judge(self, round: int, region: Region, residues: Sequence[Array]) -> bool:
        plan, accepted, start = self._plan, True, time.monotonic()
        if self._check_against:
            entries = (
                len(residues)
                * len(residues[0])
                * sum(math.prod(plan.layout.item(i, region)) for i in (0, 1, None))
            )
            accepted = await offload(
                lambda: is_product(plan, region, self._check_against, residues), entries
            )
            self.check_seconds += time.monotonic() - start
        self._rejections += not accepted
        if self._rejections > MAX_REJECTIONS:
            raise DecodingFailed("result after result failed the check against the inputs")
        verdict = pb.RunJobRequest.Verdict(round=round, accepted=accepted)
        self._call.post(pb.RunJobRequest(verdict=verdict))
        return accepted

    async def _write(self, round: int, region: Region, residues: Sequence[Array]) -> None:
        entries = len(residues) * (residues[0].size + 1000)
        await offload(lambda: self._result.put(self._plan, region, residues), entries)
        if not self._skipped.covers(round, round + 1):
            self.done += 1
        await self._tell(self.done, self._plan.rounds)
