"""The event loop on which all clients of a process run.

It has a thread of its own, so callers may be on any thread or inside a loop of theirs. There is
only one, as grpc.aio does not share well among loops, and it ends with the last client.
"""

import asyncio
import gc
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, ClassVar, TypeVar

_T = TypeVar("_T")


class Loop:
    _lock: ClassVar = threading.Lock()
    _shared: ClassVar["Loop | None"] = None

    def __init__(self) -> None:
        self._users = 0
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

        async def main() -> None:
            stop = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), stop))
            await stop.wait()

        self._thread = threading.Thread(
            target=asyncio.run, args=(main(),), name="csacodes", daemon=True
        )
        self._thread.start()
        self._loop, self._stop = started.result()

    @classmethod
    def acquire(cls) -> "Loop":
        with cls._lock:
            loop = cls._shared = cls._shared or cls()
            loop._users += 1
            return loop

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                Loop._shared = None
                self._loop.call_soon_threadsafe(self._stop.set)
                self._thread.join()
                gc.collect()  # gRPC's polling thread ends with the last of its objects.

    def submit(self, coroutine: Coroutine[Any, Any, _T]) -> Future[_T]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)
