"""A small certificate authority."""

import datetime
import os
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from csacodes.errors import InvalidInput
from csacodes.wire.tls import ROLES, host_name

_AUTHORITY_DAYS = 3650
_PEM = serialization.Encoding.PEM


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(subject: str, key: ec.EllipticCurvePublicKey, days: int) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return (
        x509.CertificateBuilder(
            subject_name=_name(subject),
            public_key=key,
            serial_number=x509.random_serial_number(),
        )
        .not_valid_before(now - datetime.timedelta(hours=1))
        .not_valid_after(now + datetime.timedelta(days))
    )


def _write_key(path: Path, key: ec.EllipticCurvePrivateKey) -> None:
    data = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)


def write_identity(
    folder: Path, authority: bytes, certificate: bytes, key: ec.EllipticCurvePrivateKey
) -> None:
    """The folder that `Tls.load` reads. An existing key is never overwritten."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_key(folder / "tls.key", key)
    (folder / "tls.crt").write_bytes(certificate)
    (folder / "ca.crt").write_bytes(authority)


class Authority:
    """The CA whose ca.crt and ca.key are in `folder`; they are made if there are none."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "ca.key").exists() and not (folder / "ca.crt").exists():
            folder.mkdir(parents=True, exist_ok=True)
            made = new_key()
            builder = _builder("csacodes authority", made.public_key(), _AUTHORITY_DAYS)
            builder = builder.issuer_name(_name("csacodes authority"))
            builder = builder.add_extension(x509.BasicConstraints(True, 0), critical=True)
            _write_key(folder / "ca.key", made)
            (folder / "ca.crt").write_bytes(builder.sign(made, hashes.SHA256()).public_bytes(_PEM))
        try:
            self.certificate = (folder / "ca.crt").read_bytes()
            self._subject = x509.load_pem_x509_certificate(self.certificate).subject
            key = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
            if not isinstance(key, ec.EllipticCurvePrivateKey):
                raise ValueError("not an elliptic-curve key")
        except (OSError, ValueError, TypeError) as error:
            raise InvalidInput(
                f"{str(folder)!r} must hold the ca.crt and ca.key that `csacodes certs` made"
            ) from error
        self._key = key

    def sign(self, role: str, name: str, key: ec.EllipticCurvePublicKey, days: int) -> bytes:
        if role not in ROLES or not name:
            raise InvalidInput(
                f"a certificate needs a name and one of the roles {', '.join(ROLES)}"
            )
        names = [x509.DNSName(host_name(role, name)), x509.DNSName(host_name(role))]
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = (
            _builder(name, key, days)
            .issuer_name(self._subject)
            .add_extension(x509.BasicConstraints(False, None), critical=True)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        )
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)

    def issue(self, role: str, name: str, folder: Path, days: int = 365) -> None:
        key = new_key()
        write_identity(folder, self.certificate, self.sign(role, name, key.public_key(), days), key)
