"""The event loop on which all clients of a process run.

It has a thread of its own, so callers may be on any thread or inside a loop of theirs. There is
only one, as grpc.aio does not share well among loops, and it ends with the last client.
"""

import asyncio
import gc
import os
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, ClassVar, TypeVar

import grpc

from csacodes.client.threads import Threads
from csacodes.errors import InvalidInput
from csacodes.floatmode import standard_mode
from csacodes.transport import event_loop
from csacodes.transport.watchdog import Watchdog

_T = TypeVar("_T")


class Loop:
    _lock: ClassVar = threading.Lock()
    _shared: ClassVar["Loop | None"] = None
    #: Whether gRPC was running at the last fork, and whether this process came of such a fork.
    _running_at_fork: ClassVar = False
    _spoilt: ClassVar = False

    def __init__(self) -> None:
        self._users = 0
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

        async def main() -> None:
            stop = asyncio.Event()
            asyncio.get_running_loop().set_default_executor(Threads())
            started.set_result((asyncio.get_running_loop(), stop))
            # gRPC closes its poller when its last object is freed. If another thread frees that
            # one while this loop reads from the poller, the loop prints an error.
            grpc.aio.init_grpc_aio()
            try:
                await stop.wait()
            finally:
                grpc.aio.shutdown_grpc_aio()

        self._thread = threading.Thread(
            target=event_loop.run, args=(main(),), name="csacodes", daemon=True
        )
        self._thread.start()
        self._loop, self._stop = started.result()
        self._watchdog = Watchdog()

    @classmethod
    def _before_fork(cls) -> None:
        polling = any("_poll_wrapper" in thread.name for thread in threading.enumerate())
        cls._running_at_fork = cls._shared is not None or polling

    @classmethod
    def _in_forked_child(cls) -> None:
        cls._spoilt |= cls._running_at_fork
        cls._lock = threading.Lock()

    @classmethod
    def usable(cls) -> bool:
        """A fork copies none of the threads that gRPC and the loop need, so calls would hang."""
        return not cls._spoilt

    @classmethod
    def check_usable(cls) -> None:
        if not cls.usable():
            raise InvalidInput(
                "this process was forked while its parent had a client open, and gRPC does not "
                'survive that; start it with multiprocessing.get_context("spawn"), or use '
                "threads, which can share one client"
            )

    @classmethod
    @standard_mode
    def acquire(cls) -> "Loop":
        cls.check_usable()
        with cls._lock:
            loop = cls._shared = cls._shared or cls()
            loop._users += 1
            return loop

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                Loop._shared = None
                self._watchdog.hurry()
                self._loop.call_soon_threadsafe(self._stop.set)
                self._thread.join()
                gc.collect()  # gRPC's polling thread ends with the last of its objects.
                self._watchdog.stop()

    @property
    def running(self) -> bool:
        return self._users > 0

    def submit(self, coroutine: Coroutine[Any, Any, _T]) -> Future[_T]:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=Loop._before_fork, after_in_child=Loop._in_forked_child)
