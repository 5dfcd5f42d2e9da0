"""The channels to other processes, each shared by all calls to its peer."""

import asyncio
import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import grpc

from csacodes.errors import InvalidInput
from csacodes.tls.identity import Tls
from csacodes.transport.greeting import Peer
from csacodes.transport.heartbeat import TRANSPORT_OPTIONS, Heartbeat
from csacodes.transport.names import NamedChannel, is_ip_address
from csacodes.transport.secure import SecureChannel
from csacodes.transport.status import translated

_Stub = TypeVar("_Stub")

_OPTIONS = [
    *TRANSPORT_OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # A new channel must not inherit the back-off of an old one.
    ("grpc.use_local_subchannel_pool", 1),
    # Despite its name, the time allowed for one attempt to connect.
    ("grpc.min_reconnect_backoff_ms", 8000),
    ("grpc.max_reconnect_backoff_ms", 8000),
]
# A channel is closed after this long with no call, which also ends its heartbeat.
_IDLE_SECONDS = 120
_ADDRESS = re.compile(
    r"(?P<host>[\w.-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\]):(?P<port>\d{1,5})", re.ASCII
)


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if not match or int(match["port"]) > 65535:
        raise InvalidInput(f"an address is host:port, as in 127.0.0.1:7700, not {address!r:.300}")
    return match["host"].strip("[]"), int(match["port"])


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class _Route(NamedTuple):
    role: str
    address: str
    name: str
    bulk: bool


@dataclass
class _Link:
    channel: grpc.aio.Channel
    #: None if it needs no heartbeat, or if the channel sees to that itself.
    heartbeat: Heartbeat | None = None
    #: By kind. They share the channel.
    stubs: dict[object, Any] = field(default_factory=dict)
    calls: int = 0
    last_used: float = field(default_factory=time.monotonic)

    async def close(self) -> None:
        if self.heartbeat:
            self.heartbeat.stop()
        await self.channel.close()


class Channels:
    """A party's channels to its peers, for use on one event loop."""

    def __init__(self, tls: Tls | None) -> None:
        # gRPC reads this at its first use. Its lines would land on the user's terminal.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        # It would start threads in a forked child, which crash if the parent had a call open.
        os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
        self.tls = tls
        self._links: dict[_Route, _Link] = {}
        self._retired: list[_Link] = []
        self._closing: set[asyncio.Task[None]] = set()
        self._next_sweep: asyncio.TimerHandle | None = None

    def _open(self, route: _Route) -> _Link:
        host, port = split_address(route.address)
        label = f"the {route.role} service at {route.address}"
        carries_data = route.bulk or route.role != "worker"
        if self.tls:
            peer = Peer(route.role, route.name, host, port, label)
            secure = SecureChannel(self.tls, peer, _OPTIONS, carries_data)
            return _Link(cast(grpc.aio.Channel, secure))
        if not is_ip_address(host):
            named = NamedChannel(host, port, label, _OPTIONS, carries_data)
            return _Link(cast(grpc.aio.Channel, named))
        channel = grpc.aio.insecure_channel(f"dns:///{route.address}", _OPTIONS)
        return _Link(channel, Heartbeat(channel) if carries_data else None)

    def _sweep(self) -> None:
        """Close the channels that are idle or replaced, and look again while any is left."""
        stale = time.monotonic() - _IDLE_SECONDS
        for route, link in list(self._links.items()):
            if link.last_used < stale and not link.calls:
                self._retired.append(self._links.pop(route))
        for link in [link for link in self._retired if not link.calls]:
            self._retired.remove(link)
            task = asyncio.create_task(link.close())
            self._closing.add(task)
            task.add_done_callback(self._closing.discard)
        if self._next_sweep:
            self._next_sweep.cancel()
        if self._links or self._retired:
            self._next_sweep = asyncio.get_running_loop().call_later(_IDLE_SECONDS / 4, self._sweep)

    @contextlib.contextmanager
    def stub(
        self,
        kind: Callable[[grpc.aio.Channel], _Stub],
        role: str,
        address: str,
        name: str = "",
        bulk: bool = False,
    ) -> Iterator[_Stub]:
        """A stub whose errors are ours. With TLS, the peer must have that role and any `name`.

        Shares and large answers are `bulk`. They have a connection of their own to each worker, so
        that the calls by which a worker is judged do not wait behind them on a slow link.
        """
        with (
            self.raw_stub(kind, role, address, name, bulk) as stub,
            translated(f"the {role} service at {address}"),
        ):
            yield stub

    @contextlib.contextmanager
    def raw_stub(
        self,
        kind: Callable[[grpc.aio.Channel], _Stub],
        role: str,
        address: str,
        name: str,
        bulk: bool,
    ) -> Iterator[_Stub]:
        """As `stub`, but gRPC's errors pass through. It is for use inside another stub's block."""
        route = _Route(role, address, name if self.tls else "", bulk)
        link = self._links.get(route)
        # A channel that has failed would wait out its back-off though the peer is back.
        if link and link.channel.get_state() == grpc.ChannelConnectivity.TRANSIENT_FAILURE:
            self._retired.append(self._links.pop(route))
            link = None
        if not link:
            link = self._links[route] = self._open(route)
            self._sweep()
        if link.heartbeat:
            link.heartbeat.start()
        if kind not in link.stubs:
            link.stubs[kind] = kind(link.channel)
        link.calls += 1
        try:
            yield link.stubs[kind]
        finally:
            link.calls -= 1
            link.last_used = time.monotonic()

    async def close(self) -> None:
        if self._next_sweep:
            self._next_sweep.cancel()
        links, self._links, self._retired = [*self._links.values(), *self._retired], {}, []
        await asyncio.gather(*self._closing, *(link.close() for link in links))
