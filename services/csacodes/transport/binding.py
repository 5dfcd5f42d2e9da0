"""Opening a server's port on the addresses that were asked for, and on no others."""

import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterator

import grpc

from csacodes.errors import Unavailable
from csacodes.tls.identity import Tls
from csacodes.transport.channels import join_address, split_address
from csacodes.transport.names import is_ip_address

# A port that the system found free for IPv6 may be taken for IPv4.
_FREE_PORT_ATTEMPTS = 5


@contextlib.contextmanager
def _ipv6_taken(port: int) -> Iterator[int]:
    """Hold `port` for IPv6, and give its number. For port 0, the system picks one.

    gRPC takes 0.0.0.0 to mean every IPv6 address too, which a firewall for IPv4 does not cover. It
    binds IPv4 alone only if it cannot have both.
    """
    with contextlib.ExitStack() as stack:
        # If this fails, the host has no IPv6 or the port is taken, so gRPC cannot have it either.
        with contextlib.suppress(OSError):
            holder = socket.create_server(("::", port), family=socket.AF_INET6)
            port = stack.enter_context(holder).getsockname()[1]
        yield port


def _add_port(server: grpc.aio.Server, address: str, tls: Tls | None) -> int:
    if tls:
        return server.add_secure_port(address, tls.server_credentials())
    return server.add_insecure_port(address)


def bind(server: grpc.aio.Server, address: str, tls: Tls | None) -> int:
    """Returns the port. 0.0.0.0 is every IPv4 address, and [::] every address of both kinds."""
    host, port = split_address(address)
    ipv4_only = is_ip_address(host) and ipaddress.ip_address(host) == ipaddress.IPv4Address(0)
    for _ in range(_FREE_PORT_ATTEMPTS if port == 0 else 1):
        with contextlib.suppress(RuntimeError):
            # On Windows, gRPC has no second way to bind, and would fail.
            if not ipv4_only or sys.platform == "win32":
                return _add_port(server, address, tls)
            with _ipv6_taken(port) as held:
                return _add_port(server, join_address(host, held), tls)
    raise Unavailable(
        f"cannot listen on {address}: the port is taken, or the address is not this host's"
    )
