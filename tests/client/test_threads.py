"""Which threads do a client's work. Each one that has run a large job keeps its memory."""

import asyncio
import threading

from csacodes.client.loop import Loop
from csacodes.transport.tasks import offload

AT_ONCE = 5


def test_threads_that_a_busy_moment_added_get_no_work_afterwards():
    meeting = threading.Barrier(AT_ONCE, timeout=60)

    def meet():
        meeting.wait()
        return threading.get_ident()

    async def busy_and_then_calm():
        busy = await asyncio.gather(*(offload(meet) for _ in range(AT_ONCE)))
        return busy, [await offload(threading.get_ident) for _ in range(50)]

    loop = Loop.acquire()
    try:
        busy, calm = loop.submit(busy_and_then_calm()).result()
    finally:
        loop.release()
    assert len(set(busy)) == AT_ONCE
    assert len(set(calm)) <= 2  # A cancelled job of another test may still hold the first.
