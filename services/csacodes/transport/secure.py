"""A TLS channel that calls only while both certificates are in force, and follows renewals.

gRPC checks no revocation list. So each connection starts with a `greeting` that fetches the
server's certificate, and gRPC then dials a name that only this certificate has. A server therefore
cannot show one certificate to the check and use another for the calls.
"""

import logging
from collections.abc import Sequence
from typing import Any

import grpc

from csacodes.errors import Error, PermissionDenied
from csacodes.tls.identity import Tls, Watch, holder_of, host_name, serial_name
from csacodes.tls.pem import Certificate
from csacodes.transport.deferred import Connection, DeferredChannel
from csacodes.transport.exchange import Exchange
from csacodes.transport.greeting import Greeting, Peer, greet

_Options = Sequence[tuple[str, Any]]

_ATTEMPTS = 3

log = logging.getLogger(__name__)


def _closest_name(certificate: Certificate) -> str:
    """The host name that best singles a certificate out.

    A certificate from release 0.1.0, or from another tool, has no name of its own.
    """
    holder = holder_of(certificate)
    own = serial_name(holder, certificate.serial.number)
    return own if own in certificate.names else host_name(*holder)


class _Connection(Connection):
    """A gRPC channel from one certificate here: to the one that greeted, if it is `pinned`."""

    def __init__(
        self, tls: Tls, peer: Peer, greeting: Greeting, pinned: bool, options: _Options
    ) -> None:
        self._tls, self._own, self._pinned = tls, tls.pair(), pinned
        self.certificate = greeting.certificate
        name = _closest_name(self.certificate) if pinned else host_name(peer.role, peer.name)
        host = f"[{greeting.ip}]" if ":" in greeting.ip else greeting.ip
        channel = grpc.aio.secure_channel(
            f"dns:///{host}:{peer.port}",
            tls.channel_credentials(self._own),
            [*options, ("grpc.ssl_target_name_override", name)],
        )
        super().__init__(channel)
        self.exchange = Exchange(tls, channel)
        self._watch = Watch(tls, self.certificate, self._cancel_calls, lambda: self.busy)

    def add(self, call: grpc.aio.Call) -> None:
        """It is cancelled if the server's certificate is revoked."""
        super().add(call)
        self._watch.start()

    def _cancel_calls(self) -> None:
        for call in list(self._calls):
            call.cancel()

    def cancellation(self) -> Error | None:
        return self._tls.revocation(self.certificate)

    def reused(self) -> None:
        self.exchange.run_if_due()

    @property
    def current(self) -> bool:
        """A broken connection is not left to gRPC, as the server may return with a renewal."""
        return (
            super().current
            and self._tls.pair() is self._own
            and not self._tls.refusal(self.certificate)
            and (self._pinned or not self._tls.folder.revoked)
        )

    async def close(self) -> None:
        self._watch.stop()
        self.exchange.stop()
        await super().close()


class SecureChannel(DeferredChannel[_Connection]):
    def __init__(self, tls: Tls, peer: Peer, options: _Options, heartbeat: bool) -> None:
        host_name(peer.role, peer.name)  # Refuses a name that no certificate can have.
        super().__init__(peer.label, heartbeat)
        self.tls, self.peer, self._options = tls, peer, options
        self._logged = ""

    async def connection(self) -> _Connection:
        self.tls.check(self.tls.pair().certificate)
        return await super().connection()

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
            await self._close_unused()
