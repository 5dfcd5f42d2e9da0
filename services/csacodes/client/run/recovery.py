"""When a job that has failed is planned again, and when it gives up. See docs/recovery.md."""

import asyncio
import contextlib
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from csacodes.client.inputs.base import Input
from csacodes.client.inputs.stored import StoredVersions
from csacodes.client.run.progress import Progress
from csacodes.client.session import Session
from csacodes.errors import Busy, Error, NotEnoughWorkers, NotFound, Timeout, Unavailable
from csacodes.reporting.report import Report
from csacodes.transport.tasks import seconds_left

_T = TypeVar("_T")

# The default waits, for a job that has finished a round and for one that has little to lose.
_LONG_SECONDS, _SHORT_SECONDS = 60.0, 10.0
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 2.0
# A try needs about this long. With less of `timeout` left, the caller is better off with the cause.
_LAST_CHANCE_SECONDS = 0.5
_MOST_RENEWALS = 5


def with_report(error: Error, report: Report | None, *remarks: str) -> Error:
    """Make `error` say how far its job came. Each remark goes on from "The job"."""
    error.report = report
    if report and report.rounds_done:
        remarks = (f"had finished {report.rounds_done} of {report.rounds} rounds", *remarks)
    if remarks:
        error.args = (f"{error}. The job {', and '.join(remarks)}",)
    return error


@dataclass
class _Outage:
    """Failures with no finished round between them."""

    first: Error
    since: float
    #: The job's counts when it began.
    plans: int
    rounds_run: int
    tries: int = 0
    lost_a_service: bool = False


class PlanAgain(Exception):
    """Nothing has failed, but the job needs another plan."""


class Recovery:
    """The one loop that runs a job, again and again while what stops it may pass."""

    def __init__(
        self,
        session: Session,
        inputs: Sequence[Input],
        stored: StoredVersions,
        progress: Progress,
        seconds: float | None,
        renews: bool = True,
    ) -> None:
        """`seconds` is the job's option `recovery`.

        Without `renews`, the job is part of a computation, which starts again as a whole if stored
        data is replaced.
        """
        self._session, self._inputs, self._stored = session, inputs, stored
        self._progress, self._seconds = progress, seconds
        self._renewals_left = _MOST_RENEWALS if renews else 0
        self._outage: _Outage | None = None

    async def run(self, job: Callable[[], Awaitable[_T]]) -> _T:
        while True:
            try:
                with contextlib.suppress(PlanAgain):
                    return await self._try(job)
            except Error as error:
                if self._outage and self._outage.rounds_run < self._progress.rounds_run:
                    self._outage = None
                if not await self._wait_for_another_try(error):
                    raise self._last_word(error) from error.__cause__

    async def _try(self, job: Callable[[], Awaitable[_T]]) -> _T:
        """A job that fails on an outdated look-up of stored data gets a new one."""
        try:
            return await job()
        except (NotEnoughWorkers, NotFound):
            if not self._renewals_left or not await self._stored.outdated(self._session):
                raise
        self._renewals_left -= 1
        self._stored.forget()
        raise PlanAgain

    def _services(self) -> set[str]:
        """The addresses of the services that the job calls, but for workers."""
        sources = (each.source(self._session) for each in self._inputs)
        return {self._session.address, *filter(None, sources)}

    def _may_pass(self, error: Error) -> bool:
        if self._seconds == 0 or self._progress.goes_in_circles:
            return False
        if isinstance(error, Busy):
            return bool(self._outage or self._progress.rounds_run)
        if isinstance(error, Unavailable):
            # A service that has never answered is more likely a wrong address than a restart.
            return not any(map(self._session.never_answered, self._services()))
        if isinstance(error, NotEnoughWorkers | Timeout):
            return bool(self._outage or self._progress.plans)
        return False

    def _patience(self, outage: _Outage) -> float:
        if self._seconds is not None:
            return self._seconds
        if self._progress.rounds_run:
            return _LONG_SECONDS
        return _SHORT_SECONDS if outage.lost_a_service else 0.0

    async def _wait_for_another_try(self, error: Error) -> bool:
        """False if there is to be none. The first is made however long the failure took."""
        if not self._may_pass(error):
            return False
        progress, now = self._progress, time.monotonic()
        outage = self._outage or _Outage(error, now, progress.plans, progress.rounds_run)
        self._outage = outage
        outage.lost_a_service |= isinstance(error, Unavailable) and not isinstance(error, Busy)
        # Clients that lost the same service should not all come back at the same moment.
        delay = min(_FIRST_DELAY * 2 ** min(outage.tries, 8), _LONGEST_DELAY)
        delay *= random.uniform(0.5, 1)
        if outage.tries and now - outage.since > self._patience(outage):
            return False
        if (left := seconds_left()) is not None and left < delay + _LAST_CHANCE_SECONDS:
            return False
        await asyncio.sleep(delay)
        if isinstance(error, NotEnoughWorkers):
            with contextlib.suppress(Error):  # The next try will meet any fault of this call.
                await self._session.workers(refresh=True)
            with contextlib.suppress(Unavailable, NotEnoughWorkers):
                if await self._stored.outdated(self._session):
                    return False  # No wait brings a replaced version back.
        if not outage.tries:
            progress.recoveries.append(f"{type(error).__name__}: {error}")
        outage.tries += 1
        return True

    def _last_word(self, error: Error) -> Error:
        """The error for the caller, which says how far the job came."""
        outage, remarks = self._outage, []
        if outage and self._patience(outage) == 0 and outage.plans == self._progress.plans:
            error = outage.first  # Why no second plan could be made is of less use.
        if outage and outage.tries and self._patience(outage):
            seconds = time.monotonic() - outage.since
            remarks.append(f"tried for {seconds:.0f} s to go on (see recovery=)")
        if error.report:  # A job of this computation has had its say.
            return error
        return with_report(error, self._progress.report(), *remarks)
