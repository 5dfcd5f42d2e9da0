"""A real worker that takes its part from a file, so that one cluster serves many tests.

Run as `actor.py FOLDER worker FLAGS`. FOLDER/ID holds a fault or a trick. Worker i is ready only
once i downloads have been asked for in FOLDER/log, so the workers answer in the order of their ids.
"""

import asyncio
import contextvars
import sys
from pathlib import Path

import csacodes.worker
from csacodes.cli import main
from csacodes.worker import Fault, WorkerService

FOLDER = Path(sys.argv.pop(1))
TRICKS = ("no-digests", "wrong-digest", "wrong-digest-then-mute", "mute-digest", "dawdle", "stall")
ROUNDS_FAULT = contextvars.ContextVar("fault")


def note(line):
    with (FOLDER / "log").open("a") as log:
        print(line, file=log)


class Actor(WorkerService):
    @property
    def _fault(self):
        """Rounds overlap, and each computes with its own. Other calls have the latest."""
        return ROUNDS_FAULT.get(self._latest_fault)

    @_fault.setter
    def _fault(self, fault):
        self._latest_fault = fault

    async def _run(self, task, key):
        parts = (FOLDER / self.id).read_text().split()
        # One for each round, and the last stays.
        part = self.part = parts[min(key[1], len(parts) - 1)]
        self._fault = Fault.parse("" if self.part in (*TRICKS, "honest") else self.part)
        ROUNDS_FAULT.set(self._latest_fault)
        await super()._run(task, key)
        if part == "stall":
            await asyncio.Future()
        turn = int(self.id.removeprefix("worker-"))
        while (FOLDER / "in-order").exists() and (FOLDER / "log").read_text().count("asked") < turn:
            await asyncio.sleep(0.005)

    async def Answer(self, request, context):
        digest = bool(request.challenge)
        note(f"asked {request.challenge.hex() or 'whole'}")
        if self.part == "no-digests":
            request.challenge = b""
        if self.part.startswith("wrong-digest") and digest:
            request.challenge = bytes(32)
        if self.part == ("mute-digest" if digest else "wrong-digest-then-mute"):
            await asyncio.Future()
        if self.part == "dawdle":
            await asyncio.sleep(0.15)
            note("sending")
        await super().Answer(request, context)


csacodes.worker.WorkerService = Actor
sys.exit(main())
