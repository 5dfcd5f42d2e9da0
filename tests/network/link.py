"""A slow link to a loopback port, with buffers as deep as a tunnel's."""

import asyncio
import contextlib
import socket
import threading
import time
from dataclasses import dataclass

from csacodes.transport.channels import split_address

PACKET_BYTES = 4096


@dataclass
class Flow:
    """One direction of one connection."""

    carried: int = 0
    ended: bool = False


class Link:
    """It takes in all that is sent, and passes it on at `rate` bytes a second in each direction.

    Its connections take turns, and share that rate. Unless it is `deep`, it takes in little, so
    that a sender's socket fills up, as on a real network.
    """

    def __init__(self, address, rate, deep=True):
        self._address, self._rate, self._deep = address, rate, deep
        self._limit = 1 << 26 if deep else PACKET_BYTES
        self.flows = []
        self._tasks = []
        #: Once it is set, nothing more arrives, and neither end is told.
        self.cut = False
        self._free_at = {"up": 0.0, "down": 0.0}
        self._started = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),))

    def __enter__(self):
        self._thread.start()
        self._started.wait()
        return self

    def __exit__(self, *exception):
        self._stop()
        self._thread.join()

    @property
    def carried(self):
        return sum(flow.carried for flow in self.flows)

    def _socket(self):
        end = socket.socket()
        end.setblocking(False)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self._deep:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * PACKET_BYTES)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        return end

    async def _serve(self):
        loop, stopped = asyncio.get_running_loop(), asyncio.Event()
        self._stop = lambda: loop.call_soon_threadsafe(stopped.set)
        listener = self._socket()
        listener.bind(("127.0.0.1", 0))
        server = await asyncio.start_server(self._join, sock=listener, limit=self._limit)
        self.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        self._started.set()
        await stopped.wait()
        server.close()

    async def _join(self, near_reader, near_writer):
        # The garbage collector would end a task that has stopped reading, and hang up.
        self._tasks.append(asyncio.current_task())
        with (
            self._socket() as far,
            contextlib.closing(near_writer),
            contextlib.suppress(OSError, asyncio.CancelledError),
        ):
            await asyncio.get_running_loop().sock_connect(far, split_address(self._address))
            far_reader, far_writer = await asyncio.open_connection(
                sock=far.dup(), limit=self._limit
            )
            await asyncio.gather(
                self._carry("up", near_reader, far_writer),
                self._carry("down", far_reader, near_writer),
            )

    async def _carry(self, direction, reader, writer):
        self.flows.append(flow := Flow())
        with contextlib.closing(writer):
            with contextlib.suppress(OSError):
                while data := await reader.read(PACKET_BYTES):
                    now = time.monotonic()
                    arrival = max(self._free_at[direction], now) + len(data) / self._rate
                    self._free_at[direction] = arrival
                    await asyncio.sleep(arrival - now)
                    if self.cut:
                        break
                    writer.write(data)
                    flow.carried += len(data)
            flow.ended = True
            if self.cut:
                await asyncio.Future()
