"""Hanging up on a frozen peer that gRPC cannot notice, because the socket to it is full.

gRPC neither pings nor closes a connection while a write on it is unfinished. Its calls would hang,
and so would the end of the process. It also gives no access to its sockets, so they are found among
the open files, by the unusual TCP_USER_TIMEOUT that `TRANSPORT_OPTIONS` give them.

Only Linux has that option. Elsewhere this does nothing.
"""

import contextlib
import ctypes
import socket
import struct
import sys
import threading
from pathlib import Path

from csacodes.transport.heartbeat import PING_SECONDS, SILENCE_SECONDS, USER_TIMEOUT_MS

_LOOK_SECONDS = 1.0
_TCP_INFO, _TCP_USER_TIMEOUT = 11, 18
_MILLISECONDS = struct.Struct("=I")
# tcpi_last_data_recv and tcpi_notsent_bytes of Linux's struct tcp_info.
_SILENCE_AND_UNSENT = struct.Struct("=52xI88xI")


class Watchdog:
    """It has a thread of its own, as gRPC may block the event loop's when it shuts down."""

    def __init__(self) -> None:
        self._hurried = False
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="csacodes-watchdog", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        """No call matters any more, so from now on data need not wait for any peer."""
        self._hurried = True

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _watch(self) -> None:
        if sys.platform != "linux":
            return
        # A socket object, or a copy of a descriptor, could disturb the files of the user's program.
        libc = ctypes.PyDLL(None)
        waited: dict[int, float] = {}
        while not self._stopped.wait(_LOOK_SECONDS):
            before, waited = waited, {}
            for descriptor in _open_files():
                (timeout_ms,) = _option(libc, descriptor, _TCP_USER_TIMEOUT, _MILLISECONDS)
                if timeout_ms != USER_TIMEOUT_MS:
                    continue
                silent_ms, unsent = _option(libc, descriptor, _TCP_INFO, _SILENCE_AND_UNSENT)
                if not unsent:
                    continue
                # An idle peer is silent too, so it gets as long as it would to answer a ping.
                seconds = waited[descriptor] = before.get(descriptor, 0) + _LOOK_SECONDS
                is_frozen = seconds > PING_SECONDS and silent_ms > 1000 * SILENCE_SECONDS
                if is_frozen or self._hurried:
                    libc.shutdown(descriptor, socket.SHUT_RDWR)


def _open_files() -> list[int]:
    with contextlib.suppress(OSError):
        return [int(entry.name) for entry in Path("/proc/self/fd").iterdir()]
    return []


def _option(
    libc: ctypes.CDLL, descriptor: int, name: int, layout: struct.Struct
) -> tuple[int, ...]:
    """A TCP option's fields. They are zero if the file is no TCP socket, or has been closed."""
    value, size = ctypes.create_string_buffer(layout.size), ctypes.c_uint32(layout.size)
    libc.getsockopt(descriptor, socket.IPPROTO_TCP, name, value, ctypes.byref(size))
    return layout.unpack(value.raw)
