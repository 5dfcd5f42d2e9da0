"""Certificates, keys and revocation lists as plain values. Bad bytes raise ValueError.

`cryptography` is imported late, so that a process without TLS does not pay for it.
"""

import contextlib
import datetime
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple


class Serial(NamedTuple):
    """What a revocation list knows a certificate by."""

    issuer: bytes
    number: int


@dataclass(frozen=True)
class Certificate:
    pem: bytes = field(repr=False)
    serial: Serial
    #: Its DNS names.
    names: tuple[str, ...]
    start: datetime.datetime
    end: datetime.datetime


@dataclass(frozen=True)
class RevocationList:
    """An X.509 CRL. The default is that of an authority that has revoked nothing."""

    pem: bytes = field(default=b"", repr=False)
    #: A later list has a higher number.
    number: int = -1
    #: When each certificate was revoked.
    revoked: dict[Serial, datetime.datetime] = field(default_factory=dict)


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    from cryptography import exceptions, x509

    try:
        yield
    except (
        TypeError,
        exceptions.UnsupportedAlgorithm,
        x509.DuplicateExtension,
        x509.ExtensionNotFound,
        x509.InvalidVersion,
        x509.UnsupportedGeneralNameType,
    ) as error:
        raise ValueError(str(error)) from error


@functools.lru_cache(maxsize=1024)
def read_certificate(pem: bytes) -> Certificate:
    from cryptography import x509

    with _parsing():
        parsed = x509.load_pem_x509_certificate(pem)
        names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return Certificate(
            pem,
            Serial(parsed.issuer.public_bytes(), parsed.serial_number),
            tuple(names.get_values_for_type(x509.DNSName)),
            parsed.not_valid_before_utc,
            parsed.not_valid_after_utc,
        )


def check_key(certificate: Certificate, key: bytes) -> None:
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    with _parsing():
        certified = x509.load_pem_x509_certificate(certificate.pem).public_key()
        if load_pem_private_key(key, None).public_key() != certified:
            raise ValueError("the key is not the certificate's")


def issued_by(certificate: Certificate, authority: bytes) -> bool:
    """Whether a certificate in `authority` signed it, or the last of those that come with it."""
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature

    with _parsing():
        last = x509.load_pem_x509_certificates(certificate.pem)[-1]
        for issuer in x509.load_pem_x509_certificates(authority):
            with contextlib.suppress(ValueError, InvalidSignature):
                last.verify_directly_issued_by(issuer)
                return True
    return False


def read_revocations(pem: bytes, authority: bytes) -> RevocationList:
    """A list that a certificate in `authority` has signed."""
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    with _parsing():
        parsed = x509.load_pem_x509_crl(pem)
        if not any(
            parsed.issuer == issuer.subject and parsed.is_signature_valid(issuer.public_key())  # type: ignore[arg-type]
            for issuer in x509.load_pem_x509_certificates(authority)
        ):
            raise ValueError("this authority did not sign it")
        issuer_name = parsed.issuer.public_bytes()
        return RevocationList(
            # Written anew, as the signature does not cover text around the list.
            parsed.public_bytes(Encoding.PEM),
            parsed.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number,
            {Serial(issuer_name, each.serial_number): each.revocation_date_utc for each in parsed},
        )
