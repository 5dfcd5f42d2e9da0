"""A round as a state machine."""

import math
from collections.abc import Sequence

from csacodes.errors import Error, Unavailable
from csacodes.user.round import events
from csacodes.user.round.algebra import Algebra
from csacodes.user.round.candidates import Candidates
from csacodes.user.round.terms import Attempt, Standing, Terms
from csacodes.user.round.waits import Course, Until, Waits

# While time alone may change a decision, it is taken again this often: the longer nothing has
# happened, the less often.
_LEAST_LOOK_SECONDS, _MOST_LOOK_SECONDS = 0.05, 0.25
# Once all shares are out, a worker has this many times the patience, beside the time to compute.
_LAST_PATIENCES = 6

SILENT = "it fell silent or took too long; see --patience"


class Round:
    """Give `step` a `Tick` to begin, then each event, and a `Tick` whenever `wake_at` has come."""

    def __init__(
        self,
        terms: Terms,
        algebra: Algebra,
        standings: Sequence[Standing],
        liars: set[int],
        now: float,
    ) -> None:
        """`now` is above 0. `liars` is the job's, and a malformed answer adds to it."""
        self._waits = waits = Waits(terms, standings, liars, now)
        self._course: Course[None] | None = Candidates(waits, algebra).course()
        self._until = Until.NEWS
        self.terms, self.opened, self.attempts = terms, now, waits.attempts
        self.all_uploaded = False
        self._deadline, self._last_news = math.inf, now
        self._look_at, self._expire_at = math.inf, now + terms.patience

    @property
    def wake_at(self) -> float:
        return min(self._look_at, self._expire_at)

    def step(self, event: events.Event, now: float) -> list[events.Action]:
        """What to do, now that `event` has happened."""
        waits = self._waits
        waits.now = now
        may_decide = self._note(event, now)
        if self._until is Until.VERDICT:
            may_decide = isinstance(event, events.Rejected)
        if may_decide and self._course:
            try:
                self._until = next(self._course)
            except Exception as error:
                self._course, self._until = None, Until.WORK
                waits.actions.append(events.GiveUp(error))
            self._look_at = math.inf
            if self._until is Until.NEWS_OR_TIME:
                pause = (now - self._last_news) / 4
                self._look_at = now + min(max(pause, _LEAST_LOOK_SECONDS), _MOST_LOOK_SECONDS)
        actions, waits.actions = waits.actions, []
        return actions

    def close(self) -> None:
        """Free the answers. Later events are still noted, but nothing is fetched or offered."""
        self._course, self._look_at = None, math.inf
        self._waits.wants_everything = False
        for attempt in self.attempts:
            attempt.answer = attempt.digest = None

    def waits_for(self) -> tuple[str, list[str]]:
        """What holds the round up, as ListJobs names it, and the ids of the workers concerned."""
        if self._until not in (Until.NEWS, Until.NEWS_OR_TIME):
            return "decoding", []
        ids, pending = self.terms.ids, [each for each in self._waits.honest() if each.pending]
        uploaded = sum(attempt.uploaded is not None for attempt in self.attempts)
        if not self.all_uploaded and uploaded < self.terms.threshold:
            return "uploads", [ids[each.worker] for each in pending if each.uploaded is None]
        return "workers", [ids[each.worker] for each in pending if each.asked or not each.ready]

    def _note(self, event: events.Event, now: float) -> bool:
        """Returns whether the event can change a decision."""
        match event:
            case events.Tick():
                self._give_up_the_silent(now)
                return True
            case events.Heartbeat(worker, compute_seconds, ready):
                attempt = self.attempts[worker]
                attempt.heard = now
                if ready or compute_seconds > 0:
                    claimed = compute_seconds if compute_seconds > 0 else 0
                    attempt.uploaded = max(now - claimed, self.opened)
                if not ready:
                    return False
                attempt.ready = now
            case events.Receiving(worker, size, is_digest):
                attempt = self.attempts[worker]
                attempt.heard = now
                if is_digest:
                    attempt.digest_bytes = size
                else:
                    attempt.answer_bytes = size
                return False
            case events.Received():
                self._receive(event, now)
            case events.Failed(worker, error, lied):
                if lied:
                    self._waits.liars.add(worker)
                self._fail(self.attempts[worker], error)
            case events.UploadFailed(worker, error):
                if self.attempts[worker].ready is None:
                    self._fail(self.attempts[worker], error)
            case events.UploadsEnded():
                # From now on, even a worker that reports progress for ever is given up in the end.
                self.all_uploaded = True
                seconds = _LAST_PATIENCES * self.terms.patience + self.terms.slowest_seconds()
                self._deadline = min(self._deadline, now + seconds)
                return False
            case events.Worked(work, outcome):
                work.outcome, work.finished = outcome, now
        self._last_news = now
        return True

    def _receive(self, event: events.Received, now: float) -> None:
        attempt = self.attempts[event.worker]
        attempt.done = now
        attempt.standing.stalled, attempt.standing.lagging_until = False, 0.0
        if not event.is_digest:
            attempt.answer = event.symbols
            return
        attempt.digest = event.symbols
        if self._waits.wants_everything:
            self._waits.fetch(attempt)

    def _fail(self, attempt: Attempt, error: Error) -> None:
        if attempt.error is None:
            attempt.error, attempt.failed = error.with_traceback(None), self._waits.now
            self._waits.actions.append(events.Drop(attempt.worker, error))

    def _give_up_the_silent(self, now: float) -> None:
        """Of those that have yet to be ready. A download is timed by its transport."""
        if now < self._expire_at:
            return
        self._expire_at = math.inf
        for attempt in self._waits.honest():
            if attempt.ready is None and attempt.error is None:
                due = min(attempt.heard + self.terms.patience, self._deadline)
                if due <= now:
                    self._fail(attempt, Unavailable(SILENT))
                else:
                    self._expire_at = min(self._expire_at, due)
