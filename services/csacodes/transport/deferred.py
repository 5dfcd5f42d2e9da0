"""Channels that have work to do before gRPC may connect, so their calls wait for a connection."""

import asyncio
import functools
import weakref
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Generator
from typing import Any, Generic, TypeVar

import grpc

from csacodes.errors import Error
from csacodes.transport.heartbeat import Heartbeat
from csacodes.transport.status import unreachable
from csacodes.transport.tasks import has_succeeded

#: Starts a call on a channel, with a timeout.
_Start = Callable[[grpc.aio.Channel, float | None], Any]


class Connection:
    """A gRPC channel that is used only until its connection breaks."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self.channel, self.heartbeat = channel, Heartbeat(channel)
        # Weak, as a call holds its request, and a callback on it would keep both in a cycle.
        self._calls: weakref.WeakSet[grpc.aio.Call] = weakref.WeakSet()

    def add(self, call: grpc.aio.Call) -> None:
        self._calls.add(call)

    @property
    def busy(self) -> bool:
        return not all(call.done() for call in self._calls)

    @property
    def current(self) -> bool:
        """Whether new calls may use it."""
        return self.channel.get_state() == grpc.ChannelConnectivity.READY

    def reused(self) -> None:
        """Called before each call that finds it open."""

    def cancellation(self) -> Error | None:
        """Why it has cancelled its calls, if it has."""
        return None

    async def close(self) -> None:
        self.heartbeat.stop()
        await self.channel.close()


_Connection = TypeVar("_Connection", bound=Connection)


class DeferredChannel(ABC, Generic[_Connection]):
    """As much of a `grpc.aio.Channel` as stubs and `Channels` use."""

    def __init__(self, label: str, heartbeat: bool) -> None:
        """`label` is as in "the user service at host:port"."""
        self.label, self.heartbeat = label, heartbeat
        self._connecting: asyncio.Task[_Connection] | None = None
        self._connections: list[_Connection] = []
        self._closed = False
        self.unary_unary = functools.partial(self._method, "unary_unary")
        self.unary_stream = functools.partial(self._method, "unary_stream")
        self.stream_unary = functools.partial(self._method, "stream_unary")
        self.stream_stream = functools.partial(self._method, "stream_stream")

    def _method(self, shape: str, *definition: Any, **details: Any) -> Callable[..., "_Call"]:
        def method(*request: Any, timeout: float | None = None, **options: Any) -> _Call:
            def start(channel: grpc.aio.Channel, seconds: float | None) -> Any:
                invoke = getattr(channel, shape)(*definition, **details)
                return invoke(*request, timeout=seconds, **options)

            return _Call(self, start, timeout)

        return method

    def get_state(self) -> grpc.ChannelConnectivity:
        """The channel's state: never a failure, as each call connects anew if it must."""
        return grpc.ChannelConnectivity.READY

    @abstractmethod
    async def _connect(self) -> _Connection:
        """A new connection, listed in `_connections`. If it has failed, its calls will say why."""

    async def connection(self) -> _Connection:
        if self._closed:
            raise unreachable(self.label, "the channel is closed")
        task = self._connecting
        if task and has_succeeded(task) and task.result().current:
            task.result().reused()
            return task.result()
        if not task or task.done():
            task = self._connecting = asyncio.create_task(self._connect())
            task.add_done_callback(has_succeeded)
        return await asyncio.shield(task)

    async def _close_unused(self) -> None:
        for old in [each for each in self._connections if not each.busy]:
            self._connections.remove(old)
            await old.close()

    async def close(self) -> None:
        self._closed = True
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        connections, self._connections = self._connections, []
        await asyncio.gather(*(connection.close() for connection in connections))


class _Call:
    """A gRPC call that starts once there is a connection."""

    def __init__(self, channel: DeferredChannel[Any], start: _Start, timeout: float | None) -> None:
        self._channel = channel
        self._connection: Connection | None = None
        self._starting = asyncio.create_task(self._start(start, timeout))
        self._starting.add_done_callback(has_succeeded)

    async def _start(self, start: _Start, timeout: float | None) -> Any:
        try:
            async with asyncio.timeout(timeout) as limit:
                connection: Connection = await self._channel.connection()
        except TimeoutError:
            raise unreachable(self._channel.label, "it did not answer") from None
        if deadline := limit.when():
            timeout = deadline - asyncio.get_running_loop().time()
        self._connection = connection
        if self._channel.heartbeat:
            connection.heartbeat.start()
        call = start(connection.channel, timeout)
        connection.add(call)
        return call

    def cancel(self) -> None:
        self._starting.cancel()
        if has_succeeded(self._starting):
            self._starting.result().cancel()

    async def _do(self, step: Callable[[Any], Awaitable[Any]]) -> Any:
        try:
            return await step(await self._starting)
        except asyncio.CancelledError:
            self.cancel()
            task = asyncio.current_task()
            reason = self._connection and self._connection.cancellation()
            if reason and task and not task.cancelling():
                raise reason from None
            raise

    def __await__(self) -> Generator[Any, None, Any]:
        return self._do(lambda call: call).__await__()

    async def __aiter__(self) -> AsyncIterator[Any]:
        while (message := await self.read()) is not grpc.aio.EOF:
            yield message

    async def read(self) -> Any:
        return await self._do(lambda call: call.read())

    async def write(self, message: Any) -> None:
        await self._do(lambda call: call.write(message))

    async def done_writing(self) -> None:
        await self._do(lambda call: call.done_writing())
