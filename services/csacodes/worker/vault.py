"""The stored shares that a worker holds, and its record of the version that each name stands for.

A worker decides nothing about versions. It keeps the latest record that it has been given, and
deletes a share when it is told that a later one is settled. user/storage/versions.py has the rules.
"""

import asyncio
import contextlib
import functools
import logging
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

from csacodes.errors import InvalidInput, LimitExceeded, NotFound, PermissionDenied
from csacodes.jobs import Manifest
from csacodes.jobs.stored import STAGED
from csacodes.transport.tasks import Budget, offload
from csacodes.v1 import worker_pb2 as pb
from csacodes.wire.messages import manifest_from
from csacodes.worker.folder import Folder
from csacodes.worker.shares import DamagedShare, FileShare, MemoryShare, Share, TemporaryShare
from csacodes.worker.stored_share import Arrival, Rank, StoredShare

# Older releases are forgotten. That is safe: a worker with no record vouches for no version.
_REMEMBERED_RELEASES = 10_000
_MAX_RECORD_BYTES = 1 << 19
_TIDY_SECONDS = 0.25

log = logging.getLogger(__name__)


def _rank(record: pb.VersionRecord) -> Rank:
    return record.sequence, record.version


def _verify(share: Share) -> None:
    for _ in share.pieces():
        pass


class Vault:
    """A worker's stored shares and their records.

    Shares are in `folder`, or else in memory, where they count against `memory`.
    """

    def __init__(self, memory: Budget, share_seconds: float, folder: Folder | None = None) -> None:
        self._memory, self._share_seconds, self._folder = memory, share_seconds, folder
        self._stored_shares: dict[str, StoredShare] = {}
        self._by_name: dict[str, list[StoredShare]] = {}
        self._records: dict[str, pb.VersionRecord] = {}
        # By name, the latest record that is known to be settled.
        self._settled: dict[str, Rank] = {}
        # The names whose record is a release, oldest first.
        self._released: dict[str, None] = {}
        # By version, the uploads under way, and those of them that were dropped meanwhile.
        self._arriving: dict[str, Manifest] = {}
        self._unwanted: set[str] = set()
        self._changing = asyncio.Lock()
        self._chores: set[asyncio.Task[None]] = set()
        self._tidying: asyncio.Task[None] | None = None
        #: New with every change.
        self.state = secrets.token_bytes(8)

    def start(self) -> None:
        """Takes up the folder's contents, and checks every share's bytes in the background."""
        if not self._folder:
            return
        contents = self._folder.load()
        for upload, share in contents.shares:
            self.keep(StoredShare(upload, share))
        for record in sorted(contents.records, key=_rank):
            self._note(record)
        log.info("%d stored shares are in %s", len(contents.shares), self._folder.path)
        self._start_chore(self._verify_all())

    def stop(self) -> None:
        for chore in self._chores:
            chore.cancel()

    def _start_chore(self, work: Awaitable[None]) -> asyncio.Task[None]:
        chore = asyncio.ensure_future(work)
        self._chores.add(chore)
        chore.add_done_callback(self._chores.discard)
        return chore

    @property
    def busy(self) -> bool:
        return bool(self._arriving)

    def _bytes_in(self, kind: type[Share]) -> int:
        shares = [stored_share.share for stored_share in list(self._stored_shares.values())]
        return sum(share.size for share in shares if isinstance(share, kind))

    @property
    def bytes(self) -> int:
        """The size of the shares that are in memory."""
        return self._bytes_in(MemoryShare)

    @property
    def disk_bytes(self) -> int:
        return self._bytes_in(FileShare)

    @property
    def damaged(self) -> int:
        return self._folder.damaged if self._folder else 0

    def lasting_bytes(self, but_for: str = "") -> int:
        """The memory that stored data takes once each name is down to its newest share."""
        if self._folder:
            return 0
        return sum(held[-1].share.size for name, held in self._by_name.items() if name != but_for)

    def _current(self, name: str) -> list[StoredShare]:
        return [
            stored_share
            for stored_share in self._by_name.get(name, ())
            if not stored_share.replaced
        ]

    def _check_owner(self, name: str, owner: str) -> None:
        manifests = [
            *(stored_share.manifest for stored_share in self._current(name)),
            *self._arriving.values(),
        ]
        if any(other.name == name and other.owner != owner for other in manifests):
            raise PermissionDenied(f"the name {name!r} is another client's; pick another")

    @contextlib.asynccontextmanager
    async def receiving(
        self, upload: pb.UploadRequest.ForStore, acquire: Callable[[int], Awaitable[None]]
    ) -> AsyncIterator[Arrival]:
        """Takes a new share, which is held once the block ends. `acquire` reserves memory."""
        manifest = manifest_from(upload.deposit)
        if manifest.version in self._stored_shares or manifest.version in self._arriving:
            raise PermissionDenied("a stored share cannot be overwritten; use a new version")
        self._check_owner(manifest.name, manifest.owner)
        self._arriving[manifest.version] = manifest
        try:
            share = await self._allocate(upload, manifest, acquire)
            try:
                arrival = Arrival(manifest, share)
                yield arrival
                arrival.finish()
            except BaseException:
                await asyncio.shield(self._free(share))
                raise
            await asyncio.shield(self._publish(StoredShare(upload, share)))
        finally:
            del self._arriving[manifest.version]
            self._unwanted.discard(manifest.version)

    async def _allocate(
        self,
        upload: pb.UploadRequest.ForStore,
        manifest: Manifest,
        acquire: Callable[[int], Awaitable[None]],
    ) -> Share:
        size, capacity = manifest.share_bytes, self._memory.capacity
        if self._folder:
            return self._folder.start_share(upload, size)
        if size + (others := self.lasting_bytes(but_for=manifest.name)) > capacity:
            raise LimitExceeded(
                f"this needs {size} bytes on a worker that holds {others} of stored data and is "
                f"limited to {capacity}; raise its --memory, or give it a --store"
            )
        # Jobs on the old version must still find room, so the new one waits outside memory.
        if manifest.name in self._by_name and 2 * (size + self.bytes) > capacity:
            return TemporaryShare(size)
        await acquire(size)
        try:
            return MemoryShare(size)
        except MemoryError:
            self._memory.release(size)
            raise

    async def _publish(self, stored_share: StoredShare) -> None:
        share, version = stored_share.share, stored_share.manifest.version
        try:
            if (folder := self._folder) and isinstance(share, FileShare):
                await offload(lambda: folder.publish_share(share, version))
            if version in self._unwanted or version not in self._arriving:
                raise NotFound("the upload was called off")
        except BaseException:
            await self._free(share)
            raise
        self.keep(stored_share)
        self._tidy_soon()

    def keep(self, stored_share: StoredShare) -> None:
        """Takes over the memory that the caller reserved for it."""
        manifest = stored_share.manifest
        self._stored_shares[manifest.version] = stored_share
        self._by_name.setdefault(manifest.name, []).append(stored_share)
        if (record := self._records.get(manifest.name)) and record.version == manifest.version:
            stored_share.rank = _rank(record)
        self.state = secrets.token_bytes(8)

    async def _free(self, share: Share) -> None:
        if isinstance(share, MemoryShare):
            self._memory.release(share.size)
        elif (folder := self._folder) and isinstance(share, FileShare):
            await offload(lambda: folder.delete(share.path))

    def _forget(self, stored_share: StoredShare) -> bool:
        """Returns whether it was still held."""
        name, version = stored_share.manifest.name, stored_share.manifest.version
        if self._stored_shares.get(version) is not stored_share:
            return False
        del self._stored_shares[version]
        self._by_name[name].remove(stored_share)
        if not self._by_name[name]:
            del self._by_name[name]
        self.state = secrets.token_bytes(8)
        return True

    async def _delete(self, stored_shares: list[StoredShare]) -> None:
        for stored_share in [
            stored_share for stored_share in stored_shares if self._forget(stored_share)
        ]:
            await self._free(stored_share.share)

    def lose(self, damage: DamagedShare) -> None:
        """Gives up a share that could not be read, so that it no longer counts as held."""
        for stored_share in [
            each for each in self._stored_shares.values() if each.share is damage.share
        ]:
            self._forget(stored_share)
            log.error("lost the share of %r; store it again", stored_share.manifest.name)
            if self._folder and isinstance(damage.share, FileShare):
                self._folder.report(damage.share.path, damage.reason)
            if damage.for_good:
                self._start_chore(self._free(damage.share))

    async def _verify_all(self) -> None:
        for stored_share in list(self._stored_shares.values()):
            try:
                await offload(functools.partial(_verify, stored_share.share))
            except DamagedShare as damage:
                self.lose(damage)

    def _tidy_soon(self) -> None:
        if not self._tidying or self._tidying.done():
            self._tidying = self._start_chore(self._tidy())

    async def _tidy(self) -> None:
        """Deletes replaced shares once no job wants them, and moves their successors to memory."""
        while untidy := [
            stored_share
            for stored_share in self._stored_shares.values()
            if stored_share.replaced or isinstance(stored_share.share, TemporaryShare)
        ]:
            await self._delete([each for each in untidy if each.replaced and not each.in_use])
            for stored_share in untidy:
                if (
                    self._by_name.get(stored_share.manifest.name) == [stored_share]
                    and not stored_share.replaced
                ):
                    await self._move_to_memory(stored_share)
            await asyncio.sleep(_TIDY_SECONDS)

    async def _move_to_memory(self, stored_share: StoredShare) -> None:
        share, memory = stored_share.share, self._memory
        if memory.waiting or memory.held + share.size > memory.capacity:
            return
        await memory.acquire(share.size)
        try:
            stored_share.share = await offload(lambda: MemoryShare.copy_of(share))
        except DamagedShare as damage:
            self.lose(damage)
        finally:
            if (
                stored_share.share is share
                or stored_share.manifest.version not in self._stored_shares
            ):
                memory.release(share.size)

    def borrow(self, version: str, task: pb.Task) -> StoredShare:
        """The share for a task, which `give_back` must follow."""
        stored_share = self._stored_shares.get(version)
        if not stored_share or not stored_share.manifest.readable_by(task.client):
            raise NotFound("this worker does not hold the stored data; store it again")
        if not stored_share.serves(task.job_id):
            raise NotFound("the stored data has been replaced; run the job again")
        stored_share.tasks.add((task.job_id, task.round))
        return stored_share

    def give_back(self, task: pb.Task) -> None:
        for operand in task.operands:
            stored_share = self._stored_shares.get(operand.stored.version)
            if stored_share and (task.job_id, task.round) in stored_share.tasks:
                stored_share.tasks.remove((task.job_id, task.round))
                stored_share.lease(task.job_id)

    def readable(self, client: str, name: str) -> Iterator[StoredShare]:
        candidates = self._by_name.get(name, ()) if name else self._stored_shares.values()
        for stored_share in candidates:
            if not stored_share.replaced and stored_share.manifest.readable_by(client):
                yield stored_share

    def names(self, after: str) -> list[str]:
        known = self._by_name.keys() | (self._records.keys() - self._released.keys())
        return [name for name in known if name > after]

    def has_record(self, name: str) -> bool:
        return name in self._records

    def _abandoned(self, stored_share: StoredShare) -> bool:
        record = self._records.get(stored_share.manifest.name)
        if record and record.version == stored_share.manifest.version:
            return False
        return time.monotonic() - stored_share.waiting_since > self._share_seconds

    def describe(self, name: str, asked: pb.ReadVersionsRequest) -> pb.ReadVersionsResponse | None:
        state = pb.ReadVersionsResponse(name=name, record=self._records.get(name))
        for stored_share in self._current(name):
            if asked.for_job:
                stored_share.lease()
            if stored_share.manifest.version == asked.committing:
                stored_share.waiting_since = time.monotonic()
            if self._abandoned(stored_share):
                state.abandoned.append(stored_share.manifest.version)
            state.holdings.append(stored_share.message(with_axis_labels=asked.for_job))
        return state if state.holdings or name in self._records else None

    def _note(self, record: pb.VersionRecord) -> None:
        self._records[record.name] = record
        self._released.pop(record.name, None)
        if not record.version:
            self._released[record.name] = None
        self._rank_share(record)
        self.state = secrets.token_bytes(8)

    def _rank_share(self, record: pb.VersionRecord) -> None:
        for stored_share in self._current(record.name):
            if stored_share.manifest.version == record.version:
                stored_share.rank = max(_rank(record), stored_share.rank or _rank(record))

    async def _save(self, record: pb.VersionRecord) -> None:
        if folder := self._folder:
            await offload(lambda: folder.write_record(record))
        self._note(record)
        if len(self._released) > _REMEMBERED_RELEASES:
            await self._erase(next(iter(self._released)))

    async def _erase(self, name: str) -> None:
        if self._records.pop(name, None):
            self._released.pop(name, None)
            self._settled.pop(name, None)
            if folder := self._folder:
                await offload(lambda: folder.delete_record(name))

    async def write(self, record: pb.VersionRecord, settled: bool) -> None:
        """Keeps `record` unless it has a later one. If `settled`, earlier shares are deleted."""
        name = record.name
        if not name or not record.sequence or record.ByteSize() > _MAX_RECORD_BYTES:
            raise InvalidInput("a record needs a name and a sequence, and at most 512 KiB")
        async with self._changing:
            if not settled:
                self._check_owner(name, record.owner)
            known = self._records.get(name)
            if not known or _rank(known) < _rank(record):
                await self._save(record)
            self._rank_share(record)
            for stored_share in self._current(name):
                version = stored_share.manifest.version
                # One that was never staged has served jobs with no record, so a release ends it.
                unrecorded = not (known or record.version or version.startswith(STAGED))
                if not stored_share.rank and (
                    unrecorded or (settled and version in record.replaces)
                ):
                    stored_share.rank = (0, version)
            if settled:
                self._settled[name] = max(_rank(record), self._settled.get(name, (0, "")))
            await self._delete_earlier(name)

    async def _delete_earlier(self, name: str) -> None:
        if name not in self._settled:
            return
        held, released = self._by_name.get(name, []), not self._settled[name][1]
        for stored_share in held:
            if stored_share.rank and stored_share.rank < self._settled[name]:
                stored_share.replaced = True
        await self._delete([h for h in held if h.replaced and (released or not h.in_use)])
        self._tidy_soon()

    def _drops(self, request: pb.DropDepositRequest, stored_share: StoredShare) -> bool:
        """Whether the request means this share."""
        version = stored_share.manifest.version
        if version == request.keep_version or request.only_version not in ("", version):
            return False
        if request.if_abandoned and not self._abandoned(stored_share):
            return False
        return stored_share.manifest.readable_by(request.client)

    async def drop(self, request: pb.DropDepositRequest) -> int:
        """Deletes shares at once, whatever the record says. Returns how many."""
        client, name, only = request.client, request.name, request.only_version
        async with self._changing:
            doomed = [each for each in self._by_name.get(name, ()) if self._drops(request, each)]
            if any(stored_share.manifest.owner != client for stored_share in doomed):
                raise PermissionDenied(f"only its owner may release {name!r}")
            if only in self._arriving and self._arriving[only].owner == client:
                self._unwanted.add(only)
            await self._unrecord(request)
            await self._delete(doomed)
        return len(doomed)

    async def _unrecord(self, request: pb.DropDepositRequest) -> None:
        """A user service that keeps no records has changed the name, so its record is untrue."""
        client, name, kept = request.client, request.name, request.keep_version
        record = self._records.get(name)
        if request.if_abandoned or (record and record.version and record.owner != client):
            return
        if any(
            h.manifest.version == kept and h.manifest.owner == client for h in self._current(name)
        ):
            self._settled.pop(name, None)
            await self._save(pb.VersionRecord(name=name, version=kept, owner=client))
        elif record and (kept or (record.version and request.only_version in ("", record.version))):
            await self._erase(name)
