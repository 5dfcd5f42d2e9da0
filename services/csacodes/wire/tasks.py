"""Tools for the event loop: threads that can be cancelled, task groups, and budgets."""

import asyncio
import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from csacodes.field import cancellable

_T = TypeVar("_T")

# Below this many entries, work takes less time than a hand-over to a thread saves.
_INLINE_ENTRIES = 1 << 17

#: When the caller of the running task gives up, by the loop's clock.
deadline = contextvars.ContextVar[float | None]("deadline", default=None)


def seconds_left() -> float | None:
    when = deadline.get()
    return None if when is None else when - asyncio.get_running_loop().time()


async def offload(work: Callable[[], _T], entries: float = float("inf")) -> _T:
    """Run `work` on a thread, unless it is small. If cancelled, it stops at its next checkpoint."""
    if entries < _INLINE_ENTRIES:
        return work()
    stop = threading.Event()

    def run() -> _T:
        with cancellable(stop):
            return work()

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


class Budget:
    """A semaphore with weights, first come first served."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.held = capacity, 0
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    async def acquire(self, amount: int) -> None:
        if not self._waiting and self.held + amount <= self.capacity:
            self.held += amount
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.append((amount, turn))
        try:
            await turn
        except asyncio.CancelledError:
            with contextlib.suppress(ValueError):
                self._waiting.remove((amount, turn))
            self.release(0 if turn.cancelled() else amount)
            raise

    def release(self, amount: int) -> None:
        self.held -= amount
        while self._waiting and self.held + self._waiting[0][0] <= self.capacity:
            amount, turn = self._waiting.popleft()
            if not turn.cancelled():
                self.held += amount
                turn.set_result(None)

    @contextlib.asynccontextmanager
    async def hold(self, amount: int) -> AsyncIterator[None]:
        await self.acquire(amount)
        try:
            yield
        finally:
            self.release(amount)
