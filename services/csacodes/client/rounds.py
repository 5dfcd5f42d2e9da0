"""The client's side of a running job: push what is opened, and check what comes back."""

import asyncio
import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from csacodes.client.feeds import Feed
from csacodes.client.results import Result
from csacodes.client.session import with_source_hint
from csacodes.client.verify import MAX_REJECTIONS, is_product
from csacodes.errors import DecodingFailed, Error, NotEnoughWorkers, Unavailable
from csacodes.field import Array
from csacodes.jobs import Operand, Plan, Region
from csacodes.source import Sharing
from csacodes.v1 import user_pb2 as pb
from csacodes.wire.chunks import Receiver
from csacodes.wire.messages import failure_to
from csacodes.wire.streams import Call
from csacodes.wire.tasks import offload, seconds_left, task_group

_MAX_OPEN_ROUNDS = 64


class Rounds:
    def __init__(
        self,
        call: Call[pb.RunJobRequest, pb.RunJobResponse],
        plan: Plan,
        feeds: Mapping[int, Feed],
        result: Result,
        check_against: Sequence[Operand],
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self._call, self._plan, self._feeds, self._result = call, plan, feeds, result
        self._check_against, self._progress = check_against, progress
        # Closing the last client waits for the loop's own threads, and `progress` may close it.
        self._teller = ThreadPoolExecutor(1, "csacodes-progress")
        self._uploads: dict[int, asyncio.Task[None]] = {}
        self._opened = self._done = self._rejections = 0
        self._unreachable: set[int] = set()
        self.check_seconds, self.result_bytes = 0.0, 0

    async def run(self, ask_spares: bool) -> pb.JobReport:
        """With `ask_spares`, the user service has spare workers confirm each round."""
        first = pb.RunJobRequest(
            job_id=self._plan.job_id, skip_check=not ask_spares, timeout_seconds=seconds_left()
        )
        self._call.post(first)
        try:
            await self._tell_progress()
            return await self._follow()
        except NotEnoughWorkers as error:
            if len(self._unreachable) > len(self._plan.roster) - self._plan.threshold:
                raise with_source_hint(error) from None
            raise
        finally:
            self._teller.shutdown(wait=False)

    async def _follow(self) -> pb.JobReport:
        """The user service is not trusted, so every round must be accounted for."""
        writing: asyncio.Task[None] | None = None
        async with task_group() as group:
            while True:
                news = await self._call.read()
                if news.HasField("chunk"):
                    raise Error(f"{self._call.peer} broke the protocol, so there is no result")
                step, round = news.WhichOneof("step"), news.result.round
                if (
                    step == "opened_round"
                    and news.opened_round == self._opened < self._plan.rounds
                    and len(self._uploads) < _MAX_OPEN_ROUNDS
                ):
                    self._uploads[self._opened] = group.create_task(self._upload(self._opened))
                    self._opened += 1
                elif step == "result" and round in self._uploads:
                    region = self._plan.region(round)
                    images = await self._receive(region)
                    if await self._judge(round, region, images):
                        self._uploads.pop(round).cancel()
                        if writing:
                            await writing
                        writing = group.create_task(self._write(region, images))
                    del images
                elif step == "report" and self._opened == self._plan.rounds and not self._uploads:
                    return news.report
                else:
                    raise Error(f"{self._call.peer} broke the protocol, so there is no result")

    async def _upload(self, round: int) -> None:
        def failed(feed: Feed, worker: int, error: Error) -> None:
            if isinstance(feed, Sharing) and type(error) is Unavailable:
                self._unreachable.add(worker)
            self._call.post(pb.RunJobRequest(upload_failed=failure_to(round, worker, error)))

        async with task_group() as group:
            for feed in self._feeds.values():
                group.create_task(feed.push(round, functools.partial(failed, feed)))
        self._call.post(pb.RunJobRequest(uploads_ended_round=round))

    async def _receive(self, region: Region) -> list[Array]:
        shape = (region.stop - region.start, *self._plan.layout.item(None, region))
        fields = [lane.field for lane in self._plan.lanes]
        images = [np.empty(shape, field.dtype) for field in fields]
        receiver = Receiver(zip(fields, images, strict=True))
        while not receiver.complete:
            receiver.feed((await self._call.read()).chunk)
        self.result_bytes += receiver.total
        return images

    async def _judge(self, round: int, region: Region, images: Sequence[Array]) -> bool:
        plan, accepted, start = self._plan, True, time.monotonic()
        if self._check_against:
            entries = (
                len(images)
                * len(images[0])
                * sum(math.prod(plan.layout.item(i, region)) for i in (0, 1, None))
            )
            accepted = await offload(
                lambda: is_product(plan, region, self._check_against, images), entries
            )
            self.check_seconds += time.monotonic() - start
        self._rejections += not accepted
        if self._rejections > MAX_REJECTIONS:
            raise DecodingFailed("result after result failed the check against the inputs")
        verdict = pb.RunJobRequest.Verdict(round=round, accepted=accepted)
        self._call.post(pb.RunJobRequest(verdict=verdict))
        return accepted

    async def _write(self, region: Region, images: Sequence[Array]) -> None:
        entries = len(images) * (images[0].size + 1000)
        await offload(lambda: self._result.put(self._plan, region, images), entries)
        self._done += 1
        await self._tell_progress()

    async def _tell_progress(self) -> None:
        if self._progress:
            told = self._teller.submit(self._progress, self._done, self._plan.rounds)
            await asyncio.wrap_future(told)
