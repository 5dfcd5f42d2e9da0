"""Passing the revocation list on. The authority has signed it, so anyone may carry it."""

import asyncio
import contextlib
import hashlib
import time
from typing import Any

import grpc

from csacodes.tls.identity import Tls
from csacodes.transport.status import Context, Guarded, rpc
from csacodes.v1 import revocation_pb2 as pb
from csacodes.v1.revocation_pb2_grpc import RevocationServiceStub

_INTERVAL_SECONDS = 5.0
_TIMEOUT_SECONDS = 8.0


class RevocationService(Guarded):
    name = "csacodes.v1.RevocationService"

    def __init__(self, tls: Tls) -> None:
        self.tls, self._folder = tls, tls.folder

    @rpc("client", "source", "user")
    async def ExchangeLists(
        self, request: pb.ExchangeListsRequest, context: Context
    ) -> pb.ExchangeListsResponse:
        self._folder.learn(request.crl)
        newest = self._folder.newest.pem
        known = hashlib.sha256(newest).digest() == request.crl_sha256
        return pb.ExchangeListsResponse(crl=b"" if known else newest)


class Exchange:
    """The caller's side, on one connection."""

    def __init__(self, tls: Tls, channel: grpc.aio.Channel) -> None:
        self._folder = tls.folder
        self._stub: Any = RevocationServiceStub(channel)
        #: The last list that was offered, and the last that arrived.
        self._offered = self._sent = b""
        self._due = 0.0
        self._task: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """A failure is no error: the peer may lack the call, and any other fault shows later."""
        newest = self._folder.newest.pem
        request = pb.ExchangeListsRequest(
            crl_sha256=hashlib.sha256(newest).digest(), crl=b"" if newest == self._sent else newest
        )
        self._due = time.monotonic() + _INTERVAL_SECONDS
        with contextlib.suppress(grpc.aio.AioRpcError):
            reply = await self._stub.ExchangeLists(request, timeout=_TIMEOUT_SECONDS)
            self._sent = newest
            self._folder.learn(reply.crl)
        self._offered = newest

    def run_if_due(self) -> None:
        """Start an exchange in the background, if there is a new list here or may be one there."""
        if self._task and not self._task.done():
            return
        if self._folder.newest.pem != self._offered or time.monotonic() > self._due:
            self._task = asyncio.create_task(self.run())

    def stop(self) -> None:
        if self._task:
            self._task.cancel()
