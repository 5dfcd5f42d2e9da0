"""A client's connections, and its operands made ready for a job."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from csacodes.client.feeds import SourceFeed, source_feed
from csacodes.client.inputs import Handle, Input, Remote, check_elements, split_peer
from csacodes.errors import Error, InvalidInput, NotEnoughWorkers
from csacodes.field import Field
from csacodes.jobs import Operand, Stored
from csacodes.numbers import Profile, Scaling, measure
from csacodes.ops import Shape
from csacodes.v1 import user_pb2
from csacodes.v1.user_pb2_grpc import UserServiceStub
from csacodes.wire.channels import Channels
from csacodes.wire.messages import stored_from
from csacodes.wire.tasks import offload

if TYPE_CHECKING:
    from csacodes.v1.user_pb2_grpc import UserServiceAsyncStub

_ELEMENTS = Profile("integer", 0, np.zeros((), np.int32))


@dataclass
class Opened:
    """An operand, with one of: the data itself, the call to its source, where it is stored."""

    input: Input
    scaling: Scaling
    shape: Shape
    profile: Profile
    operand: Operand | None = None
    feed: SourceFeed | None = None
    stored: Stored | None = None


class Session:
    def __init__(self, channels: Channels, address: str, source: str | None) -> None:
        self.channels, self.source = channels, source
        self.address, self._user_name = split_peer(address)
        if source is not None:
            split_peer(source)

    @property
    def name(self) -> str:
        return self.channels.tls.identity.name if self.channels.tls else ""

    def user(self) -> contextlib.AbstractContextManager["UserServiceAsyncStub"]:
        return self.channels.stub(UserServiceStub, "user", self.address, self._user_name)

    async def workers(self, refresh: bool) -> Sequence[user_pb2.ListWorkersResponse.Worker]:
        with self.user() as stub:
            return (await stub.ListWorkers(user_pb2.ListWorkersRequest(refresh=refresh))).workers

    async def stored(self, name: str = "") -> list[Stored]:
        with self.user() as stub:
            reply = await stub.ListStored(user_pb2.ListStoredRequest(name=name))
        if name and [data.deposit.name for data in reply.stored] != [name]:
            raise Error(f"the user service answered with other data than {name!r}")
        return [stored_from(data) for data in reply.stored]

    async def release(self, name: str, keep_version: str = "", only_version: str = "") -> None:
        request = user_pb2.ReleaseStoredRequest(
            name=name, keep_version=keep_version, only_version=only_version
        )
        with self.user() as stub:
            await stub.ReleaseStored(request)

    async def open(
        self, stack: contextlib.ExitStack, input: Input, scaling: Scaling, field: Field | None
    ) -> Opened:
        """Learn an operand's shape and profile. No data moves."""
        value = input.value
        if isinstance(value, Handle):
            [stored] = await self.stored(value.name)
            return Opened(input, scaling, stored.deposit.shape, stored.profile, stored=stored)
        if isinstance(value, Remote):
            feed = stack.enter_context(source_feed(self.channels, value.address))
            shape, profile = await feed.open(value.name, scaling)
            if field and profile.dtype != "integer":
                raise InvalidInput(f"{value.name!r} must hold integers to be in {field!r}")
            return Opened(input, scaling, shape, profile, feed=feed)
        if field:
            await offload(lambda: check_elements(field, input.label, value), value.size)
        profile = _ELEMENTS
        if not field:
            profile = await offload(lambda: measure(value, scaling, input.label), value.size)
        return Opened(input, scaling, value.shape, profile, Operand(value, profile))

    async def hand_over(self, stack: contextlib.ExitStack, opened: Opened) -> None:
        """Send an array to the source service that the caller named, if there is one."""
        if self.source and opened.operand and opened.operand.array.size:
            opened.feed = stack.enter_context(source_feed(self.channels, self.source))
            await opened.feed.open(opened.operand.array, opened.scaling)


def with_source_hint(error: NotEnoughWorkers) -> NotEnoughWorkers:
    return NotEnoughWorkers(
        f"{error}. If this host cannot reach the workers' addresses, as with Docker Desktop, go "
        "through a source service: Client(address, source=...), or --source"
    )
