"""The ways in for an input: from this process, or through a source service."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from csacodes.client.inputs.given import Prepared, Remote
from csacodes.client.session import split_peer
from csacodes.errors import Error, InvalidInput
from csacodes.field import Array
from csacodes.jobs import Manifest, Member
from csacodes.jobs.work import Work
from csacodes.numbers import Labels, Profile, Scaling
from csacodes.ops import Shape
from csacodes.rows.work import RowWork
from csacodes.sharing import Totals
from csacodes.transport.channels import Channels
from csacodes.transport.status import from_failure, printable
from csacodes.transport.streams import Call
from csacodes.transport.tasks import task_group
from csacodes.v1 import source_pb2 as pb
from csacodes.v1.source_pb2_grpc import SourceServiceStub
from csacodes.wire import messages
from csacodes.wire.chunks import array_bytes, array_chunks, array_from, array_header, next_data
from csacodes.wire.labels import labels_from, labels_to
from csacodes.wire.programs import work_to
from csacodes.wire.source_messages import scaling_to
from csacodes.wire.tables import row_work_to

Failed = Callable[[int, Error], None]


class Sender(Protocol):
    """A `Sharing` in this process, or its counterpart in a source service."""

    totals: Totals

    async def push(self, round: int, failed: Failed) -> None: ...


@dataclass(frozen=True)
class Description:
    """What a source tells of an input. `Description` in source.proto explains the fields."""

    shape: Shape
    profile: Profile
    labels: Labels
    revision: int
    warnings: list[str]
    fixed_by_owner: bool
    accepted_workers: tuple[str, ...]
    source: str
    memory_bytes: int
    needs_origins: bool
    work: str = ""
    rows: int = 0
    work_error: float = 0.0
    tells_version: bool = False


class SourceCall:
    """One Share call."""

    def __init__(self, call: Call[pb.ShareRequest, pb.ShareResponse], about: str = "") -> None:
        """`about` names the data set and its owner, for errors."""
        self._call, self._about = call, about
        self._rounds: dict[int, tuple[Failed, asyncio.Event]] = {}
        self.totals = Totals()
        #: That of the entries which the call shares; empty unless it was asked for.
        self.version = b""

    async def _read(self) -> pb.ShareResponse:
        try:
            return await self._call.read()
        except Error as error:
            if not self._about:
                raise
            raise type(error)(f"{self._about}: {error}") from None

    async def outline(
        self, name: str, key: str | None = None, values_of: Sequence[str] = ()
    ) -> pb.ShareResponse.Description:
        """Learn of a data set, and no more. With a `key`, even an empty one, as of a table."""
        table = None if key is None else pb.TableRequest(key=key, values_of=values_of)
        request = pb.ShareRequest.Open(data_set=name, outline=True, full_names=True, table=table)
        self._call.post(pb.ShareRequest(open=request))
        return (await self._read()).description

    async def open(
        self, data: Remote | Array, scaling: Scaling, intent: pb.ShareRequest.Intent
    ) -> Description:
        """Name a data set or send an array, and learn what the source makes of it."""
        request = scaling_to(scaling)
        request.intent.CopyFrom(intent)
        if isinstance(data, Prepared) and isinstance(data.work, RowWork):
            request.row_work.CopyFrom(row_work_to(data.work))
        elif isinstance(data, Prepared) and isinstance(data.work, Work):
            request.work.CopyFrom(work_to(data.work))
        elif isinstance(data, Prepared):
            request.one_item = True
        if isinstance(data, Remote):
            request.data_set, request.full_names = data.name, True
        else:
            request.array.CopyFrom(array_header(data))
        self._call.post(pb.ShareRequest(open=request))
        async with task_group() as group:
            reply = group.create_task(self._read())  # A refusal ends the sending.
            if not isinstance(data, Remote):
                for chunk in array_chunks(data, request.array):
                    await self._call.send(pb.ShareRequest(chunk=chunk))
        told = reply.result().description
        shape, profile = tuple(told.shape.sizes), messages.profile_from(told.profile)
        if told.HasField("exponents"):
            exponents = await self._receive_exponents(told.exponents, shape)
            profile = dataclasses.replace(profile, exponents=exponents)
        return Description(
            shape=shape,
            profile=profile,
            labels=labels_from(told.labels, shape),
            revision=told.revision,
            warnings=list(map(printable, told.warnings)),
            fixed_by_owner=told.fixed_by_owner,
            accepted_workers=tuple(told.accepted_workers),
            source=told.source,
            memory_bytes=told.memory_bytes,
            needs_origins=told.needs_origins,
            work=told.work,
            rows=told.rows,
            work_error=told.work_error,
            tells_version=told.tells_version,
        )

    async def _receive_exponents(self, header: pb.ArrayHeader, shape: Shape) -> Array:
        sizes, received = tuple(header.shape.sizes), bytearray()
        if len(sizes) != len(shape) or any(
            s not in (1, t) for s, t in zip(sizes, shape, strict=True)
        ):
            raise InvalidInput(f"{self._call.peer} sent scales that do not fit its data")
        while len(received) < (total := array_bytes(header)):
            received += next_data((await self._call.read()).chunk, len(received), total)
        return array_from(header, np.frombuffer(received, np.uint8)).astype(np.int32)

    async def assign(self, assignment: pb.ShareRequest.Assign) -> None:
        self._call.post(pb.ShareRequest(assign=assignment))
        if assignment.wants_version:
            self.version = (await self._read()).version

    async def listen(self) -> None:
        """Hear the source's news until `close`, and then set the totals. Run it beside `push`."""
        while not (news := await self._read()).HasField("totals"):
            failure = news.upload_failed
            if news.HasField("upload_failed") and failure.round in self._rounds:
                self._rounds[failure.round][0](failure.worker, from_failure(failure.failure))
            elif news.HasField("uploads_ended_round") and news.uploads_ended_round in self._rounds:
                self._rounds[news.uploads_ended_round][1].set()
        self.totals = Totals(news.totals.symbols, news.totals.sent_bytes)

    async def push(self, round: int, failed: Failed) -> None:
        ended = asyncio.Event()
        self._rounds[round] = (failed, ended)
        self._call.post(pb.ShareRequest(push_round=round))
        try:
            await ended.wait()
        finally:
            del self._rounds[round]
            if not ended.is_set():
                self._call.post(pb.ShareRequest(stop_round=round))

    def close(self) -> None:
        self._call.close()

    def cancel(self) -> None:
        self._call.cancel()

    async def store(
        self, manifest: Manifest, roster: tuple[Member, ...], quorum: int, labels: Labels
    ) -> list[str]:
        """Have the source upload shares to be kept, and return the ids of their holders.

        `labels` are those of an array that was sent.
        """
        request = pb.ShareRequest.Store(
            deposit=messages.manifest_to(manifest),
            roster=messages.members_to(roster),
            quorum=quorum,
            labels=labels_to(labels, with_names=len(manifest.shape) > 1),
        )
        self._call.post(pb.ShareRequest(store=request))
        return list((await self._read()).stored.holder_ids)


@contextlib.contextmanager
def call_source(channels: Channels, peer: str, data_set: str = "") -> Iterator[SourceCall]:
    address, name = split_peer(peer)
    with channels.stub(SourceServiceStub, "source", address, name) as stub:
        call = Call[pb.ShareRequest, pb.ShareResponse](
            stub.Share, f"the source service at {address}"
        )
        try:
            yield SourceCall(call, data_set and f"{data_set!r} at {address}")
        finally:
            call.cancel()
