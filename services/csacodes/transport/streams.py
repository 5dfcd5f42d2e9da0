"""The two ends of a two-way call, each safe for many tasks at once.

Cancelling a task that waits on a gRPC read or write cancels the whole call, and only one write may
be under way. These wrappers keep both facts away from their users.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, Generic, TypeVar

import grpc

from csacodes.errors import Unavailable
from csacodes.transport.status import Context, from_failure, translated
from csacodes.transport.tasks import has_succeeded

_Sent = TypeVar("_Sent")
_Received = TypeVar("_Received")


async def next_message(call: Any) -> Any:
    """What `call.read()` gives. Cancelling this cancels the call.

    If a message has arrived for a read whose task is then cancelled, gRPC never frees it
    (grpc/grpc#43360). So the read has a task of its own, which is left to end with the call.
    """
    reading = asyncio.create_task(call.read())
    try:
        await asyncio.wait([reading])
    except asyncio.CancelledError:
        reading.add_done_callback(has_succeeded)
        call.cancel()
        raise
    return reading.result()


class Outbox(Generic[_Sent]):
    """Messages on their way out, in order."""

    def __init__(self) -> None:
        self._queue: asyncio.Queue[_Sent | None] = asyncio.Queue()
        self._taken = asyncio.Event()

    def post(self, message: _Sent) -> None:
        self._queue.put_nowait(message)

    async def send(self, message: _Sent) -> None:
        """`post`, for bulk data: it waits while the peer is behind."""
        self.post(message)
        while self._queue.qsize() > 1:
            self._taken.clear()
            await self._taken.wait()

    def close(self) -> None:
        self._queue.put_nowait(None)

    def discard(self) -> None:
        while not self._queue.empty():
            self._queue.get_nowait()
        self._taken.set()

    async def messages(self) -> AsyncIterator[_Sent]:
        while (message := await self._queue.get()) is not None:
            self._taken.set()
            yield message


@contextlib.asynccontextmanager
async def responses(context: Context) -> AsyncIterator[Outbox[Any]]:
    """A handler's outbox. On leaving, no write is under way."""
    outbox: Outbox[Any] = Outbox()

    async def write() -> None:
        # A write fails only once the call is over, and then the handler is being cancelled.
        with contextlib.suppress(grpc.aio.BaseError):
            async for message in outbox.messages():
                await context.write(message)

    writer = asyncio.create_task(write())
    try:
        try:
            yield outbox
        except Exception:
            outbox.discard()
            outbox.close()
            await asyncio.wait([writer], timeout=1)
            raise
        outbox.close()
        await writer
    finally:
        writer.cancel()


class Call(Outbox[_Sent], Generic[_Sent, _Received]):
    """The caller's end. One task at a time may `read`."""

    def __init__(self, method: Callable[[Any], Any], peer: str) -> None:
        super().__init__()
        self.peer = peer
        self._call = method(self.messages())

    async def read(self) -> _Received:
        """The next message. The end of the call is an error, as every call has a last message."""
        with translated(self.peer):
            message = await next_message(self._call)
        if message is grpc.aio.EOF:
            raise Unavailable(f"{self.peer} ended the call early")
        if message.HasField("failure"):
            raise from_failure(message.failure)
        received: _Received = message
        return received

    def cancel(self) -> None:
        self._call.cancel()
        self.discard()
        self.close()
