"""A holder's folder of certificates, followed as its files change."""

import contextlib
import datetime
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from csacodes.durable import write_whole
from csacodes.errors import InvalidInput
from csacodes.tls import pem

LIST_FILE = "ca.crl"
_FOLLOWED = ("tls.crt", "tls.key", LIST_FILE)
_RENEWAL_SECONDS = 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KeyPair:
    certificate: pem.Certificate
    key: bytes = field(repr=False)


def _read_pair(path: Path) -> KeyPair:
    certificate = pem.read_certificate((path / "tls.crt").read_bytes())
    key = (path / "tls.key").read_bytes()
    pem.check_key(certificate, key)
    return KeyPair(certificate, key)


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


class Folder:
    """The last good contents of ca.crt, tls.crt, tls.key and ca.crl. Any thread may use it.

    Damaged files stop it from opening. Once it is open they are logged and passed over.
    """

    def __init__(self, path: Path, holder: Callable[[pem.Certificate], object]) -> None:
        """`holder` says whose a certificate is; a renewal must not change that."""
        self.path, self._holder = path.absolute(), holder
        try:
            self.authority = (path / "ca.crt").read_bytes()
            try:
                self.pair = _read_pair(path)
            except ValueError:
                time.sleep(_RENEWAL_SECONDS)  # A renewal replaces one file, then the other.
                self.pair = _read_pair(path)
        except (OSError, ValueError) as error:
            raise InvalidInput(
                f"{str(path)!r} must hold a readable ca.crt, tls.crt and tls.key that belong "
                "together; make them with `csacodes certs`"
            ) from error
        #: The list with the highest number so far.
        self.newest = pem.RevocationList()
        #: The entries of every list so far, so that an older list takes nothing back.
        self.revoked: dict[pem.Serial, datetime.datetime] = {}
        self._lock = threading.Lock()
        self._stamps: list[tuple[int, ...]] = []
        self._complaints: set[str] = set()
        try:
            self._take(self._read_list())
        except (OSError, ValueError) as error:
            raise InvalidInput(self._bad_list()) from error

    def refresh(self) -> None:
        """Take up any change. It costs three calls of `stat` if there is none."""
        with self._lock:
            stamps = [_stamp(self.path / name) for name in _FOLLOWED]
            if stamps == self._stamps:
                return
            self._stamps, complaints = stamps, set()
            for follow, complaint in (
                (self._follow_list, f"{self._bad_list()}. The last good list stays in force"),
                (self._follow_pair, f"{self._bad_pair()}. The last good pair stays in use"),
            ):
                try:
                    follow()
                except FileNotFoundError:
                    pass  # A DaskCluster removes a worker's folder once it has started.
                except ValueError:
                    complaints.add(complaint)
                except OSError:
                    complaints.add(complaint)
                    self._stamps = []  # It may pass with no change to the file, so look again.
            for complaint in complaints - self._complaints:
                log.warning("%s", complaint)
            self._complaints = complaints

    def learn(self, offered: bytes) -> None:
        """Take up a peer's list, if the authority signed it."""
        if not offered or offered == self.newest.pem:
            return
        with self._lock, contextlib.suppress(ValueError):
            self._take(pem.read_revocations(offered, self.authority))
            self._stamps = []
        self.refresh()

    def _bad_list(self) -> str:
        return (
            f"{str(self.path / LIST_FILE)!r} is damaged, unreadable or another authority's; copy "
            f"{LIST_FILE} from the authority's folder again"
        )

    def _bad_pair(self) -> str:
        return (
            f"tls.crt and tls.key in {str(self.path)!r} are not a valid pair for this holder and "
            "authority; copy both from the authority's folder again"
        )

    def _read_list(self) -> pem.RevocationList:
        try:
            return pem.read_revocations((self.path / LIST_FILE).read_bytes(), self.authority)
        except FileNotFoundError:
            return pem.RevocationList()

    def _take(self, found: pem.RevocationList) -> None:
        self.revoked = found.revoked | self.revoked
        if found.number > self.newest.number:
            self.newest = found
            log.info("certificates on the revocation list: %d", len(self.revoked))

    def _follow_list(self) -> None:
        """A damaged file is left alone, as it may be a newer list that is still being copied."""
        found = self._read_list()
        self._take(found)
        if found.number < self.newest.number and not (self.path / LIST_FILE).is_symlink():
            # For the next start. A folder may well be read-only.
            with contextlib.suppress(OSError):
                write_whole(self.path / LIST_FILE, self.newest.pem)

    def _follow_pair(self) -> None:
        pair = _read_pair(self.path)
        if pair == self.pair:
            return
        new, now = pair.certificate, datetime.datetime.now(datetime.UTC)
        if (
            self._holder(new) != self._holder(self.pair.certificate)
            or not pem.issued_by(new, self.authority)
            or new.end < now
            or new.serial in self.revoked
        ):
            raise ValueError("it is no renewal")
        if now < new.start:
            self._stamps = []  # Its time will come.
            return
        self.pair = pair
        log.info("the certificate is renewed, until %s", f"{new.end:%Y-%m-%d %H:%M} UTC")
