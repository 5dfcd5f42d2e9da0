"""The time limit on an upload or a download, which does not count the time that the link takes.

Progress shows only when a whole message has passed, and on a slow link that can take minutes. So
when a transfer is silent, an empty call is sent after it on the same connection. If that comes back
at once, the link is clear and the peer is at fault. If it waits too, the link is still at work.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, ClassVar

import grpc

from csacodes.errors import Error
from csacodes.transport.heartbeat import WINDOW_BYTES

#: A peer that trickles is given up at this rate. Transfers that wait for a link share it.
SLOWEST_BYTES_PER_SECOND = 20e3

RoundTrip = Callable[[], Awaitable[bool]]


def round_trip(channel: grpc.aio.Channel) -> RoundTrip:
    """A function that makes an empty call on `channel`, and returns whether the call succeeded."""
    check: Any = channel.unary_unary("/grpc.health.v1.Health/Check")

    async def call() -> bool:
        try:
            await check(b"")
        except (grpc.aio.AioRpcError, Error):
            return False
        return True

    return call


class Transfer:
    """One upload or download. Put each of its reads or writes inside `step`."""

    #: The transfers of this process that are waiting for a link. It may be the same link.
    _waiting: ClassVar[set["Transfer"]] = set()

    def __init__(
        self, patience: float, behind_data: RoundTrip, beside_data: RoundTrip | None = None
    ) -> None:
        """`behind_data` uses the connection of the transfer, and `beside_data` another.

        With the latter, a frozen peer is given up after `patience`. Without, it is given up when
        its connection ends.
        """
        self._patience, self._behind_data, self._beside_data = patience, behind_data, beside_data
        #: The bytes to be moved, as far as they are known.
        self.size = 0
        self._shared_size = 0
        self._spent_seconds = 0.0

    def _is_overdue(self, step_seconds: float) -> bool:
        allowed = self._patience + max(self.size, self._shared_size) / SLOWEST_BYTES_PER_SECOND
        return self._spent_seconds + step_seconds > allowed

    @contextlib.asynccontextmanager
    async def step(self) -> AsyncIterator[None]:
        """Raises TimeoutError after `patience` on a clear link, or if the whole is too slow."""
        if self._is_overdue(0):
            raise TimeoutError
        start = time.monotonic()
        watcher: asyncio.Task[None] | None = None

        async def expire_when_stalled() -> None:
            await self._until_stalled(start)
            limit.reschedule(0)

        def start_watching() -> None:
            nonlocal watcher
            watcher = asyncio.create_task(expire_when_stalled())

        async with asyncio.timeout(None) as limit:
            timer = asyncio.get_running_loop().call_later(self._patience / 3, start_watching)
            try:
                yield
            finally:
                timer.cancel()
                if watcher:
                    watcher.cancel()
                self._spent_seconds += time.monotonic() - start

    async def _until_stalled(self, start: float) -> None:
        """Returns after two periods in a row for which the link is not to blame.

        One would not do: the link may clear just before the message has its turn.
        """
        behind: asyncio.Future[bool] | None = None
        strikes = 0
        try:
            while strikes < 2 and not self._is_overdue(time.monotonic() - start):
                was_waiting = behind is not None and not behind.done()
                if behind is None or behind.done():
                    behind = asyncio.ensure_future(self._behind_data())
                alive = await self._is_alive_in(self._patience / 3)
                if alive and (was_waiting or not behind.done()):
                    strikes = 0
                    self._share_the_link()
                else:
                    strikes += 1
        finally:
            self._waiting.discard(self)
            if behind:
                behind.cancel()

    async def _is_alive_in(self, seconds: float) -> bool:
        """Takes `seconds`. Returns False if the peer was asked and did not reply in that time."""
        reply = asyncio.ensure_future(self._beside_data()) if self._beside_data else None
        try:
            await asyncio.sleep(seconds)
            return reply is None or (reply.done() and not reply.cancelled() and reply.result())
        finally:
            if reply:
                reply.cancel()

    def _share_the_link(self) -> None:
        """Allow for the other transfers, and for what cancelled ones have left on the way."""
        self._waiting.add(self)
        total = WINDOW_BYTES + sum(each.size for each in list(self._waiting))
        self._shared_size = max(self._shared_size, total)
