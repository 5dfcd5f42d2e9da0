"""Fetching a server's certificate, which gRPC does not show to a caller in Python."""

import asyncio
import ssl
from typing import NamedTuple

from csacodes.errors import Error, PermissionDenied
from csacodes.tls.identity import Tls, holder_of, host_name
from csacodes.tls.pem import Certificate, read_certificate
from csacodes.transport.names import resolve
from csacodes.transport.status import unreachable

_CONNECT_SECONDS = 8.0


class Peer(NamedTuple):
    """The service that a caller wants. With no `name`, any holder of the role will do."""

    role: str
    name: str
    host: str
    port: int
    #: As in "the user service at host:port".
    label: str


class Greeting(NamedTuple):
    """The IP address that answered, and the certificate whose key it proved to have."""

    ip: str
    certificate: Certificate


class _Handshake(asyncio.Protocol):
    """A TLS handshake that only fetches the server's certificate.

    It shows no certificate of its own. In TLS 1.3 a server objects only after showing its.
    """

    der = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.der = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)


async def _greet_at(tls: Tls, peer: Peer, ip: str) -> Greeting | Error:
    wanted = host_name(peer.role, peer.name)
    try:
        transport, handshake = await asyncio.get_running_loop().create_connection(
            _Handshake, ip, peer.port, ssl=tls.greeting_context, server_hostname=wanted
        )
        transport.abort()
        certificate = read_certificate(ssl.DER_cert_to_PEM_cert(handshake.der).encode())
    except (OSError, ValueError) as error:
        return unreachable(peer.label, str(error) or type(error).__name__)
    role, name = holder_of(certificate)
    if role != peer.role or peer.name not in ("", name):
        return unreachable(peer.label, f"its certificate is not for {wanted}")
    return tls.refusal(certificate) or Greeting(ip, certificate)


async def greet(tls: Tls, peer: Peer) -> Greeting:
    """The first address of the host at which `peer` has a certificate that is in force."""
    attempts: list[asyncio.Task[Greeting | Error]] = []
    errors: list[Error] = []
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            ips = await resolve(peer.host)
            attempts = [asyncio.create_task(_greet_at(tls, peer, ip)) for ip in ips]
            for attempt in asyncio.as_completed(attempts):
                outcome = await attempt
                if isinstance(outcome, Greeting):
                    return outcome
                errors.append(outcome)
    except (OSError, UnicodeError) as error:
        errors.append(unreachable(peer.label, str(error) or "it did not answer"))
    finally:
        for task in attempts:
            task.cancel()
    refusals = [error for error in errors if isinstance(error, PermissionDenied)]
    raise (refusals or errors)[0]
