"""Watches each step by which a process changes files, and breaks the one that a test names.

The folder STORED_STEPS has `trace`, which gets a line for each step, and perhaps `orders`: "kill N"
ends the process at the Nth line of the trace, and "full" fails each write while the reserve exists.
"""

import errno
import os
import signal
from pathlib import Path

FOLDER = Path(os.environ["STORED_STEPS"])


def _path(target):
    return Path(f"/proc/self/fd/{target}").readlink() if isinstance(target, int) else Path(target)


def _watch(name):
    real = getattr(os, name)

    def step(*arguments, **options):
        path = _path(arguments[1 if name == "replace" else 0])
        if FOLDER / "store" not in path.parents:
            return real(*arguments, **options)
        with (FOLDER / "trace").open("a") as trace:
            print(name, path.suffix or path.name, file=trace)
        orders = (FOLDER / "orders").read_text().split()
        if orders == ["kill", str((FOLDER / "trace").read_text().count("\n"))]:
            if name == "pwrite":
                real(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
            os.kill(os.getpid(), signal.SIGKILL)
        if orders == ["full"] and name == "pwrite" and (path.parent / "csacodes-reserve").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments, **options)

    setattr(os, name, step)


for each in ("pwrite", "fsync", "replace", "unlink"):
    _watch(each)
