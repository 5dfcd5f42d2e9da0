"""The versions of stored data: reading, committing and releasing them. quorums.py has the proof.

The service keeps nothing, so any number of them may share the workers. A change has three steps:

1. Look. If no write quorum answers, fail; nothing has changed.
2. Give the workers a record that is later than any seen, and wait for a write quorum.
3. Tell them that it is settled. Only now do they delete the earlier shares.

A change that breaks off after step 1 is either never seen or finished by the next read.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING

from csacodes.errors import Error, InvalidInput, NotEnoughWorkers, PermissionDenied
from csacodes.user.collect import Fleet
from csacodes.user.registry import Worker
from csacodes.user.storage.canvass import Replies, ask, keeps_records, names_of, states_of
from csacodes.user.storage.quorums import View, digest, rank, read_quorum, write_quorum
from csacodes.v1 import common_pb2
from csacodes.v1 import worker_pb2 as pb
from csacodes.wire.messages import manifest_from

if TYPE_CHECKING:
    from csacodes.v1.worker_pb2_grpc import WorkerServiceAsyncStub

# One worker's word for a sequence is taken if it is at most this far ahead.
_SKEW_MICROSECONDS = 3600 * 10**6
_REMEMBERED_VERSIONS = 8
# A read that meets a change halfway looks again, after each of these pauses.
_PAUSES_SECONDS = (0.02, 0.1, 0.4)


def _holders_needed(manifest: common_pb2.Deposit) -> float:
    try:
        return manifest_from(manifest).holders_needed
    except InvalidInput:
        return math.inf


def next_sequence(view: View) -> int:
    """The clock keeps the order even if all who knew the last record have lost their memory."""
    least = max(time.time_ns() // 1000, view.record.sequence + 1 if view.record else 0)
    claimed = [record.sequence + 1 for record in view.records.values()]
    credible = [sequence for sequence in claimed if sequence < least + _SKEW_MICROSECONDS]
    return min(max([least, *credible]), 2**64 - 1)


def _lacking(view: View, ids: Collection[str], force: bool) -> str:
    """Why the workers `ids` are too few to change the name, or nothing if they are enough."""
    present, needed = sum(id in view.keepers for id in ids), write_quorum(len(view.keepers))
    if present < needed:
        return (
            f"that needs {needed} of the {len(view.keepers)} workers, and {present} took part; "
            "bring the others back, or take them off the user service's list"
        )
    if force or not view.record or not view.record.version:
        return ""
    # Otherwise the members that are left out could later vouch for the old record by themselves.
    members = view.record.members
    listed = sum(id in view.keepers for id in members)
    present, needed = sum(id in members for id in ids), len(members) // 2 + 1
    if present < (needed := max(needed, write_quorum(listed))):
        return (
            f"that needs {needed} of the {len(members)} workers that it was stored with, and "
            f"{present} took part; bring the others back, or if they are gone for good, release "
            "it with force=True (--force)"
        )
    return ""


def _unproved(view: View, liars: int) -> NotEnoughWorkers:
    """The error for a view whose margin is negative."""
    members = view.record.members if view.record else ()
    cure = "bring more workers back"
    if forgetful := sum(id in members and id not in view.records for id in view.states):
        cure = f"{forgetful} running workers lack the stored data: store it again to refresh it"
    return NotEnoughWorkers(
        f"the latest version of {view.name[:130]!r} cannot be told without {-view.margin(liars)} "
        f"more of the workers that know it; {cure}"
    )


def _first_error(errors: Mapping[str, Error]) -> str:
    return next((f". For {id}: {error}" for id, error in errors.items()), "")


class Versions:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    async def workers(self) -> list[Worker]:
        await self._fleet.registry.started()
        return self._fleet.registry.workers()

    async def names(self, after: str, client: str) -> tuple[list[str], Error | None]:
        """The names past `after` that may stand for data, sorted; and why some may be missing."""
        workers = await self.workers()
        needed = read_quorum(len(workers))
        replies = await ask(
            self._fleet,
            workers,
            lambda worker, stub: names_of(worker, stub, after, client),
            lambda ids: len(ids) >= needed,
        )
        names = sorted({name for own in replies.values.values() for name in own})
        if len(replies.values) >= needed:
            return names, None
        return names, NotEnoughWorkers(
            f"a listing of stored data needs {needed} of the {len(workers)} workers, and "
            f"{len(replies.values)} answered; bring more back{_first_error(replies.errors)}"
        )

    async def refresh(self) -> None:
        await self._fleet.registry.refresh()

    async def look(
        self, asked: pb.ReadVersionsRequest, client: str, enough: Callable[[View], bool]
    ) -> list[View]:
        """A view of each name. Slow workers are waited for until all views are good `enough`."""
        workers = await self.workers()
        keepers = {worker.id for worker in workers if keeps_records(worker)}
        ordered = 2 * len(keepers) > len(workers) or not workers
        heard: dict[str, dict[str, pb.ReadVersionsResponse]] = {}

        async def call(worker: Worker, stub: "WorkerServiceAsyncStub") -> None:
            heard[worker.id] = await states_of(worker, stub, asked, client)

        def view(name: str) -> View:
            nothing = pb.ReadVersionsResponse()
            states = {id: own.get(name, nothing) for id, own in heard.items()}
            return View(name, states, keepers, ordered)

        def sufficed(ids: Collection[str]) -> bool:
            return 2 * len(ids) >= len(workers) and all(enough(view(n)) for n in asked.names)

        await ask(self._fleet, workers, call, sufficed)
        return [view(name) for name in asked.names]

    async def _look_twice(
        self, asked: pb.ReadVersionsRequest, client: str, enough: Callable[[View], bool]
    ) -> View:
        """Look one name up, and again if that was not enough.

        A worker that was down at the registry's last look may be back.
        """
        [view] = await self.look(asked, client, enough)
        if not enough(view) and not all(worker.up for worker in await self.workers()):
            await self.refresh()
            [view] = await self.look(asked, client, enough)
        return view

    async def read(self, name: str, client: str, liars: int = 0) -> View:
        """A view whose version is no earlier than that of any change or read that has returned."""

        def enough(view: View) -> bool:
            return view.margin(liars) >= 0

        def ample(view: View) -> bool:
            if not view.manifest:
                return enough(view) and view.owner is None
            return enough(view) and len(view.holders) >= _holders_needed(view.manifest)

        asked = pb.ReadVersionsRequest(names=[name], for_job=True)
        view = await self._look_twice(asked, client, ample)
        for pause in _PAUSES_SECONDS:
            if ample(view) or len({rank(state.record) for state in view.states.values()}) < 2:
                break
            await asyncio.sleep(pause)
            [view] = await self.look(asked, client, enough)
        if not enough(view):
            raise _unproved(view, liars)
        if not await self.mend(view):
            raise NotEnoughWorkers(
                f"a change of {name[:130]!r} broke off, and too few workers answer to finish it; "
                "bring more of them back"
            )
        return view

    async def _write(
        self,
        record: pb.VersionRecord,
        ids: Collection[str],
        settled: bool,
        enough: Callable[[Collection[str]], bool] = lambda ids: True,
    ) -> Replies[None]:
        async def call(worker: Worker, stub: "WorkerServiceAsyncStub") -> None:
            request = pb.WriteVersionRequest(worker_id=worker.id, record=record, settled=settled)
            reply = await stub.WriteVersion(request)
            worker.info.stored_bytes = reply.stored_bytes

        workers = [each for each in await self.workers() if each.id in ids and keeps_records(each)]
        return await ask(self._fleet, workers, call, enough)

    async def _drop(self, request: pb.DropDepositRequest, ids: Collection[str]) -> None:
        """Delete shares on those workers alone, with no quorum."""
        workers = [worker for worker in await self.workers() if worker.id in ids]
        replies = await ask(
            self._fleet,
            workers,
            lambda worker, stub: stub.DropDeposit(request),
            lambda replied: 2 * len(replied) >= len(workers),
        )
        refusals = [each for each in replies.errors.values() if isinstance(each, PermissionDenied)]
        if len(refusals) > sum(reply.dropped > 0 for reply in replies.values.values()):
            raise refusals[0]

    async def mend(self, view: View) -> bool:
        """Gives a proved record to the workers that are behind, and has them delete old shares.

        Returns whether enough of them have it that no later read can find an earlier one.
        """
        if not (record := view.record):
            return True
        members, behind = set(record.members), view.behind()
        having = {id for id, own in view.records.items() if rank(own) >= rank(record)} & members
        settling, lasting = write_quorum(len(members)), read_quorum(len(members))
        if not behind:
            return len(having) >= lasting
        if len(having) < settling:
            written = await self._write(
                record, behind, False, lambda ids: len(having | members & set(ids)) >= lasting
            )
            having |= written.values.keys() & members
        if len(having) >= settling:
            await self._write(record, behind | having, settled=True)
            if unordered := behind - set(view.keepers):
                for version in record.replaces:
                    request = pb.DropDepositRequest(
                        client=record.owner, name=view.name, only_version=version
                    )
                    with contextlib.suppress(PermissionDenied):
                        await self._drop(request, unordered)
        return len(having) >= lasting

    async def clear_abandoned(self, view: View) -> None:
        for id, manifest in view.abandoned():
            request = pb.DropDepositRequest(
                client=manifest.owner,
                name=view.name,
                only_version=manifest.version,
                if_abandoned=True,
            )
            with contextlib.suppress(PermissionDenied):
                await self._drop(request, [id])

    async def _change(self, view: View, record: pb.VersionRecord, force: bool) -> None:
        """Steps 2 and 3, for a record that has its name, owner and version."""
        record.sequence = next_sequence(view)
        record.members.extend(sorted(view.keepers))
        earlier = [view.record.version, *view.record.replaces] if view.record else []
        earlier = [version for version in earlier if version not in ("", record.version)]
        record.replaces.extend(earlier[:_REMEMBERED_VERSIONS])
        written = await self._write(
            record, view.keepers, False, lambda ids: not _lacking(view, ids, force)
        )
        if reason := _lacking(view, written.values, force):
            raise NotEnoughWorkers(
                f"the change of {view.name!r} broke off, so the name stands for the old state or "
                f"the new one; try again: {reason}{_first_error(written.errors)}"
            )
        await self._write(record, view.keepers, True, lambda ids: not _lacking(view, ids, force))

    async def commit(self, name: str, version: str, client: str) -> View:
        """From now on the name stands for `version`, whose shares have been uploaded.

        Returns a view from after the change.
        """

        def refusal(view: View) -> Error | None:
            if view.owner not in (None, client):
                return PermissionDenied(f"the name {name!r} is another client's; pick another")
            if not view.ordered:
                return None
            failure = f"{name[:130]!r} was not stored, and is as it was"
            if reason := _lacking(view, view.states, force=False):
                return NotEnoughWorkers(f"{failure}: {reason}")
            holders = list(view.holders_of(version).values())
            if not holders or len(holders) < _holders_needed(holders[0].deposit):
                return NotEnoughWorkers(f"{failure}: too few workers kept a share; try again")
            if holders[0].deposit.owner != client:
                return PermissionDenied(f"{failure}: that version is another client's")
            return None

        asked = pb.ReadVersionsRequest(names=[name], committing=version)
        view = await self._look_twice(asked, client, lambda view: not refusal(view))
        if error := refusal(view):
            await self._discard(view, version, client)
            raise error
        if view.ordered:
            stored_share, *_ = view.holders_of(version).values()
            record = pb.VersionRecord(
                name=name,
                version=version,
                owner=client,
                deposit_digest=digest(stored_share.deposit),
            )
            await self._change(view, record, force=False)
        await self._tell_the_rest(view, pb.DropDepositRequest(client=client, keep_version=version))
        [view] = await self.look(asked, client, lambda view: view.margin() >= 0)
        return view

    async def release(self, name: str, client: str, force: bool, only_version: str = "") -> None:
        """Free the data under a name. With `only_version`, any other version is left in place."""
        asked = pb.ReadVersionsRequest(names=[name])
        if only_version:
            [view] = await self.look(asked, client, lambda view: True)
            if not view.record or view.record.version != only_version:
                await self._discard(view, only_version, client)
                return
        view = await self._look_twice(
            asked, client, lambda view: not view.ordered or not _lacking(view, view.states, force)
        )
        if view.owner not in (None, client):
            if view.manifest and manifest_from(view.manifest).readable_by(client):
                raise PermissionDenied(f"only its owner may release {name!r}")
            return
        if view.ordered:
            if reason := _lacking(view, view.states, force):
                raise NotEnoughWorkers(f"{name!r} was not released, and is as it was: {reason}")
            await self._change(view, pb.VersionRecord(name=name, owner=client), force)
        await self._tell_the_rest(view, pb.DropDepositRequest(client=client))

    async def _discard(self, view: View, version: str, client: str) -> None:
        """Deletes the shares of a store that failed."""
        if not view.record or view.record.version != version:
            request = pb.DropDepositRequest(client=client, name=view.name, only_version=version)
            await self._drop(request, view.states)

    async def _tell_the_rest(self, view: View, request: pb.DropDepositRequest) -> None:
        """Workers that took no record learn of a change as in release 0.1.0."""
        request.name = view.name
        ids = [w.id for w in await self.workers() if not (view.ordered and w.id in view.keepers)]
        await self._drop(request, ids)
