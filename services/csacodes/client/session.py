"""A client's connections, and its simple calls to the user service."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from csacodes.errors import Error, NotEnoughWorkers, Unavailable
from csacodes.jobs import Stored
from csacodes.transport.bulk import user_stub
from csacodes.transport.channels import Channels, split_address
from csacodes.v1 import user_pb2
from csacodes.wire.messages import stored_from

if TYPE_CHECKING:
    from csacodes.v1.user_pb2_grpc import UserServiceAsyncStub


def split_peer(peer: str) -> tuple[str, str]:
    """The address, and the name in `name@host:port` that its certificate must have."""
    name, _, address = peer.rpartition("@") if isinstance(peer, str) else ("", "", peer)
    split_address(address)
    return address, name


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


def with_source_hint(error: NotEnoughWorkers) -> NotEnoughWorkers:
    return NotEnoughWorkers(
        f"{error}. If this host cannot reach the workers' addresses, as with Docker Desktop, go "
        "through a source service: Client(address, source=...), or --source"
    )
