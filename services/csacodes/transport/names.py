"""Host names, which the system looks up.

gRPC's own resolver reads only /etc/hosts and asks DNS. It would miss the names that come from
mDNS, from a directory service or from many VPNs.
"""

import asyncio
import ipaddress
import socket
from collections.abc import Sequence
from typing import Any

import grpc

from csacodes.transport.deferred import Connection, DeferredChannel
from csacodes.transport.status import unreachable
from csacodes.transport.transfer import round_trip

_LOOKUP_SECONDS = 30.0


def is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def resolve(host: str) -> list[str]:
    """The IP addresses of `host`, in the system's order of preference."""
    if is_ip_address(host):
        return [str(ipaddress.ip_address(host))]
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


def target(ips: Sequence[str], port: int) -> str:
    """The name of a gRPC channel that uses the first of `ips` that answers."""
    if not any(":" in ip for ip in ips):
        return "ipv4:" + ",".join(f"{ip}:{port}" for ip in ips)
    # A list holds one kind of address, and IPv6 has a form for those of IPv4.
    return "ipv6:" + ",".join(f"[{ip if ':' in ip else f'::ffff:{ip}'}]:{port}" for ip in ips)


class NamedChannel(DeferredChannel[Connection]):
    """A channel in plain text that looks its host up for each new connection."""

    def __init__(
        self, host: str, port: int, label: str, options: Sequence[tuple[str, Any]], heartbeat: bool
    ) -> None:
        super().__init__(label, heartbeat)
        self._host, self._port = host, port
        self._options = [*options, ("grpc.default_authority", f"{host}:{port}")]

    async def _connect(self) -> Connection:
        try:
            async with asyncio.timeout(_LOOKUP_SECONDS):
                ips = await resolve(self._host)
        except (OSError, UnicodeError) as error:
            details = f"DNS resolution failed: {str(error) or 'no reply'}"
            raise unreachable(self.label, details) from None
        finally:
            await self._close_unused()
        connection = Connection(grpc.aio.insecure_channel(target(ips, self._port), self._options))
        self._connections.append(connection)
        await round_trip(connection.channel)()
        return connection
