"""A worker's folder of stored shares and version records. docs/storage.md has the format.

Every method blocks. A file gets its name only once it is whole and synced.
"""

import contextlib
import errno
import hashlib
import json
import logging
import os
import re
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from google.protobuf import json_format
from google.protobuf.message import Message

from csacodes.durable import make_folder, sync
from csacodes.errors import InvalidInput
from csacodes.v1 import worker_pb2 as pb
from csacodes.wire.messages import manifest_from
from csacodes.worker.shares import FileShare, file_bytes, write_at, writing

FORMAT = 1
_MARKER, _RESERVE = "csacodes-store", "csacodes-reserve"
_OWN_FILE = re.compile(r"[0-9a-f]{32}\.(share|record|part)")
_FIRST_LINE = re.compile(rb"csacodes-\w+ (\d{1,40})\n")
_FIELDS = {"record": {"worker", "record"}, "share": {"worker", "symbol_bytes", "upload"}}
_MAX_HEADER_BYTES = 1 << 22
# Given up when the disk is full, so that a release can still be recorded.
_RESERVE_BYTES = 1 << 16

log = logging.getLogger(__name__)


class Contents(NamedTuple):
    shares: list[tuple[pb.UploadRequest.ForStore, FileShare]]
    records: list[pb.VersionRecord]


class _Header(NamedTuple):
    fields: dict[str, Any]
    size: int
    checksum: int


class _Damaged(ValueError):
    """A file fails its checksum, or was never finished. No other file is ever deleted unasked."""


def _header(kind: str, fields: dict[str, Any]) -> tuple[bytes, int]:
    """Three lines, and the checksum that the last of them holds."""
    lines = f"csacodes-{kind} {FORMAT}\n{json.dumps(fields)}\n".encode()
    return lines + b"%08x\n" % zlib.crc32(lines), zlib.crc32(lines)


def _read_header(path: Path, kind: str) -> _Header:
    """The header of a file. Raises ValueError if it is damaged or not understood."""
    with path.open("rb") as file:
        first, body, last = (file.readline(_MAX_HEADER_BYTES) for _ in range(3))
    checksum = zlib.crc32(first + body)
    if (later := _FIRST_LINE.fullmatch(first)) and int(later[1]) > FORMAT:
        raise ValueError(f"it has format {int(later[1])}")  # Its checksum may be of another kind.
    if last != b"%08x\n" % checksum:
        raise _Damaged("its header does not match its checksum")
    if first != f"csacodes-{kind} {FORMAT}\n".encode():
        raise ValueError(f"it is no {kind}")
    return _Header(json.loads(body), len(first + body + last), checksum)


def _fields_of(message: Message) -> dict[str, Any]:
    return json_format.MessageToDict(message, preserving_proto_field_name=True)


def _symbol_bytes(upload: pb.UploadRequest.ForStore) -> list[int]:
    return [lane.field.symbol_bytes for lane in manifest_from(upload.deposit).lanes]


class Folder:
    """The folder in which a worker keeps its stored shares and records.

    Making one locks the folder, and refuses one that this worker must not use.
    """

    def __init__(self, path: Path, worker_id: str) -> None:
        """With no `worker_id`, the worker takes that of the folder."""
        self.path = path.absolute()
        #: The files that were found damaged, half-written or not understood.
        self.damaged = 0
        try:
            self._create()
            self._lock()
            self._marked, self._worker = self._read_owner()
        except OSError as error:
            raise InvalidInput(f"cannot use {self.path} as --store: {error.strerror}") from None
        if worker_id and self._worker not in ("", worker_id):
            raise InvalidInput(
                f"{self.path} holds the shares of worker {self._worker!r}, and this is "
                f"{worker_id!r}; give each worker a --store of its own"
            )

    def _create(self) -> None:
        if sys.platform == "win32":
            raise InvalidInput(
                "--store must lock and sync a folder, which Windows cannot; run this worker in "
                "WSL or a container, or without --store"
            )
        make_folder(self.path, 0o700)

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                # The descriptor stays open, and the lock held, for as long as the process lives.
                fcntl.flock(os.open(self.path, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InvalidInput(
                    f"another worker is using {self.path}; give each worker a --store of its own"
                ) from None

    def _read_owner(self) -> tuple[bool, str]:
        """Whether the marker is sound, and whose folder it is. Any other file can tell that too."""
        files = [(self.path / _MARKER, "store"), *self._files("share", "record")]
        for path, kind in files:
            try:
                with path.open("rb") as file:
                    found = _FIRST_LINE.fullmatch(file.readline(64))
                if found and int(found[1]) > FORMAT:
                    raise InvalidInput(
                        f"{self.path} has format {int(found[1])}, and this version of csacodes "
                        f"reads up to {FORMAT}; upgrade the worker, or give it another --store"
                    )
                return kind == "store", _read_header(path, kind).fields["worker"]
            except InvalidInput:
                raise
            except FileNotFoundError:
                continue
            except ValueError as error:
                if kind == "store":
                    self.report(path, f"{error}, so it is written again")
        return False, ""

    def _files(self, *kinds: str) -> Iterator[tuple[Path, str]]:
        for path in sorted(self.path.iterdir()):
            if (match := _OWN_FILE.fullmatch(path.name)) and match[1] in kinds:
                yield path, match[1]

    def _path(self, key: str, kind: str) -> Path:
        return self.path / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.{kind}"

    def claim(self, default_id: str) -> str:
        """Returns the worker's id: the folder's, or `default_id` if the folder is new."""
        if not self._worker:
            self._worker = default_id
            if not any(self.path.iterdir()):
                with contextlib.suppress(PermissionError):  # A mount point may be another's.
                    self.path.chmod(0o700)
        if not self._marked:
            with writing(self.path):
                self._write_whole(self.path / _MARKER, "store", {})
        with contextlib.suppress(OSError):
            self._keep_reserve()
        return self._worker

    def report(self, path: Path, reason: str) -> None:
        self.damaged += 1
        log.error("the file %s is damaged: %s", path, reason)

    def load(self) -> Contents:
        """Reads every header. A damaged file is deleted, and one that is not understood is left."""
        contents, unread = Contents([], []), set()
        for path, kind in self._files("share", "record", "part"):
            try:
                self._load(path, kind, contents)
            except _Damaged as error:
                self.report(path, f"{error}, so it is deleted")
                self.delete(path)
            except OSError as error:
                self.report(path, f"it cannot be read ({error.strerror})")
                unread.add(path)
            except Exception as error:  # Parsers raise errors of many kinds.
                self._pass_over(path, f"{error!s:.200}")
                unread.add(path)
        shares = []
        for upload, share in contents.shares:
            # Without its record, a share would look abandoned, and be deleted.
            if self._path(upload.deposit.name, "record") in unread:
                self._pass_over(share.path, "its record cannot be read")
            else:
                shares.append((upload, share))
        return Contents(shares, contents.records)

    def _pass_over(self, path: Path, reason: str) -> None:
        self.damaged += 1
        log.error(
            "the file %s is not understood (%r), so it is left in place and not used; if a later "
            "release wrote it, upgrade this worker",
            path,
            reason,
        )

    def _load(self, path: Path, kind: str, contents: Contents) -> None:
        if kind == "part":
            raise _Damaged("it was left half-written")
        fields, size, checksum = _read_header(path, kind)
        if fields["worker"] != self._worker:
            raise OSError(errno.EINVAL, f"it belongs to worker {fields['worker']!r}")
        if unknown := fields.keys() - _FIELDS[kind]:
            raise ValueError(f"it has the unknown field {min(unknown)}")
        if kind == "record":
            record = json_format.ParseDict(fields["record"], pb.VersionRecord())
            if path != self._path(record.name, kind):
                raise ValueError("its name does not fit its contents")
            contents.records.append(record)
            return
        upload = json_format.ParseDict(fields["upload"], pb.UploadRequest.ForStore())
        share = FileShare(path, size, manifest_from(upload.deposit).share_bytes, checksum)
        surplus = path.stat().st_size - size - file_bytes(share.size)
        if (
            path != self._path(upload.deposit.version, kind)
            or fields["symbol_bytes"] != _symbol_bytes(upload)
            or surplus > 0
        ):
            raise ValueError("its name or its length does not fit its header")
        if surplus:
            raise _Damaged("it ends before its checksums do")
        contents.shares.append((upload, share))

    def _start(self, data: bytes) -> Path:
        """A new file that starts with `data`, under a name that marks it as half-written."""
        path = self.path / f"{secrets.token_hex(16)}.part"
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            write_at(descriptor, data, 0)
        except OSError:
            self.delete(path)
            raise
        finally:
            os.close(descriptor)
        return path

    def _publish(self, part: Path, path: Path) -> None:
        try:
            sync(part)
            part.replace(path)
        except OSError:
            self.delete(part)
            raise
        sync(self.path)

    def _write_whole(self, path: Path, kind: str, fields: dict[str, Any]) -> None:
        self._publish(self._start(_header(kind, {"worker": self._worker} | fields)[0]), path)

    def _keep_reserve(self) -> None:
        if not (self.path / _RESERVE).exists():
            self._start(secrets.token_bytes(_RESERVE_BYTES)).replace(self.path / _RESERVE)

    def start_share(self, upload: pb.UploadRequest.ForStore, size: int) -> FileShare:
        """An empty share of `size` bytes, for `publish_share` once it is written."""
        fields = {"worker": self._worker, "symbol_bytes": _symbol_bytes(upload)}
        header, checksum = _header("share", fields | {"upload": _fields_of(upload)})
        with writing(self.path):
            self._keep_reserve()
            if file_bytes(size) > shutil.disk_usage(self.path).free:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return FileShare(self._start(header), len(header), size, checksum)

    def publish_share(self, share: FileShare, version: str) -> None:
        part, share.path = share.path, self._path(version, "share")
        with writing(self.path):
            self._publish(part, share.path)

    def write_record(self, record: pb.VersionRecord) -> None:
        path, fields = self._path(record.name, "record"), {"record": _fields_of(record)}
        with writing(self.path):
            try:
                self._write_whole(path, "record", fields)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                self.delete(self.path / _RESERVE)
                self._write_whole(path, "record", fields)

    def delete_record(self, name: str) -> None:
        self.delete(self._path(name, "record"))

    def delete(self, path: Path) -> None:
        try:
            path.unlink(missing_ok=True)
            sync(self.path)
        except OSError as error:
            log.error("cannot delete %s: %s", path, error.strerror)
