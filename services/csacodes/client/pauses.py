"""Jobs that outlive a pause of their process, as by Ctrl-Z or a laptop's lid.

The services cannot tell a paused client from a dead one, and must free what a dead one holds. So
they end its job, and the client runs it again when it wakes.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from csacodes.errors import NotEnoughWorkers, NotFound, Timeout, Unavailable

_T = TypeVar("_T")

_MOST_RESTARTS = 3
_TICK_SECONDS = 1.0
# Services wait longer than this for a silent client.
_PAUSE_SECONDS = 8.0
# A failure that comes later than this after a pause has another cause.
_AFTERMATH_SECONDS = 30.0


class _Clock:
    """Notices gaps in the running of the loop. Only the wall clock goes on while a host sleeps."""

    def __init__(self) -> None:
        self._last, self._woke = time.time(), -math.inf
        self._tick()

    def _look(self) -> None:
        now = time.time()
        if now - self._last > _PAUSE_SECONDS:
            self._woke = now
        self._last = now

    def _tick(self) -> None:
        self._look()
        self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    def just_woke(self) -> bool:
        self._look()
        return self._last - self._woke < _AFTERMATH_SECONDS

    def stop(self) -> None:
        self._timer.cancel()


async def despite_pauses(job: Callable[[], Awaitable[_T]]) -> _T:
    """Run `job`, and again from its start if it fails just after a pause."""
    for _ in range(_MOST_RESTARTS):
        clock = _Clock()
        try:
            return await job()
        except (Unavailable, NotEnoughWorkers, NotFound, Timeout):
            if not clock.just_woke():
                raise
        finally:
            clock.stop()
    return await job()
