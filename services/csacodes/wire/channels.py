"""One channel for each peer, shared by all calls to it."""

import asyncio
import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import grpc

from csacodes.errors import InvalidInput
from csacodes.wire.greeting import Peer
from csacodes.wire.secure import SecureChannel
from csacodes.wire.status import translated
from csacodes.wire.tls import Tls

_Stub = TypeVar("_Stub")

#: Both ends notice a frozen or cut-off peer within about 12 seconds.
KEEPALIVE = [
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.keepalive_timeout_ms", 9000),
    ("grpc.http2.ping_timeout_ms", 9000),
    ("grpc.http2.max_pings_without_data", 0),
]
_OPTIONS = [
    *KEEPALIVE,
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # A new channel must not inherit the back-off of an old one.
    ("grpc.use_local_subchannel_pool", 1),
    # Despite its name, the time allowed for one attempt to connect.
    ("grpc.min_reconnect_backoff_ms", 8000),
    ("grpc.max_reconnect_backoff_ms", 8000),
]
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


@dataclass
class _Link:
    channel: grpc.aio.Channel
    #: By kind. They share the channel.
    stubs: dict[object, Any] = field(default_factory=dict)
    calls: int = 0
    last_used: float = field(default_factory=time.monotonic)


class Channels:
    """For use on one event loop."""

    def __init__(self, tls: Tls | None) -> None:
        # gRPC reads this at its first use. Its lines would land on the user's terminal.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
        self.tls = tls
        self._links: dict[tuple[str, str, str], _Link] = {}
        self._retired: list[_Link] = []
        self._closing: set[asyncio.Task[None]] = set()

    def _open(self, address: str, role: str, name: str) -> grpc.aio.Channel:
        host, port = split_address(address)
        if not self.tls:
            return grpc.aio.insecure_channel(f"dns:///{address}", _OPTIONS)
        peer = Peer(role, name, host, port, f"the {role} service at {address}")
        return cast(grpc.aio.Channel, SecureChannel(self.tls, peer, _OPTIONS))

    def _sweep(self) -> None:
        stale = time.monotonic() - _IDLE_SECONDS
        for key in [key for key, link in self._links.items() if link.last_used < stale]:
            self._retired.append(self._links.pop(key))
        for link in [link for link in self._retired if not link.calls]:
            self._retired.remove(link)
            task = asyncio.create_task(link.channel.close())
            self._closing.add(task)
            task.add_done_callback(self._closing.discard)

    @contextlib.contextmanager
    def stub(
        self, kind: Callable[[grpc.aio.Channel], _Stub], role: str, address: str, name: str = ""
    ) -> Iterator[_Stub]:
        """A stub whose errors are ours. With TLS, the peer must have that role and any `name`."""
        key = (role, address, name if self.tls else "")
        link = self._links.get(key)
        # A channel that has failed would wait out its back-off though the peer is back.
        if link and link.channel.get_state() == grpc.ChannelConnectivity.TRANSIENT_FAILURE:
            self._retired.append(self._links.pop(key))
            link = None
        if not link:
            self._sweep()
            link = self._links[key] = _Link(self._open(address, role, name))
        if kind not in link.stubs:
            link.stubs[kind] = kind(link.channel)
        link.calls += 1
        try:
            with translated(f"the {role} service at {address}"):
                yield link.stubs[kind]
        finally:
            link.calls -= 1
            link.last_used = time.monotonic()

    async def close(self) -> None:
        links, self._links, self._retired = [*self._links.values(), *self._retired], {}, []
        await asyncio.gather(*self._closing, *(link.channel.close() for link in links))
