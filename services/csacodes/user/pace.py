"""Telling a worker that is slow from one that merely lost the race.

A round ends with its first answers, and a worker that is a millisecond behind then looks like one
that would take a minute. So now and then its task is left open for a little longer, to see.
"""

import asyncio
import time

from csacodes.user.round.terms import Attempt

# A worker is slow if it takes this many times as long as the typical one, and this much more.
_SLOW_FACTOR, _SLOW_SECONDS = 2, 0.25
# By then a worker has sent its first heartbeat, which tells whether it has its shares.
_HEARTBEAT_SECONDS = 0.75
# An upload that the round's end cuts off says little, unless it happens this often in a row.
_CUT_OFF_ROUNDS = 3
# A look costs the worker up to a round's work, so it rests for the time of this many rounds.
_REST_ROUNDS = 20


async def _wait_until(task: asyncio.Task[None], when: float) -> None:
    if when > time.monotonic():
        await asyncio.wait([task], timeout=when - time.monotonic())


class Pace:
    """Whether one worker keeps up with the others."""

    def __init__(self) -> None:
        self.is_slow = False
        #: The jobs that did without its answer because it was slow, and though it was not.
        self.slow_jobs = self.unneeded_jobs = 0
        self._undecided_jobs = self._cut_off_rounds = 0
        self._look: asyncio.Task[None] | None = None
        self._resting_until = 0.0
        #: The latest look may be, or was, at a task whose shares never came.
        self._in_doubt = False

    def job_did_without(self) -> None:
        """Count a job that did not use this worker, though the worker had not failed."""
        self._undecided_jobs += 1
        if not self._look:
            self._settle()

    def round_ended(
        self,
        attempt: Attempt,
        call: asyncio.Task[None],
        opened: float,
        typical: float,
        uploaded: bool,
    ) -> bool:
        """Judge the worker's part in a round. Returns True if it takes over its `call`.

        `typical` is the median time that the used workers took from `opened` until they were ready.
        With `uploaded`, every worker is known to have its shares.
        """
        due = opened + _SLOW_FACTOR * typical + _SLOW_SECONDS
        has_shares = uploaded or attempt.uploaded is not None
        is_rested = not self._look and time.monotonic() >= self._resting_until
        if attempt.ready:
            self._judge(slow=attempt.ready > due)
        elif time.monotonic() > due:
            self._judge(slow=True)
        elif is_rested or (self._in_doubt and has_shares):
            if self._look:
                self._look.cancel()
            self._in_doubt = not has_shares
            self._resting_until = time.monotonic() + _REST_ROUNDS * typical
            self._look = asyncio.create_task(self._look_on(attempt, call, opened, due, has_shares))
            self._look.add_done_callback(lambda look: self._look_ended(look, call))
            return True
        return False

    def download_stalled(self) -> None:
        self._judge(slow=True)

    async def _look_on(
        self,
        attempt: Attempt,
        call: asyncio.Task[None],
        opened: float,
        due: float,
        has_shares: bool,
    ) -> None:
        if not has_shares:
            await _wait_until(call, opened + _HEARTBEAT_SECONDS)
            if not attempt.uploaded and attempt.heard > opened:
                self._cut_off_rounds += 1
                self.is_slow |= self._cut_off_rounds >= _CUT_OFF_ROUNDS
                return
            self._in_doubt = False
        await _wait_until(call, due)
        if not attempt.error:
            self._judge(slow=not attempt.ready or attempt.ready > due)

    def _look_ended(self, look: asyncio.Task[None], call: asyncio.Task[None]) -> None:
        call.cancel()
        if look is self._look:  # Otherwise a later one has taken its place.
            self._look = None
            self._settle()

    def _judge(self, slow: bool) -> None:
        self.is_slow, self._cut_off_rounds, self._in_doubt = slow, 0, False

    def _settle(self) -> None:
        if self.is_slow:
            self.slow_jobs += self._undecided_jobs
        else:
            self.unneeded_jobs += self._undecided_jobs
        self._undecided_jobs = 0
