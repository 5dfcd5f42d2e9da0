"""Takes from Python what it lacks on Windows, and has csacodes believe that it runs there.

Other packages are told the truth, as their compiled parts are still those for this system.
"""

import asyncio
import mmap
import os
import select
import selectors
import signal
import socket
import subprocess
import sys
import types

LACKING = {
    os: "fork forkpty register_at_fork setsid killpg getuid geteuid sysconf pread pwrite "
    "posix_fallocate posix_fadvise sched_getaffinity statvfs fdatasync fchmod chown mkfifo "
    "getloadavg O_NONBLOCK O_NOFOLLOW O_DIRECTORY O_CLOEXEC O_TMPFILE",
    signal: "SIGCONT SIGSTOP SIGKILL SIGHUP SIGURG SIGPIPE SIGALRM SIGUSR1 alarm pthread_sigmask",
    select: "poll epoll POLLIN",
    mmap: "MADV_DONTNEED MAP_SHARED PROT_READ",
    socket: "SO_REUSEPORT",
}
for module, names in LACKING.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.modules["fcntl"] = sys.modules["resource"] = sys.modules["pwd"] = None


def lacking(*arguments):
    raise NotImplementedError


class SocketsOnly(selectors.SelectSelector):
    def register(self, file, events, data=None):
        if sys._getframe(1).f_globals["__name__"].startswith("csacodes"):
            raise OSError("Windows can wait only for sockets")
        return super().register(file, events, data)


class System(types.ModuleType):
    @property
    def platform(self):
        asker = sys._getframe(1).f_globals.get("__name__", "")
        return "win32" if asker.startswith("csacodes") else vars(self)["platform"]


subprocess.Popen.kill = lambda child: child.send_signal(9)
selectors.DefaultSelector = SocketsOnly
asyncio.SelectorEventLoop.add_signal_handler = asyncio.SelectorEventLoop.add_reader = lacking
sys.__class__ = System
