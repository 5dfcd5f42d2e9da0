"""Tools for the event loop: threads that can be cancelled, task groups, and budgets."""

import asyncio
import contextlib
import contextvars
import threading
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple, TypeVar

from csacodes.field import cancellable
from csacodes.floatmode import standard_mode

_T = TypeVar("_T")

# Below this many entries, work takes less time than a hand-over to a thread saves.
_INLINE_ENTRIES = 1 << 17
# A client that holds at most one in this many parts of a budget is a small one.
_SMALL_PARTS = 32

#: When the caller of the running task gives up, by the loop's clock.
deadline = contextvars.ContextVar[float | None]("deadline", default=None)


def seconds_left() -> float | None:
    when = deadline.get()
    return None if when is None else when - asyncio.get_running_loop().time()


def has_succeeded(task: asyncio.Task[Any]) -> bool:
    """Whether the task has ended well.

    As a callback, it also keeps asyncio from logging an error that nobody waited for.
    """
    return task.done() and not task.cancelled() and not task.exception()


@standard_mode
def _do(work: Callable[[], _T]) -> _T:
    return work()


async def offload(work: Callable[[], _T], entries: float = float("inf")) -> _T:
    """Run `work` on a thread, unless it is small. If cancelled, it stops at its next checkpoint."""
    if entries < _INLINE_ENTRIES:
        return _do(work)
    stop = threading.Event()

    def run() -> _T:
        with cancellable(stop):
            return _do(work)

    try:
        return await asyncio.to_thread(run)
    finally:
        stop.set()


@contextlib.asynccontextmanager
async def task_group() -> AsyncIterator[asyncio.TaskGroup]:
    """A TaskGroup that raises its first error as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            yield group
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


class _Request(NamedTuple):
    amount: int
    granted: asyncio.Future[None]


class Budget:
    """A semaphore with weights, at which clients take fair turns.

    The next turn is that of the client that holds least, or among equals of the one that has
    waited longest for a turn. A client's own requests are served in order. While the next request
    does not fit, only a small client may pass it, and only into room that the request will not
    need, so a large request never starves.

    Requests without a client share one queue, and what they hold does not count against them.
    """

    def __init__(self, capacity: int, *, reserve: bool = False) -> None:
        """With `reserve`, a last part is kept for small clients, even if the others are frozen.

        A request that is too large to leave that part free gets it once nothing else is held.
        """
        self.capacity, self.held = capacity, 0
        self._small = capacity // _SMALL_PARTS
        self._reserved = self._small if reserve else 0
        self._held_by: Counter[str] = Counter()
        #: By client, in the order of their turns.
        self._queues: dict[str, deque[_Request]] = {}

    @property
    def waiting(self) -> int:
        return sum(map(len, self._queues.values()))

    async def acquire(self, amount: int, client: str = "") -> None:
        if not self._queues and self._fits(amount, client):
            self._count(amount, client)
            return
        request = _Request(amount, asyncio.get_running_loop().create_future())
        self._queues.setdefault(client, deque()).append(request)
        self._serve()
        try:
            await request.granted
        except asyncio.CancelledError:
            if request in self._queues.get(client, ()):
                self._withdraw(request, client)
            self.release(0 if request.granted.cancelled() else amount, client)
            raise

    def release(self, amount: int, client: str = "") -> None:
        self._count(-amount, client)
        self._serve()

    @contextlib.asynccontextmanager
    async def hold(self, amount: int, client: str = "") -> AsyncIterator[None]:
        await self.acquire(amount, client)
        try:
            yield
        finally:
            self.release(amount, client)

    def _count(self, amount: int, client: str) -> None:
        self.held += amount
        if client:
            self._held_by[client] += amount
            if not self._held_by[client]:
                del self._held_by[client]

    def _stays_small(self, amount: int, client: str) -> bool:
        return bool(client) and self._held_by[client] + amount <= self._small

    def _fits(self, amount: int, client: str) -> bool:
        room = self.capacity - self.held
        if self.held and not self._stays_small(amount, client):
            room -= self._reserved
        return amount <= room

    def _next_client(self) -> str | None:
        """The client whose first request is to be granted now, if there is one."""
        turns = sorted(self._queues, key=lambda client: self._held_by[client])
        if not turns:
            return None
        blocked = self._queues[turns[0]][0].amount
        if self._fits(blocked, turns[0]):
            return turns[0]
        held_by_small = sum(held for held in self._held_by.values() if held <= self._small)
        unneeded = self.capacity - self._reserved - blocked - held_by_small
        for client in turns[1:]:
            amount = self._queues[client][0].amount
            small = self._stays_small(amount, client)
            if small and amount <= unneeded and self._fits(amount, client):
                return client
        return None

    def _withdraw(self, request: _Request, client: str) -> None:
        self._queues[client].remove(request)
        if not self._queues[client]:
            del self._queues[client]

    def _serve(self) -> None:
        while (client := self._next_client()) is not None:
            request = self._queues[client][0]
            self._withdraw(request, client)
            if client in self._queues:
                self._queues[client] = self._queues.pop(client)  # To the back of the line.
            if not request.granted.cancelled():
                self._count(request.amount, client)
                request.granted.set_result(None)
