"""A small certificate authority."""

import contextlib
import datetime
import logging
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from csacodes.durable import lock, make_folder, sync_descriptor, write_whole
from csacodes.errors import InvalidInput
from csacodes.tls import pem
from csacodes.tls.folder import LIST_FILE
from csacodes.tls.identity import ROLES, Identity, holder_of, host_name, serial_name

_AUTHORITY_DAYS = 3650
_PEM = serialization.Encoding.PEM
# A copy of every certificate. No holder can have this name, as it has a dot.
_ISSUED = "issued.d"

log = logging.getLogger(__name__)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: str, key: ec.EllipticCurvePublicKey, serial: int, days: float
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    return (
        x509.CertificateBuilder(subject_name=_name(subject), public_key=key, serial_number=serial)
        .not_valid_before(now - datetime.timedelta(hours=1))
        .not_valid_after(now + datetime.timedelta(days))
    )


def _key_bytes(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def write_identity(
    folder: Path,
    authority: bytes,
    certificate: bytes,
    key: ec.EllipticCurvePrivateKey,
    revocations: bytes = b"",
) -> None:
    """Make or renew the folder that `Tls.load` reads."""
    make_folder(folder)
    write_whole(folder / "ca.crt", authority)
    if revocations:
        write_whole(folder / LIST_FILE, revocations)
    write_whole(folder / "tls.key", _key_bytes(key), 0o600)
    write_whole(folder / "tls.crt", certificate)


def _make_authority(folder: Path) -> None:
    make_folder(folder)
    key, serial = new_key(), x509.random_serial_number()
    builder = (
        _builder("csacodes authority", key.public_key(), serial, _AUTHORITY_DAYS)
        .issuer_name(_name("csacodes authority"))
        .add_extension(x509.BasicConstraints(True, 0), critical=True)
    )
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with os.fdopen(os.open(folder / "ca.key", flags, 0o600), "wb") as file:
        file.write(_key_bytes(key))
        file.flush()
        sync_descriptor(file.fileno())
    write_whole(folder / "ca.crt", builder.sign(key, hashes.SHA256()).public_bytes(_PEM))


class Authority:
    """The CA whose ca.crt and ca.key are in `folder`; they are made if there are none."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "ca.key").exists() and not (folder / "ca.crt").exists():
            _make_authority(folder)
        try:
            self.certificate = (folder / "ca.crt").read_bytes()
            self._own = x509.load_pem_x509_certificate(self.certificate)
            key = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
            if not isinstance(key, ec.EllipticCurvePrivateKey):
                raise ValueError("not an elliptic-curve key")
        except (OSError, ValueError, TypeError) as error:
            raise InvalidInput(
                f"{str(folder)!r} must hold the ca.crt and ca.key that `csacodes certs` made"
            ) from error
        self._folder, self._key = folder, key

    def sign(self, role: str, name: str, key: ec.EllipticCurvePublicKey, days: float) -> bytes:
        if role not in ROLES or not name:
            raise InvalidInput(
                f"a certificate needs a name and one of the roles {', '.join(ROLES)}"
            )
        serial = x509.random_serial_number()
        names = [host_name(role, name), host_name(role), serial_name(Identity(role, name), serial)]
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = (
            _builder(name, key, serial, days)
            .issuer_name(self._own.subject)
            .add_extension(x509.BasicConstraints(False, None), critical=True)
            .add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        )
        signed = builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)
        try:
            self._record(pem.read_certificate(signed))
        except OSError as error:  # A DaskCluster may be given a folder that it can only read.
            log.warning("%s cannot be revoked by name, as no copy is kept: %s", name, error)
        return signed

    def issue(self, role: str, name: str, folder: Path, days: float = 365) -> None:
        """Write a new key and certificate. Those that `folder` held before stay valid."""
        revocations = self.revocations().pem
        if earlier := self.read(folder / "tls.crt"):
            self._record(earlier)  # Release 0.1.0 kept no copies.
        key = new_key()
        certificate = self.sign(role, name, key.public_key(), days)
        write_identity(folder, self.certificate, certificate, key, revocations)

    def _record(self, certificate: pem.Certificate) -> None:
        make_folder(self._folder / _ISSUED)
        name = f"{holder_of(certificate).name}.{certificate.serial.number:x}.crt"
        write_whole(self._folder / _ISSUED / name, certificate.pem)

    def read(self, path: Path) -> pem.Certificate | None:
        """The certificate in a file, if this authority signed it."""
        with contextlib.suppress(OSError, ValueError):
            certificate = pem.read_certificate(path.read_bytes())
            if pem.issued_by(certificate, self.certificate):
                return certificate
        return None

    def certificates_of(self, name: str) -> list[pem.Certificate]:
        """The certificates that are known for a name, revoked ones too, the latest last."""
        host_name("client", name or "?")
        paths = [*(self._folder / _ISSUED).glob(f"{name}.*.crt"), self._folder / name / "tls.crt"]
        found = {each.serial: each for each in map(self.read, paths) if each}
        return sorted(
            (each for each in found.values() if holder_of(each).name == name),
            key=lambda each: each.start,
        )

    def in_force(self, name: str) -> list[pem.Certificate]:
        """Those of `certificates_of` that are not revoked. They may have expired."""
        revoked = self.revocations().revoked
        return [each for each in self.certificates_of(name) if each.serial not in revoked]

    def is_revoked(self, name: str) -> bool:
        return bool(self.certificates_of(name)) and not self.in_force(name)

    def revocations(self) -> pem.RevocationList:
        """The newest list. The holders' copies stand in for one that is lost or out of date."""
        lists, path = [pem.RevocationList()], self._folder / LIST_FILE
        try:
            with contextlib.suppress(FileNotFoundError):
                lists.append(pem.read_revocations(path.read_bytes(), self.certificate))
        except (OSError, ValueError):
            raise InvalidInput(
                f"{str(path)!r} is damaged, unreadable or another authority's; replace it with "
                f"the {LIST_FILE} of a holder"
            ) from None
        copies = set()
        for copy in self._folder.glob(f"*/{LIST_FILE}"):
            with contextlib.suppress(OSError):
                copies.add(copy.read_bytes())
        for data in copies:
            with contextlib.suppress(ValueError):
                lists.append(pem.read_revocations(data, self.certificate))
        newest = max(lists, key=lambda each: each.number)
        revoked = {serial: when for each in lists for serial, when in each.revoked.items()}
        return pem.RevocationList(newest.pem, newest.number, revoked)

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        """Two commands at once would each write a list without the other's entry."""
        key = self._folder / "ca.key"
        with key.open("r+b" if os.access(key, os.W_OK) else "rb") as file:
            lock(file)
            yield

    def revoke(self, certificates: Iterable[pem.Certificate]) -> None:
        """Add them to the list, and put that in the folder of each holder beside the authority."""
        with self._alone():
            before, now = self.revocations(), datetime.datetime.now(datetime.UTC)
            revoked = {each.serial: now for each in certificates} | before.revoked
            entries = [
                x509.RevokedCertificateBuilder(serial.number, when).build()
                for serial, when in revoked.items()
            ]
            # By the clock, so that it also rises after the folder is restored from a backup.
            number = max(before.number + 1, time.time_ns() // 10**6)
            signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
            builder = (
                x509.CertificateRevocationListBuilder(revoked_certificates=entries)
                .issuer_name(self._own.subject)
                .last_update(now - datetime.timedelta(hours=1))
                .next_update(now + datetime.timedelta(_AUTHORITY_DAYS))
                .add_extension(x509.CRLNumber(number), critical=False)
                .add_extension(signer, critical=False)
            )
            signed = builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)
            holders = [path.parent for path in self._folder.glob("*/tls.crt") if self.read(path)]
            for folder in (self._folder, *holders):
                write_whole(folder / LIST_FILE, signed)
