"""A client's connections, and its operands made ready for a job."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from csacodes.client.inputs.given import Handle, Input, Remote, check_elements, split_peer
from csacodes.client.inputs.source_calls import Description, SourceCall, call_source
from csacodes.errors import Error, InvalidInput, NotEnoughWorkers, ParserRace, Unavailable
from csacodes.field import Field
from csacodes.jobs import Operand, Stored
from csacodes.numbers import ColumnBounds, Labels, Profile, Scaling, measure, rounding_losses
from csacodes.ops import Shape
from csacodes.transport.bulk import user_stub
from csacodes.transport.channels import Channels
from csacodes.transport.tasks import offload
from csacodes.v1 import source_pb2, user_pb2
from csacodes.wire.messages import stored_from

if TYPE_CHECKING:
    from csacodes.v1.user_pb2_grpc import UserServiceAsyncStub

Intent = source_pb2.ShareRequest.Intent

_ELEMENTS = Profile("integer", 0, np.zeros((), np.int32))

_OPEN_TRIES = 3


@dataclass
class JobInput:
    """An operand, with one of: the data itself, the call to its source, where it is stored."""

    input: Input
    scaling: Scaling
    #: What a source is told of the operand's purpose.
    intent: Intent
    shape: Shape
    profile: Profile
    labels: Labels
    operand: Operand | None = None
    source_call: SourceCall | None = None
    #: The source's, if there is a call to one.
    description: Description | None = None
    stored: Stored | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: For its source: by axis, the positions of a new order, or none to sort by label.
    reorders: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    #: Each axis of `operand` that was put in another order, with the positions of that order.
    moves: list[tuple[int, tuple[int, ...]]] = dataclasses.field(default_factory=list)

    @property
    def fixed_by_owner(self) -> bool:
        return self.description is not None and self.description.fixed_by_owner


def _measured(input: Input, scaling: Scaling, intent: Intent, field: Field | None) -> JobInput:
    array, labels, name = input.value, input.labels, input.label
    assert isinstance(array, np.ndarray)
    if field:
        check_elements(field, name, array)
        scaling, profile = Scaling(), _ELEMENTS
    else:
        scaling = scaling.for_input(array.shape, labels, name)
        profile = measure(array, scaling, name)
    job_input = JobInput(input, scaling, intent, array.shape, profile, dict(labels))
    job_input.operand = Operand(array, profile)
    job_input.warnings = rounding_losses(array, profile, labels, scaling.axis, name)
    return job_input


class Session:
    def __init__(self, channels: Channels, address: str, source: str | None) -> None:
        self.channels, self.source = channels, source
        self.address, self._user_name = split_peer(address)
        if source is not None:
            split_peer(source)
        #: For each service that has been called, whether it has ever answered.
        self._answered: dict[str, bool] = {}

    @property
    def name(self) -> str:
        return self.channels.tls.identity.name if self.channels.tls else ""

    @contextlib.contextmanager
    def calling(self, address: str) -> Iterator[None]:
        """Notes whether the call in this block reaches the service at `address`."""
        try:
            yield
        except Unavailable:
            self._answered.setdefault(address, False)
            raise
        self._answered[address] = True

    def never_answered(self, address: str) -> bool:
        """Whether the service has been called, and always in vain."""
        return self._answered.get(address) is False

    @contextlib.contextmanager
    def user(self) -> Iterator["UserServiceAsyncStub"]:
        with (
            self.calling(self.address),
            self.channels.stub(user_stub, "user", self.address, self._user_name) as stub,
        ):
            yield stub

    async def workers(self, refresh: bool) -> Sequence[user_pb2.ListWorkersResponse.Worker]:
        with self.user() as stub:
            return (await stub.ListWorkers(user_pb2.ListWorkersRequest(refresh=refresh))).workers

    async def stored(self, name: str = "") -> list[Stored]:
        """The data stored under `name`, or with no name all of it."""
        found: list[Stored] = []
        request = user_pb2.ListStoredRequest(name=name, page_token="")
        while True:
            with self.user() as stub:
                reply = await stub.ListStored(request)
            if name and [data.deposit.name for data in reply.stored] != [name]:
                raise Error(f"the user service answered with other data than {name!r}")
            found += map(stored_from, reply.stored)
            if name or reply.next_page_token <= request.page_token:
                return found
            request.page_token = reply.next_page_token

    async def release(self, name: str, only_version: str = "", force: bool = False) -> None:
        request = user_pb2.ReleaseStoredRequest(name=name, only_version=only_version, force=force)
        with self.user() as stub:
            await stub.ReleaseStored(request)

    async def commit(self, name: str, version: str) -> int | None:
        """Ends a store. Returns how many holders it can lose, if the user service tells."""
        request = user_pb2.ReleaseStoredRequest(name=name, keep_version=version)
        with self.user() as stub:
            reply = await stub.ReleaseStored(request)
        return reply.spare_holders if reply.HasField("spare_holders") else None

    async def open(
        self,
        stack: contextlib.ExitStack,
        input: Input,
        scaling: Scaling,
        intent: Intent,
        field: Field | None,
    ) -> JobInput:
        """Learn an operand's shape, profile and labels. No data moves."""
        value = input.value
        if isinstance(value, Handle):
            [stored] = await self.stored(value.name)
            shape, labels = stored.manifest.shape, dict(stored.labels)
            if value._labels and value._labels[0] == stored.manifest.version:
                labels = dict(value._labels[1])
            return JobInput(input, scaling, intent, shape, stored.profile, labels, stored=stored)
        if not isinstance(value, Remote):
            return await offload(lambda: _measured(input, scaling, intent, field), value.size)
        source_call, told = await self._open_remote(stack, value, scaling, intent)
        if field and told.profile.dtype != "integer":
            raise InvalidInput(f"{value.name!r} must hold integers to be in {field!r}")
        job_input = JobInput(input, scaling, intent, told.shape, told.profile, dict(told.labels))
        job_input.source_call, job_input.description, job_input.warnings = (
            source_call,
            told,
            list(told.warnings),
        )
        if told.fixed_by_owner and scaling.rounds:
            job_input.warnings.append(
                f"the owner of {value.name!r} fixes its bound and precision, so yours do not apply "
                "to it"
            )
        return job_input

    async def _open_remote(
        self, stack: contextlib.ExitStack, remote: Remote, scaling: Scaling, intent: Intent
    ) -> tuple[SourceCall, Description]:
        for attempt in range(1, _OPEN_TRIES + 1):
            call = call_source(self.channels, remote.address, remote.name)
            source_call = stack.enter_context(call)
            try:
                with self.calling(remote.address):
                    told = await source_call.open(remote, scaling, intent)
                break
            except ParserRace as error:
                if attempt == _OPEN_TRIES:
                    raise Error(str(error)) from None
        if told.revision == 0 and isinstance(scaling.bound, ColumnBounds):
            raise InvalidInput(
                f"the source at {remote.address} takes no bound for each column; upgrade it, or "
                "give one bound"
            )
        if told.revision == 0 and scaling.axis and not (told.profile.exact or scaling.rounds):
            source_call.cancel()  # It keeps every bit only if it is not told of the product.
            return await self._open_remote(stack, remote, Scaling(), intent)
        return source_call, told

    async def hand_over(self, stack: contextlib.ExitStack, job_input: JobInput) -> None:
        """Send an array to the source service that the caller named, if there is one."""
        if self.source and job_input.operand and job_input.operand.array.size:
            array = job_input.operand.array
            # In this form, a source of any revision rounds exactly as this process would.
            scaling = job_input.scaling.with_one_bound(array.dtype)
            job_input.source_call = stack.enter_context(call_source(self.channels, self.source))
            with self.calling(self.source):
                job_input.description = await job_input.source_call.open(
                    array, scaling if scaling.rounds else Scaling(), job_input.intent
                )


def with_source_hint(error: NotEnoughWorkers) -> NotEnoughWorkers:
    return NotEnoughWorkers(
        f"{error}. If this host cannot reach the workers' addresses, as with Docker Desktop, go "
        "through a source service: Client(address, source=...), or --source"
    )
