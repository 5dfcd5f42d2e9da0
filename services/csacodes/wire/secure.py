"""A TLS channel that calls only while both certificates are in force, and follows renewals.

gRPC checks no revocation list. So each connection starts with a `greeting` that fetches the
server's certificate, and gRPC then dials a name that only this certificate has. A server therefore
cannot show one certificate to the check and use another for the calls.
"""

import asyncio
import functools
import logging
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Sequence
from typing import Any

import grpc

from csacodes.errors import PermissionDenied
from csacodes.wire.exchange import Exchange
from csacodes.wire.greeting import Greeting, Peer, greet
from csacodes.wire.pem import Certificate
from csacodes.wire.status import unreachable
from csacodes.wire.tls import Tls, Watch, holder_of, host_name, serial_name

_Options = Sequence[tuple[str, Any]]
#: Starts a call on a channel, with a timeout.
_Start = Callable[[grpc.aio.Channel, float | None], Any]

_ATTEMPTS = 3

log = logging.getLogger(__name__)


def _succeeded(task: asyncio.Task[Any]) -> bool:
    """As a callback, it also keeps asyncio from logging an error that nobody waited for."""
    return task.done() and not task.cancelled() and not task.exception()


def _closest_name(certificate: Certificate) -> str:
    """A certificate from release 0.1.0, or from another tool, has no name of its own."""
    holder = holder_of(certificate)
    own = serial_name(holder, certificate.serial.number)
    return own if own in certificate.names else host_name(*holder)


class _Connection:
    """A gRPC channel from one certificate here: to the one that greeted, if it is `pinned`."""

    def __init__(
        self, tls: Tls, peer: Peer, greeting: Greeting, pinned: bool, options: _Options
    ) -> None:
        self._tls, self._own, self._pinned = tls, tls.pair(), pinned
        self.certificate = greeting.certificate
        name = _closest_name(self.certificate) if pinned else host_name(peer.role, peer.name)
        host = f"[{greeting.ip}]" if ":" in greeting.ip else greeting.ip
        self.channel = grpc.aio.secure_channel(
            f"dns:///{host}:{peer.port}",
            tls.channel_credentials(self._own),
            [*options, ("grpc.ssl_target_name_override", name)],
        )
        self.exchange = Exchange(tls, self.channel)
        # Weak, as a call holds its request, and a callback on it would keep both in a cycle.
        self._calls: weakref.WeakSet[grpc.aio.Call] = weakref.WeakSet()
        self._watch = Watch(tls, self.certificate, self._cancel_calls, lambda: self.busy)

    def add(self, call: grpc.aio.Call) -> None:
        """It is cancelled if the server's certificate is revoked."""
        self._calls.add(call)
        self._watch.start()

    def _cancel_calls(self) -> None:
        for call in list(self._calls):
            call.cancel()

    @property
    def busy(self) -> bool:
        return not all(call.done() for call in self._calls)

    @property
    def current(self) -> bool:
        """A broken connection is not left to gRPC, as the server may return with a renewal."""
        return (
            self.channel.get_state() == grpc.ChannelConnectivity.READY
            and self._tls.pair() is self._own
            and not self._tls.refusal(self.certificate)
            and (self._pinned or not self._tls.folder.revoked)
        )

    async def close(self) -> None:
        self._watch.stop()
        self.exchange.stop()
        await self.channel.close()


class SecureChannel:
    """As much of a `grpc.aio.Channel` as stubs and `Channels` use."""

    def __init__(self, tls: Tls, peer: Peer, options: _Options) -> None:
        host_name(peer.role, peer.name)  # Refuses a name that no certificate can have.
        self.tls, self.peer, self._options = tls, peer, options
        self._connecting: asyncio.Task[_Connection] | None = None
        self._connections: list[_Connection] = []
        self._logged, self._closed = "", False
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
        """Never a failure, as each call connects anew if it must."""
        return grpc.ChannelConnectivity.IDLE

    async def connection(self) -> _Connection:
        if self._closed:
            raise unreachable(self.peer.label, "the channel is closed")
        self.tls.check(self.tls.pair().certificate)
        task = self._connecting
        if task and _succeeded(task) and task.result().current:
            task.result().exchange.run_if_due()
            return task.result()
        if not task or task.done():
            task = self._connecting = asyncio.create_task(self._connect())
            task.add_done_callback(_succeeded)
        return await asyncio.shield(task)

    async def _connect(self) -> _Connection:
        """gRPC may meet another certificate than the greeting did.

        The server may have been renewed just then, so it is tried again. Or a load balancer leads
        to several servers, and any of them will do as long as no certificate is revoked.
        """
        for attempt in range(_ATTEMPTS):
            greeting = await self._greet()
            pinned = attempt == 0 or bool(self.tls.folder.revoked)
            connection = _Connection(self.tls, self.peer, greeting, pinned, self._options)
            self._connections.append(connection)
            await connection.exchange.run()
            if connection.current:
                break
        self.tls.check(connection.certificate)  # The exchange may have brought a newer list.
        return connection

    async def _greet(self) -> Greeting:
        try:
            return await greet(self.tls, self.peer)
        except PermissionDenied as error:
            if str(error) != self._logged:
                log.info("%s is not called: %s", self.peer.label, error)
                self._logged = str(error)
            raise
        finally:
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
    """A gRPC call that starts once there is a connection, and ends if the peer is revoked."""

    def __init__(self, channel: SecureChannel, start: _Start, timeout: float | None) -> None:
        self._channel = channel
        self._server: Certificate | None = None
        self._starting = asyncio.create_task(self._start(start, timeout))
        self._starting.add_done_callback(_succeeded)

    async def _start(self, start: _Start, timeout: float | None) -> Any:
        try:
            async with asyncio.timeout(timeout) as limit:
                connection = await self._channel.connection()
        except TimeoutError:
            raise unreachable(self._channel.peer.label, "it did not answer") from None
        if deadline := limit.when():
            timeout = deadline - asyncio.get_running_loop().time()
        self._server = connection.certificate
        call = start(connection.channel, timeout)
        connection.add(call)
        return call

    def cancel(self) -> None:
        self._starting.cancel()
        if _succeeded(self._starting):
            self._starting.result().cancel()

    async def _do(self, step: Callable[[Any], Awaitable[Any]]) -> Any:
        try:
            return await step(await self._starting)
        except asyncio.CancelledError:
            self.cancel()
            task = asyncio.current_task()
            revoked = self._server and self._channel.tls.revocation(self._server)
            if revoked and task and not task.cancelling():
                raise revoked from None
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
