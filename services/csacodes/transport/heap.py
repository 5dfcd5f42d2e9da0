"""Memory that is kept from one round to the next. A service gives it back when it has no work.

glibc maps each large array afresh, and the kernel then clears every page of it. That is a tenth of
the CPU time of a large job. Other C libraries are left as they are.
"""

import asyncio
import ctypes
import gc
import platform
from collections.abc import Callable

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_KEPT_BYTES = 1 << 30
_LARGEST_LEARNED_BYTES = 31 << 20
_LOOK_SECONDS, _IDLE_LOOKS = 0.5, 6


def reuse_blocks() -> None:
    """Have the allocator keep large blocks for reuse.

    For a client, whose process is not ours to tune: free one large block, as any program may.

    From then on glibc keeps freed blocks up to that size, and twice as many bytes in all.
    """
    np.empty(_LARGEST_LEARNED_BYTES, np.uint8)


def keep_while(busy: Callable[[], bool]) -> asyncio.Future[None]:
    """Have the allocator keep freed memory while the service is busy.

    Call it before other threads start, and cancel the result at the end.
    """
    if platform.libc_ver()[0] != "glibc":
        return asyncio.create_task(_trim_when_idle(None, busy))
    libc = ctypes.CDLL(None)
    # One arena, so that what one thread frees another can use.
    for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, _KEPT_BYTES)):
        libc.mallopt(option, value)
    return asyncio.create_task(_trim_when_idle(libc, busy))


async def _trim_when_idle(libc: ctypes.CDLL | None, busy: Callable[[], bool]) -> None:
    idle = 0
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        idle = 0 if busy() else idle + 1
        if idle == _IDLE_LOOKS:
            gc.collect()  # Cycles hold the arrays of finished jobs, and their copies of files.
            if libc:
                libc.malloc_trim(ctypes.c_size_t(0))
            idle = 0
