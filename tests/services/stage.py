"""A cluster of the workers in actor.py."""

import contextlib
import subprocess
import sys
from pathlib import Path

import csacodes
from csacodes.clusters.local import await_workers

ACTOR = Path(__file__).with_name("actor.py")
WORKERS = 5


class Stage:
    def __init__(self, stack, folder):
        self._stack, self.folder = stack, folder
        self.cast({})
        workers = [
            self._start(ACTOR, folder, "worker", f"--id=worker-{i}", "--memory=16MiB")
            for i in range(WORKERS)
        ]
        source = self._start("-m", "csacodes", "source", f"--data={folder}")
        self._workers, self.source = list(map(self._address, workers)), self._address(source)

    def _start(self, *arguments):
        flags = ["--listen=127.0.0.1:0", "--watch-stdin", "--log-level=error"]
        command = [sys.executable, "-P", *map(str, arguments), *flags]
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(child)
        self._stack.callback(child.kill)
        return child

    def _address(self, child):
        return child.stdout.readline().split()[-1]

    def client(self, *flags, program=("-m", "csacodes")):
        """One with a user service of its own, which has no record of any worker."""
        workers = f"--workers={','.join(self._workers)}"
        address = self._address(self._start(*program, "user", workers, *flags))
        await_workers(address, None, WORKERS)
        return self._stack.enter_context(csacodes.Client(address))

    def cast(self, parts, in_order=True):
        """Give the workers their parts for the next job. The rest are honest."""
        for i in range(WORKERS):
            (self.folder / f"worker-{i}").write_text(parts.get(i, "honest"))
        (self.folder / "log").write_text("")
        (self.folder / "in-order").touch()
        if not in_order:
            (self.folder / "in-order").unlink()

    def log(self):
        return (self.folder / "log").read_text().splitlines()


@contextlib.contextmanager
def staged(folder):
    with contextlib.ExitStack() as stack:
        yield Stage(stack, folder)
