"""Watching stored data: workers that are behind are mended, and lost redundancy is reported."""

import asyncio
import logging
import time

from csacodes.errors import Error
from csacodes.user.storage.catalog import spare_holders, views_of
from csacodes.user.storage.quorums import View
from csacodes.user.storage.versions import Versions

_LOOK_SECONDS = 0.25
# With no sign of a change. Only abandoned uploads and lost messages have to wait that long.
_LONGEST_SECONDS = 30.0
# It rests for this many times as long as a round took, so that many names cost little.
_REST_FACTOR = 5

log = logging.getLogger(__name__)


class Upkeep:
    def __init__(self, versions: Versions) -> None:
        self._versions = versions
        #: By name, how many more holders each data set can lose.
        self.spare: dict[str, int] = {}

    async def run(self) -> None:
        """Do a round whenever a worker comes, goes or reports a change, for ever."""
        seen, due = None, 0.0
        while True:
            workers = await self._versions.workers()
            signs = {(each.id, each.up, each.info.stored_state) for each in workers}
            if signs != seen or time.monotonic() > due:
                seen, start = signs, time.process_time()
                finished = await self._round()
                due = time.monotonic() + (_LONGEST_SECONDS if finished else 2.0)
                await asyncio.sleep(min(_REST_FACTOR * (time.process_time() - start), 5.0))
            await asyncio.sleep(_LOOK_SECONDS)

    async def _round(self) -> bool:
        """Returns whether it left nothing to do."""
        up = {worker.id for worker in await self._versions.workers() if worker.up}
        spare, finished = {}, True
        names, _ = await self._versions.names("", client="")
        async for view in views_of(self._versions, sorted({*names, *self.spare}), client=""):
            finished &= up <= view.states.keys() and not view.waiting
            try:
                if view.margin() >= 0:
                    await self._versions.mend(view)
                    await self._versions.clear_abandoned(view)
                count = spare_holders(view)
                if count is None and view.name in self.spare:
                    count = self._account_for(view)
                if count is not None:
                    spare[view.name] = count
                    self._report(view, count)
            except Error as error:
                log.warning("cannot look after stored data %r: %s", view.name, error)
        self.spare = spare
        return finished

    def _account_for(self, view: View) -> int | None:
        """Log what became of data that was there in the last round, and does not seem to be now."""
        if view.record:
            log.info("stored data %r is released", view.name)
        elif view.margin() < 0:
            return -1
        else:
            log.warning("stored data %r is gone: no worker that answers has it", view.name)
        return None

    def _report(self, view: View, count: int) -> None:
        before = self.spare.get(view.name)
        if count == before:
            return
        if count < 0:
            log.warning(
                "stored data %r is unusable with %d holders; bring workers back, or store it again",
                *(view.name, len(view.holders)),
            )
        else:
            log.log(
                logging.WARNING if before is not None and count < before else logging.INFO,
                "stored data %r has %d holders, and can lose %d more",
                *(view.name, len(view.holders), count),
            )
