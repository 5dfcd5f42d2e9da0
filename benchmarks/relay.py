"""A slow downlink: `python relay.py BYTES_PER_SECOND PORT...` prints a relay's port for each.

What the servers on those loopback ports send shares one link. What they receive is not limited.
"""

import asyncio
import contextlib
import functools
import sys
import time


class Link:
    def __init__(self, rate: float) -> None:
        self._rate, self._free = rate, 0.0

    async def carry(self, size: int) -> None:
        now = time.monotonic()
        self._free = max(self._free, now) + size / self._rate
        if self._free - now > 0.001:  # The event loop cannot sleep for less.
            await asyncio.sleep(self._free - now)


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, link: Link) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            await link.carry(len(data))
            writer.write(data)
            await writer.drain()


async def _join(
    port: int, link: Link, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    answers, requests = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(_pump(reader, requests, Link(float("inf"))), _pump(answers, writer, link))


async def main(rate: float, ports: list[int]) -> None:
    link = Link(rate)
    servers = [
        await asyncio.start_server(functools.partial(_join, port, link), "127.0.0.1", 0)
        for port in ports
    ]
    print(*(server.sockets[0].getsockname()[1] for server in servers), flush=True)
    await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(main(float(sys.argv[1]), list(map(int, sys.argv[2:]))))
