"""One worker in one round: what it has sent, and the reading of its streams."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from csacodes.codes import Challenge
from csacodes.errors import Error
from csacodes.field import Array, Field
from csacodes.jobs import Member, Plan
from csacodes.v1 import worker_pb2
from csacodes.wire.bulk import Bulk, worker_stub
from csacodes.wire.channels import Channels
from csacodes.wire.chunks import Receiver
from csacodes.wire.streams import next_message
from csacodes.wire.transfer import Transfer

# A larger answer has a connection of its own. A smaller one holds up no other call for long.
_SMALL_BYTES = 1 << 14


@dataclass
class Attempt:
    """One worker in one round, with the times at which it passed each point."""

    member: Member
    #: Its last sign of life.
    heard: float
    uploaded: float | None = None
    ready: float | None = None
    #: The start and the end of its latest download, which is of its answer or of a digest.
    asked: float | None = None
    done: float | None = None
    failed: float | None = None
    answer_bytes: int = 0
    digest_bytes: int = 0
    answer: Array | None = None
    digest: Array | None = None
    error: Error | None = None
    wanted: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None

    @property
    def pending(self) -> bool:
        return self.done is None and self.error is None

    def ask(self) -> None:
        self.asked = self.heard = time.monotonic()
        self.done = None
        self.wanted.set()

    def fail(self, error: Error) -> None:
        self.error, self.failed = error.with_traceback(None), time.monotonic()


def _receiver(fields: Sequence[Field], size: int) -> tuple[Array, Receiver]:
    symbols = np.empty((len(fields), size), fields[0].dtype)
    return symbols, Receiver(zip(fields, symbols, strict=True))


async def download(
    attempt: Attempt,
    stub: Any,
    channels: Channels,
    plan: Plan,
    round: int,
    challenge: Challenge | None,
    patience: float,
) -> None:
    """Fetch the answer, or its digest for a `challenge`. InvalidInput if it is malformed.

    `stub` is the `worker_stub` on which the task was opened. A worker that knows no digests ignores
    the challenge, and sends its whole answer.
    """
    request = worker_pb2.AnswerRequest(
        job_id=plan.job_id, round=round, challenge=challenge.seed if challenge else b""
    )
    member, fields = attempt.member, [lane.field for lane in plan.lanes]
    size, is_digest = plan.answer_size(plan.region(round)), False
    expected_bytes = (challenge.size if challenge else size) * sum(f.symbol_bytes for f in fields)
    bulk = not challenge and expected_bytes > _SMALL_BYTES
    with channels.raw_stub(worker_stub, "worker", member.address, member.id, bulk) as downloader:
        transfer = Transfer(patience, downloader.round_trip, stub.round_trip)
        transfer.size = expected_bytes
        call = downloader.Answer(request)
        try:
            async with transfer.step():
                piece = await next_message(call)
            if challenge and isinstance(piece, worker_pb2.AnswerResponse) and piece.digest:
                size, is_digest = challenge.size, True
            symbols, receiver = _receiver(fields, size)
            transfer.size = receiver.total
            while isinstance(piece, worker_pb2.AnswerResponse | Bulk):
                receiver.write(piece.chunk)
                attempt.heard = time.monotonic()
                if is_digest:
                    attempt.digest_bytes = receiver.received
                else:
                    attempt.answer_bytes = receiver.received
                async with transfer.step():
                    piece = await next_message(call)
            receiver.finish()
        finally:
            call.cancel()
    if is_digest:
        attempt.digest = symbols
    else:
        attempt.answer = symbols
    attempt.done = time.monotonic()
