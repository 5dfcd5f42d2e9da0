"""Telling a slow peer from a frozen one: a connection is alive for as long as bytes arrive on it.

gRPC hangs up when the reply to a ping is late, even if the ping only waits behind data. So a
connection that works must carry no pings. `TRANSPORT_OPTIONS` leave just the ping that follows a
silence, and a heartbeat in each direction prevents the silence.

That ping is answered by gRPC's own threads. So a peer whose Python is too busy to send heartbeats
is still known to be alive. `watchdog.py` sees to a connection that is too full to carry the ping.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

import grpc

from csacodes.transport.status import Context, Guarded, rpc
from csacodes.v1 import heartbeat_pb2 as pb
from csacodes.v1.heartbeat_pb2_grpc import HeartbeatServiceStub

#: The most that a sender may be ahead of its receiver.
WINDOW_BYTES = 4 << 20
#: A frozen or cut-off peer is dropped this long after its last byte. The last part is for a ping.
SILENCE_SECONDS, PING_SECONDS = 11, 5
#: Long, as it would also end a connection to a tunnel whose buffer stays full. And odd, so that it
#: tells our sockets from any others of the process.
USER_TIMEOUT_MS = 600_317
#: For both ends.
TRANSPORT_OPTIONS = [
    ("grpc.keepalive_time_ms", 1000 * (SILENCE_SECONDS - PING_SECONDS)),
    ("grpc.http2.ping_timeout_ms", 1000 * PING_SECONDS),
    ("grpc.http2.max_pings_without_data", 0),
    # Its only effect is to set TCP_USER_TIMEOUT.
    ("grpc.keepalive_timeout_ms", USER_TIMEOUT_MS),
    # gRPC would send pings to size the window, so the window is fixed.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", WINDOW_BYTES),
    ("grpc.http2.max_frame_size", WINDOW_BYTES),
    # A server would send a ping after one cancelled call in a hundred.
    ("grpc.http2.ping_on_rst_stream_percent", 0),
]
_BEAT_SECONDS = 1.0
# Between two reads, so that a peer cannot keep this process busy with heartbeats.
_READ_PAUSE_SECONDS = 0.05
# A service that refused the call is asked again after this long. It may have been upgraded.
_REFUSED_SECONDS = 60.0
_REFUSALS = (grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.PERMISSION_DENIED)


async def _keep_writing(call: Any, message: pb.BeatRequest | pb.BeatResponse) -> None:
    # A write fails only once the call is over, and the reader hears of that too.
    with contextlib.suppress(grpc.aio.BaseError, grpc.RpcError, asyncio.InvalidStateError):
        while True:
            await asyncio.sleep(_BEAT_SECONDS)
            await call.write(message)


class HeartbeatService(Guarded):
    name = "csacodes.v1.HeartbeatService"

    @rpc("client", "source", "user")
    async def Beat(self, requests: AsyncIterator[pb.BeatRequest], context: Context) -> None:
        writer = asyncio.create_task(_keep_writing(context, pb.BeatResponse()))
        try:
            async for _ in requests:
                await asyncio.sleep(_READ_PAUSE_SECONDS)
        finally:
            writer.cancel()


class Heartbeat:
    """The caller's side, on one gRPC channel."""

    def __init__(self, channel: grpc.aio.Channel) -> None:
        self._stub: Any = HeartbeatServiceStub(channel)
        self._call: Any = None
        self._task: asyncio.Task[None] | None = None
        self._refused_until = 0.0

    def start(self) -> None:
        """Open the call unless it is open. Do so before any data, which it would wait behind."""
        if self._call and not self._call.done():
            return
        if time.monotonic() >= self._refused_until:
            self._call = self._stub.Beat()
            self._task = asyncio.create_task(self._run(self._call))

    async def _run(self, call: Any) -> None:
        """A failure is no error: the calls that matter will meet it too."""
        writer = asyncio.create_task(_keep_writing(call, pb.BeatRequest()))
        try:
            while await call.read() is not grpc.aio.EOF:
                await asyncio.sleep(_READ_PAUSE_SECONDS)
        except grpc.aio.AioRpcError as error:
            if error.code() in _REFUSALS:
                self._refused_until = time.monotonic() + _REFUSED_SECONDS
        finally:
            writer.cancel()

    def stop(self) -> None:
        if self._task:
            self._task.cancel()
            self._call.cancel()
        # gRPC keeps the connection open for as long as the call's object exists.
        self._task = self._call = None
