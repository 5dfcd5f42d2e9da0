"""Mutual TLS. A certificate names its holder as `role.csacodes` and `name.role.csacodes`, and
itself as `serial.name.role.csacodes`.

A caller dials one of those names whatever the address, so the handshake proves whom it reached.
"""

import asyncio
import datetime
import functools
import re
import ssl
import urllib.parse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.tls.folder import Folder, KeyPair
from csacodes.tls.pem import Certificate, read_certificate

ROLES = ("client", "source", "user", "worker")
NAME = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_IDENTITY = re.compile(rf"(?P<name>{NAME.pattern})\.(?P<role>{'|'.join(ROLES)})\.csacodes")
_WATCH_SECONDS = 0.5
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, for which `ssl` has no name.
_ANY_TIME = 0x200000


class Identity(NamedTuple):
    """A party's role and name. Both are empty without TLS."""

    role: str
    name: str


def host_name(role: str, name: str = "") -> str:
    if name and not NAME.fullmatch(name):
        raise InvalidInput(
            f"a name on a certificate is up to 63 lower-case letters, digits and inner hyphens, "
            f"not {name[:70]!r}"
        )
    return f"{name}.{role}.csacodes" if name else f"{role}.csacodes"


def serial_name(identity: Identity, serial: int) -> str:
    """The name that one certificate alone has."""
    return f"{serial:x}.{host_name(*identity)}"


def _identity(names: Sequence[str]) -> Identity | None:
    found = [match for name in names if (match := _IDENTITY.fullmatch(name))]
    return Identity(found[0]["role"], found[0]["name"]) if len(found) == 1 else None


def holder_of(certificate: Certificate) -> Identity:
    """Empty if the certificate names none."""
    return _identity(certificate.names) or Identity("", "")


def _moment(time: datetime.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M} UTC"


class Tls:
    """A holder's certificate and key, and whom it trusts, as its folder has them now."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.identity = holder_of(folder.pair.certificate)
        # gRPC calls back into these, and keeps no reference to them.
        self._server_credentials: list[grpc.ServerCredentials] = []

    @classmethod
    def load(cls, folder: Path, role: str) -> "Tls":
        """From a folder with ca.crt, tls.crt and tls.key, as `csacodes certs` writes them."""
        tls = cls(Folder(folder, holder_of))
        if tls.identity.role != role:
            raise InvalidInput(f"the certificate in {str(folder)!r} is not that of a {role}")
        return tls

    def pair(self) -> KeyPair:
        self.folder.refresh()
        return self.folder.pair

    def revocation(self, certificate: Certificate) -> PermissionDenied | None:
        """The error for a certificate that is revoked."""
        self.folder.refresh()
        if not (time := self.folder.revoked.get(certificate.serial)):
            return None
        role, name = holder_of(certificate)
        return PermissionDenied(
            f"the certificate of {role} {name!r} was revoked on {_moment(time)}; to admit it "
            f"again, run `csacodes certs FOLDER --{role} {name}` and give it the new files"
        )

    def refusal(self, certificate: Certificate) -> PermissionDenied | None:
        """The error for a certificate that is revoked, expired or not valid yet."""
        if error := self.revocation(certificate):
            return error
        now = datetime.datetime.now(datetime.UTC)
        if certificate.start <= now <= certificate.end:
            return None
        role, name = holder_of(certificate)
        if now < certificate.start:
            return PermissionDenied(
                f"the certificate of {role} {name!r} is not valid until "
                f"{_moment(certificate.start)}; set the clocks right"
            )
        return PermissionDenied(
            f"the certificate of {role} {name!r} expired on {_moment(certificate.end)}; run "
            f"`csacodes certs FOLDER --renew {name}` and give it the new files"
        )

    def check(self, certificate: Certificate) -> None:
        if error := self.refusal(certificate):
            raise error

    def server_credentials(self) -> grpc.ServerCredentials:
        """gRPC asks before each handshake whether the certificate has changed."""
        served = self.pair()

        def configuration() -> grpc.ServerCertificateConfiguration:
            pairs = [(served.key, served.certificate.pem)]
            return grpc.ssl_server_certificate_configuration(pairs, self.folder.authority)

        def renewed() -> grpc.ServerCertificateConfiguration | None:
            nonlocal served
            before, served = served, self.pair()
            return None if served is before else configuration()

        credentials = grpc.dynamic_ssl_server_credentials(
            configuration(),
            renewed,  # type: ignore[arg-type]  # The stubs forget that None means no change.
            require_client_authentication=True,
        )
        self._server_credentials.append(credentials)
        return credentials

    def channel_credentials(self, pair: KeyPair | None = None) -> grpc.ChannelCredentials:
        pair = pair or self.pair()
        return grpc.ssl_channel_credentials(self.folder.authority, pair.key, pair.certificate.pem)

    @functools.cached_property
    def greeting_context(self) -> ssl.SSLContext:
        """The context of a handshake that only fetches a certificate, if the authority signed it.

        It lets an expired one through, so that `check` can say whose it is.
        """
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= _ANY_TIME
        context.load_verify_locations(cadata=self.folder.authority.decode("ascii", "ignore"))
        context.set_alpn_protocols(["h2"])
        return context


class Watch:
    """Calls `revoked` if a peer's certificate is revoked before `stop`, and while `needed`."""

    def __init__(
        self,
        tls: Tls,
        peer: Certificate,
        revoked: Callable[[], None],
        needed: Callable[[], bool] = lambda: True,
    ) -> None:
        self._tls, self._peer, self._revoked, self._needed = tls, peer, revoked, needed
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        if not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._look)

    def _look(self) -> None:
        self._timer = None
        if self._tls.revocation(self._peer):
            self._revoked()
        elif self._needed():
            self.start()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()


def caller(context: "grpc.aio.ServicerContext[Any, Any]") -> Identity:
    properties = context.auth_context()
    if b"ssl" not in properties.get("transport_security_type", ()):
        return Identity("", "")
    names = properties.get("x509_subject_alternative_name", ())
    identity = _identity([name.decode(errors="replace") for name in names])
    if not identity:
        raise PermissionDenied("the certificate names no role; make one with `csacodes certs`")
    return identity


def caller_address(context: "grpc.aio.ServicerContext[Any, Any]") -> str:
    """gRPC gives it as a URI, such as ipv6:%5B::1%5D:7700."""
    return urllib.parse.unquote(context.peer().partition(":")[2])


def client_of(context: "grpc.aio.ServicerContext[Any, Any]") -> str:
    """Whose turn a call counts as: the name on its certificate, or without TLS its connection."""
    return caller(context).name or caller_address(context)


def caller_certificate(context: "grpc.aio.ServicerContext[Any, Any]") -> Certificate:
    """The certificate with which the caller's connection was opened, which may be long ago."""
    [pem] = context.auth_context()["x509_pem_cert"]
    return read_certificate(pem)


def require_role(context: "grpc.aio.ServicerContext[Any, Any]", roles: Sequence[str]) -> None:
    role = caller(context).role
    if role and role not in roles:
        raise PermissionDenied(f"only a {' or '.join(roles)} may make this call, not a {role}")
