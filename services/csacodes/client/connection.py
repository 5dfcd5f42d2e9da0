"""The life of a client: its channels, its event loop, and the work that it runs there."""

import asyncio
import atexit
import copy
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Self, TypeVar

from csacodes.arrays.leaves import Held
from csacodes.client.job import wait_or_cancel, warn
from csacodes.client.loop import Loop
from csacodes.client.run.recovery import with_report
from csacodes.client.session import Session
from csacodes.errors import Error, InvalidInput, Timeout
from csacodes.field import kernel
from csacodes.reporting.report import Report
from csacodes.tls.identity import Tls
from csacodes.transport.channels import Channels
from csacodes.transport.heap import reuse_blocks
from csacodes.transport.tasks import deadline

_T = TypeVar("_T")


def _hang_up(loop: Loop, channels: Channels) -> None:
    """Close the channels of a client that was dropped.

    It may run on any thread, so it waits for nothing and leaves the loop running.
    """
    if Loop.usable() and loop.running:
        loop.submit(channels.close())


class Connection:
    """The base of `Client`, which explains its arguments."""

    def __init__(
        self, address: str, *, source: str | None = None, tls: str | os.PathLike[str] | None = None
    ) -> None:
        if warning := kernel().warning:
            warn([warning], depth=1)
        reuse_blocks()
        credentials = None if tls is None else Tls.load(Path(tls), "client")
        self._session = Session(Channels(credentials), address, source)
        self._settings = (address, source, None if tls is None else Path(tls).absolute())
        self._why_closed: Error = InvalidInput("the client is closed; make a new one")
        self._tasks: set[asyncio.Task[Any]] = set()
        self._lock = threading.Lock()
        #: Of lazy arrays. An input that is wrapped twice is one leaf, and so is shared once.
        self._leaves = weakref.WeakValueDictionary[Hashable, Held]()
        self._loop: Loop | None = Loop.acquire()
        atexit.register(self.close)

    def __getstate__(self) -> tuple[str, str | None, Path | None]:
        """A copy connects by itself. It gets the name of the `tls` folder, and no key."""
        return self._settings

    def __setstate__(self, state: tuple[str, str | None, Path | None]) -> None:
        address, source, tls = self._settings = state
        try:
            Connection.__init__(self, address, source=source, tls=tls)
        except Error as error:
            # It waits for the first call: a pool hangs on a task that cannot be unpickled.
            self._session = Session(Channels(None), address, source)
            self._leaves = weakref.WeakValueDictionary()
            self._lock, self._loop, self._why_closed = threading.Lock(), None, error
            return
        # Every task of a pool gets a copy, and nobody closes those.
        atexit.unregister(self.close)
        assert self._loop
        weakref.finalize(self, _hang_up, self._loop, self._session.channels)

    def __repr__(self) -> str:
        address, source, tls = self._settings
        facts = [f"of {address}"]
        if source is not None:
            facts.append(f"source {source}")
        facts.append("no TLS" if tls is None else f"TLS from {str(tls)!r}")
        if self._loop is None:
            facts.append("closed")
        return f"<Client {', '.join(facts)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Cancel any running jobs and disconnect, as leaving a `with` block does.

        Stored data stays on the workers. Closing twice is no error.

        Examples:
            >>> mine = csacodes.Client(cluster.address)
            >>> mine.close()
            >>> mine
            <Client of 127.0.0.1:..., no TLS, closed>
        """

        async def stop() -> None:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self._session.channels.close()

        if not Loop.usable():
            return  # The connections are the parent's.
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            atexit.unregister(self.close)
            loop.submit(stop()).result()
            loop.release()

    def _start(
        self,
        work: Callable[[], Awaitable[_T]],
        timeout: float | None = None,
        report_so_far: Callable[[], Report | None] = lambda: None,
    ) -> Future[_T]:
        async def run() -> _T:
            task = asyncio.current_task()
            assert task
            self._tasks.add(task)
            try:
                async with asyncio.timeout(timeout) as limit:
                    deadline.set(limit.when())
                    return await work()
            except TimeoutError as error:
                if isinstance(error, Error) or timeout is None:
                    raise
                late = Timeout(f"the job did not finish within timeout={timeout} s; raise it")
                raise with_report(late, report_so_far()) from None
            finally:
                self._tasks.discard(task)

        Loop.check_usable()
        with self._lock:
            if not self._loop:
                raise copy.copy(self._why_closed)
            return self._loop.submit(run())

    def _wait(self, work: Callable[[], Awaitable[_T]], timeout: float | None = None) -> _T:
        return wait_or_cancel(self._start(work, timeout))
