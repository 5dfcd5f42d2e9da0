"""A TCP relay on loopback, which can be made slow, paused or cut.

`python -m tests.link BYTES_PER_SECOND ADDRESS...` prints a relay's address for each one given. What
those servers send then shares one slow downlink.
"""

import asyncio
import contextlib
import functools
import socket
import sys
import threading
import time
from dataclasses import dataclass

from csacodes.transport.channels import split_address

PACKET_BYTES = 4096
_BURST_BYTES = 1 << 16
#: Buffers: one that fills at once, and one that does not slow a link without a limit.
SHALLOW, ORDINARY = 1 << 14, _BURST_BYTES
_TUNNEL_BYTES = 1 << 26
_TICK_SECONDS = 0.02
# The event loop cannot sleep for less.
_SHORTEST_SLEEP = 0.001


@dataclass
class Flow:
    """One direction of one connection."""

    carried: int = 0
    ended: bool = False


class Link:
    """It passes on `rate` bytes a second in each direction: without limit for None, none for 0.

    Its connections take turns, and share that rate. With no `buffer` it takes in all that is sent,
    as a tunnel does. With one of so many bytes, a sender's socket fills up, as on a real network.
    """

    def __init__(self, address, rate=None, buffer=None, slow=("up", "down")):
        self._target, self.rate, self._buffer = address, rate, buffer
        self.flows = []
        #: Once it is set, nothing more arrives, and neither end is told.
        self.cut = False
        self._free_at = dict.fromkeys(slow, 0.0)
        self._servers, self._tasks = [], set()
        self._started = threading.Event()

    def __enter__(self):
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True)
        self._thread.start()
        self._started.wait()
        self.address = self.also_to(self._target)
        return self

    def __exit__(self, *exception):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopped.set)
            self._thread.join()

    close = __exit__

    @property
    def carried(self):
        return sum(flow.carried for flow in self.flows)

    @contextlib.contextmanager
    def limited(self, rate):
        before, self.rate = self.rate, rate
        try:
            yield
        finally:
            self.rate = before

    def also_to(self, target):
        """An address that leads to `target` over this same link."""
        listener = self._socket()
        listener.bind(("127.0.0.1", 0))
        join, limit = functools.partial(self._join, target), self._buffer or _TUNNEL_BYTES
        starting = asyncio.start_server(join, sock=listener, limit=limit)
        self._servers.append(asyncio.run_coroutine_threadsafe(starting, self._loop).result())
        return f"127.0.0.1:{listener.getsockname()[1]}"

    def _socket(self):
        end = socket.socket()
        end.setblocking(False)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._buffer:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._buffer)
            if self._buffer < ORDINARY:  # A segment on loopback would be larger than that.
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        return end

    async def _serve(self):
        self._loop, self._stopped = asyncio.get_running_loop(), asyncio.Event()
        self._started.set()
        await self._stopped.wait()
        for server in self._servers:
            server.close()

    async def _join(self, target, near_reader, near_writer):
        # The garbage collector would end a task that has stopped reading, and hang up.
        self._tasks.add(task := asyncio.current_task())
        task.add_done_callback(self._tasks.discard)
        with (
            self._socket() as far,
            contextlib.closing(near_writer),
            contextlib.suppress(OSError, asyncio.CancelledError),
        ):
            await self._loop.sock_connect(far, split_address(target))
            far_reader, far_writer = await asyncio.open_connection(
                sock=far.dup(), limit=self._buffer or _TUNNEL_BYTES
            )
            far.close()  # The connection must end when its writer is closed.
            await asyncio.gather(
                self._carry("up", near_reader, far_writer),
                self._carry("down", far_reader, near_writer),
            )

    async def _take_turn(self, direction, size):
        while self.rate == 0:
            await asyncio.sleep(_TICK_SECONDS)
        if (rate := self.rate) and direction in self._free_at:
            now = time.monotonic()
            arrival = self._free_at[direction] = max(self._free_at[direction], now) + size / rate
            if arrival - now > _SHORTEST_SLEEP:
                await asyncio.sleep(arrival - now)

    def _piece_bytes(self):
        """A slow link sends in packets, so that no connection is silent for long."""
        rate = self.rate
        return _BURST_BYTES if rate is None or rate * _TICK_SECONDS > _BURST_BYTES else PACKET_BYTES

    async def _carry(self, direction, reader, writer):
        self.flows.append(flow := Flow())
        with contextlib.closing(writer):
            with contextlib.suppress(OSError):
                while True:
                    data = await reader.read(self._piece_bytes())
                    await self._take_turn(direction, len(data))
                    if self.cut or not data:
                        break
                    writer.write(data)
                    flow.carried += len(data)
                    await writer.drain()
            flow.ended = True
            if self.cut:
                await asyncio.Future()


if __name__ == "__main__":
    first, *others = sys.argv[2:]
    with Link(first, float(sys.argv[1]), ORDINARY, slow=["down"]) as link:
        print(link.address, *map(link.also_to, others), flush=True)
        threading.Event().wait()
