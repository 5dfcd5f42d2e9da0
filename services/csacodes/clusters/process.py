"""A service in a child process."""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from csacodes.errors import Unavailable

_START_SECONDS = 120
_STOP_SECONDS = 2
_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Process:
    """A running service. It stops by itself if this process dies."""

    def __init__(self, role: str, id: str, flags: Sequence[str], log: Path) -> None:
        self.id, self.address = id, ""
        self._role, self._flags, self._log = role, list(flags), log
        self._start()

    def __repr__(self) -> str:
        return f"<{self._role} {self.id} at {self.address}, pid {self.pid}>"

    @property
    def pid(self) -> int:
        return self._child.pid

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    def _start(self, *flags: str) -> None:
        environment = dict.fromkeys(_BLAS_THREADS, "1")
        environment |= {k: v for k, v in os.environ.items() if not k.startswith("CSACODES_")}
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        command = [sys.executable, "-P", "-m", "csacodes", self._role, "--watch-stdin"]
        with self._log.open("ab") as log:
            # In a session of its own, Ctrl-C reaches only the caller, who then stops it in order.
            self._child = subprocess.Popen(
                [*command, *self._flags, *flags],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                start_new_session=True,
            )

    def _await_address(self) -> None:
        assert self._child.stdout
        poller = select.poll()
        poller.register(self._child.stdout, select.POLLIN)
        line = self._child.stdout.readline().decode() if poller.poll(_START_SECONDS * 1000) else ""
        if not line.startswith("listening on "):
            reason = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise Unavailable(f"{self.id} did not start: {reason or 'it gave no reason'}")
        self.address = line.split()[-1]

    def restart(self) -> None:
        """Kill it, if it still runs, and start it again with the same id and address."""
        self._child.kill()
        stop_all([self])
        self._start("--listen", self.address)
        self._await_address()


def stop_all(processes: Iterable[Process]) -> None:
    children = [process._child for process in processes]
    for child in children:
        child.terminate()
        child.send_signal(signal.SIGCONT)
    deadline = time.monotonic() + _STOP_SECONDS
    for child in children:
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline - time.monotonic(), 0))
        child.kill()
        with child:  # Closes the pipes and reaps it.
            pass
