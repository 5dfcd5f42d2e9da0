"""Uploads to all workers at once, at the pace of the fastest that are needed."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from csacodes.errors import Error, Unavailable
from csacodes.jobs import Member
from csacodes.sharing.encode import Pieces
from csacodes.transport.bulk import Bulk, Uploader
from csacodes.transport.channels import Channels
from csacodes.transport.tasks import offload, task_group
from csacodes.transport.transfer import Transfer
from csacodes.v1 import worker_pb2

# Longer than a worker may make a task wait for memory.
_STALL_SECONDS = 45.0
_PIECES_AHEAD = 2
_MOST_QUEUED_PIECES = 8
#: A straggler may always hold a store up for this long.
GRACE_SECONDS = 0.5


@dataclass
class Totals:
    """What has been handed to the network."""

    symbols: int = 0
    bytes: int = 0


class Patience:
    """How long each straggler may hold a store up: as long as it would take without stragglers."""

    def __init__(self, share_bytes: int) -> None:
        self._share_bytes, self._start = share_bytes, time.monotonic()
        #: How much of a share has been encoded.
        self.encoded_bytes = 0
        self._idle_seconds = 0.0
        self._waited_seconds: dict[int, float] = defaultdict(float)

    def seconds_left(self, worker: int) -> float:
        busy = time.monotonic() - self._start - self._idle_seconds
        whole = busy * self._share_bytes / self.encoded_bytes
        return max(GRACE_SECONDS, whole) - self._waited_seconds[worker]

    @contextlib.contextmanager
    def waiting_for(self, workers: Iterable[int]) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        self._idle_seconds += seconds
        for worker in workers:
            self._waited_seconds[worker] += seconds


class Push:
    def __init__(
        self,
        channels: Channels,
        roster: Sequence[Member],
        symbol_bytes: int,
        totals: Totals,
        ended: Callable[[int, Error | None], None],
        admit: Callable[[int], Awaitable[Error | None]] | None = None,
    ) -> None:
        """`ended` hears of each worker's upload, with the error if it failed.

        `admit` is asked before a worker is sent anything, and returns why it must not be.
        """
        self._admit = admit
        self._channels, self._roster, self._ended = channels, roster, ended
        self._symbol_bytes, self._totals = symbol_bytes, totals
        self._queues = {worker: asyncio.Queue[bytes | None]() for worker in range(len(roster))}
        self._uploads: list[asyncio.Task[None]] = []
        self._moved = asyncio.Event()
        self._encoded = False

    async def run(
        self,
        headers: Sequence[worker_pb2.UploadRequest],
        pieces: Pieces,
        entries: int,
        quorum: int,
        patience: Patience | None = None,
    ) -> None:
        """Returns when every upload has ended. Cancel it to leave the stragglers behind.

        With `patience`, only a few pieces are queued for a worker. Without, all its share may be,
        which suits a round: rounds are cut so that they fit in memory.
        """
        async with task_group() as group:
            for worker, header in enumerate(headers):
                self._uploads.append(group.create_task(self._send(worker, header)))
            while self._queues and (piece := await offload(lambda: next(pieces, None), entries)):
                for worker, queue in self._queues.items():
                    if piece[worker]:
                        queue.put_nowait(piece[worker])
                if patience:
                    patience.encoded_bytes += max(map(len, piece))
                await self._wait_for_room(quorum, patience)
            for queue in self._queues.values():
                queue.put_nowait(None)
            self._encoded = True

    def _keeping_up(self) -> int:
        return sum(queue.qsize() <= _PIECES_AHEAD for queue in self._queues.values())

    def _full(self) -> list[int]:
        return [w for w, queue in self._queues.items() if queue.qsize() >= _MOST_QUEUED_PIECES]

    async def _wait_for_room(self, quorum: int, patience: Patience | None) -> None:
        """A straggler is given up only while a quorum of others keeps up."""
        while True:
            self._moved.clear()
            if self._keeping_up() < min(quorum, len(self._queues)):
                await self._moved.wait()
            elif patience and (full := self._full()):
                await self._wait_for_stragglers(full, patience)
            else:
                return

    async def _wait_for_stragglers(self, workers: list[int], patience: Patience) -> None:
        seconds, worker = min((patience.seconds_left(each), each) for each in workers)
        if seconds > 0:
            with patience.waiting_for(workers), contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._moved.wait()
        else:
            self._uploads[worker].cancel()
            address = self._roster[worker].address
            self._end(worker, Unavailable(f"the upload to {address} fell too far behind"))

    async def _send(self, worker: int, header: worker_pb2.UploadRequest) -> None:
        failure = await self._admit(worker) if self._admit else None
        self._end(worker, failure or await self._upload(worker, header))

    def _end(self, worker: int, failure: Error | None) -> None:
        del self._queues[worker]
        self._moved.set()
        self._ended(worker, failure)

    async def _upload(self, worker: int, header: worker_pb2.UploadRequest) -> Error | None:
        member, queue = self._roster[worker], self._queues[worker]
        try:
            with self._channels.stub(
                Uploader, "worker", member.address, member.id, bulk=True
            ) as uploader:
                transfer = Transfer(_STALL_SECONDS, uploader.round_trip)
                if self._encoded and queue.qsize() <= 2 and uploader.connected:
                    data = queue.get_nowait()
                    transfer.size = len(data or b"")
                    async with transfer.step():
                        await uploader.whole(self._message(header, 0, data))
                else:
                    await self._stream(uploader, transfer, header, queue)
        except Error as error:
            return error
        except TimeoutError:
            return Unavailable(f"the upload to {member.address} stalled")
        return None

    def _message(
        self, header: worker_pb2.UploadRequest, offset: int, data: bytes | None
    ) -> worker_pb2.UploadRequest | Bulk:
        """An empty share is its header alone."""
        if data:
            self._totals.bytes += len(data)
            self._totals.symbols += len(data) // self._symbol_bytes
        if data and offset:
            return Bulk(offset, data)
        message = worker_pb2.UploadRequest()
        message.CopyFrom(header)
        if data:
            message.chunk.data = data
        return message

    async def _stream(
        self,
        uploader: Uploader,
        transfer: Transfer,
        header: worker_pb2.UploadRequest,
        queue: "asyncio.Queue[bytes | None]",
    ) -> None:
        call, offset = uploader.stream(), 0
        try:
            with contextlib.suppress(asyncio.InvalidStateError):  # It has ended already.
                while (data := await queue.get()) is not None or offset == 0:
                    self._moved.set()
                    transfer.size += len(data or b"")
                    async with transfer.step():
                        await call.write(self._message(header, offset, data))
                    if data is None:
                        break
                    offset += len(data)
                await call.done_writing()
            async with transfer.step():
                await call
        finally:
            call.cancel()
