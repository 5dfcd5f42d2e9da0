"""Mutual TLS. A certificate names its holder twice: `role.csacodes` and `name.role.csacodes`.

A caller dials one of those names whatever the address, so the handshake proves whom it reached.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import grpc

from csacodes.errors import InvalidInput, PermissionDenied

ROLES = ("client", "source", "user", "worker")
NAME = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_IDENTITY = re.compile(rf"(?P<name>{NAME.pattern})\.(?P<role>{'|'.join(ROLES)})\.csacodes")


class Identity(NamedTuple):
    """Both are empty without TLS."""

    role: str
    name: str


def host_name(role: str, name: str = "") -> str:
    if name and not NAME.fullmatch(name):
        raise InvalidInput(
            f"a name on a certificate is up to 63 lower-case letters, digits and inner hyphens, "
            f"not {name[:70]!r}"
        )
    return f"{name}.{role}.csacodes" if name else f"{role}.csacodes"


def _identity(names: Sequence[str]) -> Identity | None:
    found = [match for name in names if (match := _IDENTITY.fullmatch(name))]
    return Identity(found[0]["role"], found[0]["name"]) if len(found) == 1 else None


@dataclass(frozen=True)
class Tls:
    identity: Identity
    authority: bytes
    certificate: bytes
    key: bytes = field(repr=False)

    @classmethod
    def load(cls, folder: Path, role: str) -> "Tls":
        """From a folder with ca.crt, tls.crt and tls.key, as `csacodes certs` writes them."""
        from cryptography import x509

        try:
            files = [(folder / name).read_bytes() for name in ("ca.crt", "tls.crt", "tls.key")]
            extensions = x509.load_pem_x509_certificate(files[1]).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        except (OSError, ValueError, x509.ExtensionNotFound) as error:
            raise InvalidInput(
                f"{str(folder)!r} must hold a readable ca.crt, tls.crt and tls.key; make them "
                "with `csacodes certs`"
            ) from error
        identity = _identity(names.get_values_for_type(x509.DNSName))
        if not identity or identity.role != role:
            raise InvalidInput(f"the certificate in {str(folder)!r} is not that of a {role}")
        return cls(identity, *files)

    def server_credentials(self) -> grpc.ServerCredentials:
        pair = (self.key, self.certificate)
        return grpc.ssl_server_credentials([pair], self.authority, require_client_auth=True)

    def channel_credentials(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.authority, self.key, self.certificate)


def caller(context: "grpc.aio.ServicerContext[Any, Any]") -> Identity:
    properties = context.auth_context()
    if b"ssl" not in properties.get("transport_security_type", ()):
        return Identity("", "")
    names = properties.get("x509_subject_alternative_name", ())
    identity = _identity([name.decode(errors="replace") for name in names])
    if not identity:
        raise PermissionDenied("the certificate names no role; make one with `csacodes certs`")
    return identity


def require_role(context: "grpc.aio.ServicerContext[Any, Any]", roles: Sequence[str]) -> None:
    role = caller(context).role
    if role and role not in roles:
        raise PermissionDenied(f"only a {' or '.join(roles)} may make this call, not a {role}")
