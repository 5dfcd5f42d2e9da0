"""The download of one worker's answer, or of its digest."""

from collections.abc import AsyncGenerator, Sequence
from typing import Any

import numpy as np

from csacodes.codes import Challenge
from csacodes.field import Array, Field
from csacodes.jobs import Plan
from csacodes.transport.bulk import Bulk, worker_stub
from csacodes.transport.channels import Channels
from csacodes.transport.streams import next_message
from csacodes.transport.transfer import Transfer
from csacodes.user.round.events import Received, Receiving
from csacodes.v1 import worker_pb2
from csacodes.wire.chunks import Receiver

# A larger answer has a connection of its own. A smaller one holds up no other call for long.
_SMALL_BYTES = 1 << 14


def _receiver(fields: Sequence[Field], size: int) -> tuple[Array, Receiver]:
    symbols = np.empty((len(fields), size), fields[0].dtype)
    return symbols, Receiver(zip(fields, symbols, strict=True))


async def download(
    worker: int,
    stub: Any,
    channels: Channels,
    plan: Plan,
    round: int,
    challenge: Challenge | None,
    patience: float,
) -> AsyncGenerator[Receiving | Received]:
    """Fetch the answer, or its digest for a `challenge`. InvalidInput if it is malformed.

    `stub` is the `worker_stub` on which the task was opened. A worker that knows no digests ignores
    the challenge, and sends its whole answer.
    """
    request = worker_pb2.AnswerRequest(
        job_id=plan.job_id, round=round, challenge=challenge.seed if challenge else b""
    )
    member, fields = plan.roster[worker], [lane.field for lane in plan.lanes]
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
                yield Receiving(worker, receiver.received, is_digest)
                async with transfer.step():
                    piece = await next_message(call)
            receiver.finish()
        finally:
            call.cancel()
    yield Received(worker, symbols, is_digest)
