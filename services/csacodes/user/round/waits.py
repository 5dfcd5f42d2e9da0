"""Whom a round fetches, and for how long it waits: only the first that are ready are downloaded."""

import statistics
from collections.abc import Callable, Generator, Sequence
from enum import Enum, auto
from typing import TypeAlias, TypeVar, cast

from csacodes.codes import Challenge, answers_needed
from csacodes.errors import DecodingFailed
from csacodes.field import Array
from csacodes.transport.status import shortfall
from csacodes.user.round.algebra import Answers
from csacodes.user.round.events import Action, Fetch, Work
from csacodes.user.round.grace import Grace
from csacodes.user.round.terms import Attempt, Standing, Terms

# A download is doubled by a spare worker's once it is silent for this long, or once it has taken
# both a second and five times as long as the typical one.
_SILENT_SECONDS = 0.3
_SLOW_SECONDS, _SLOW_FACTOR = 1.0, 5

_T = TypeVar("_T")


class Until(Enum):
    """What a round is waiting for."""

    NEWS = auto()
    #: News of a worker, or a little time.
    NEWS_OR_TIME = auto()
    WORK = auto()
    VERDICT = auto()


#: A part of a round's course. It yields whenever it has to wait, and is resumed after an event.
Course: TypeAlias = Generator[Until, None, _T]


class Waits:
    """The workers of a round, and the ways to wait for them."""

    def __init__(
        self, terms: Terms, standings: Sequence[Standing], liars: set[int], now: float
    ) -> None:
        """`liars` is the job's, and its other rounds add to it. Those in it are ignored."""
        self.terms, self.liars = terms, liars
        self.opened = self.now = now
        self.attempts = [
            Attempt(worker, each, now, worker not in liars) for worker, each in enumerate(standings)
        ]
        #: What has been decided since the last step.
        self.actions: list[Action] = []
        #: Once it is set, workers are asked for digests, until `everything` is wanted.
        self.challenge: Challenge | None = None
        self.wants_everything = False

    def honest(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if attempt.worker not in self.liars]

    def answers(self) -> dict[int, Array]:
        """The answers so far, in the order of their arrival."""
        arrived = sorted(self.honest(), key=lambda attempt: attempt.done or 0)
        return {each.worker: each.answer for each in arrived if each.answer is not None}

    def digests(self) -> dict[int, Array]:
        return {each.worker: each.digest for each in self.honest() if each.digest is not None}

    def fetch(self, attempt: Attempt) -> None:
        attempt.asked, attempt.heard, attempt.done = self.now, self.now, None
        self.actions.append(
            Fetch(attempt.worker, None if self.wants_everything else self.challenge)
        )

    def _counted_on(self, attempts: list[Attempt]) -> int:
        """The downloads that are complete, or are going well."""
        took = [each.done - each.asked for each in attempts if each.done and each.asked]
        count = len(took)
        for attempt in attempts:
            if attempt.asked and attempt.pending:
                taken = self.now - attempt.asked
                slow = taken > _SLOW_SECONDS and bool(took)
                slow = slow and taken > _SLOW_FACTOR * statistics.median(took)
                attempt.standing.stalled |= slow or self.now - attempt.heard > _SILENT_SECONDS
                count += not attempt.standing.stalled
        return count

    def _ask(self, count: int) -> bool:
        """Start downloads until `count` can be counted on. Returns whether spares remain."""
        attempts = self.honest()
        missing = count - self._counted_on(attempts)
        ready = [each for each in attempts if each.ready and not each.asked and each.pending]
        ready.sort(key=lambda each: (each.standing.stalled, each.ready))
        while ready and missing > 0:
            attempt = ready.pop(0)
            self.fetch(attempt)
            missing -= not attempt.standing.stalled
        return bool(ready)

    def _check_enough_are_left(self, need: int) -> None:
        if sum(attempt.error is None for attempt in self.honest()) < need:
            terms, lied = self.terms, DecodingFailed("it was caught lying")
            failures = {
                terms.ids[attempt.worker]: attempt.error or lied
                for attempt in self.attempts
                if attempt.error or attempt.worker in self.liars
            }
            raise shortfall(
                f"the job needs {terms.threshold} of {len(terms.ids)} workers", failures
            )

    def enough(self, spares: int = 0) -> Course[dict[int, Array]]:
        """The first threshold-many answers, or sooner the plain ones of a systematic code.

        Up to `spares` more are asked for, and not waited for.
        """
        terms, plain = self.terms, range(self.terms.plain)
        while True:
            need = answers_needed(terms.dimension, terms.byzantine, len(self.liars))
            answers = self.answers()
            if plain and all(worker in answers for worker in plain):
                return {worker: answers[worker] for worker in plain}
            if len(answers) >= need:
                return dict(list(answers.items())[:need])
            self._check_enough_are_left(need)
            yield Until.NEWS_OR_TIME if self._ask(need + spares) else Until.NEWS

    def witnesses(self, challenge: Challenge | None) -> Course[bool]:
        """Hear one worker more than the bare minimum, if one answers in time.

        Those not yet asked send their digests for `challenge`, or without one their answers.
        """
        self.challenge = challenge
        need, grace = self.terms.dimension + 1, Grace(self.terms, self.opened, self.now)
        while True:
            attempts = self.honest()
            missing = need - sum(attempt.done is not None for attempt in attempts)
            if missing <= 0:
                return True
            self._ask(need)
            if grace.awaited(attempts, self.now) < missing:
                return False
            yield Until.NEWS_OR_TIME

    def everything(self) -> Course[dict[int, Array]]:
        """All whole answers. One more may be the one that outvotes the liars, so each gets time."""
        self.wants_everything = True
        for attempt in self.attempts:
            if attempt.done and attempt.answer is None and not attempt.error:
                self.fetch(attempt)
        grace = Grace(self.terms, self.opened, self.now)
        while True:
            self._ask(len(self.attempts))
            if not grace.awaited(self.honest(), self.now):
                return self.answers()
            yield Until.NEWS_OR_TIME

    def another(self, known: set[int]) -> Course[bool]:
        """Wait until the answers are not those of `known`, for as long as any worker is at work."""
        while self.answers().keys() == known:
            if not any(attempt.pending for attempt in self.honest()):
                return False
            self._ask(len(self.attempts))
            yield Until.NEWS
        return True

    def start(self, function: Callable[[], _T], answers: Answers) -> Work[_T]:
        """Have arithmetic on `answers` done, while the round goes on."""
        work = Work(function, sum(each.size for each in answers.values()) + len(answers) ** 2)
        self.actions.append(cast(Work[object], work))
        return work

    def outcome(self, work: Work[_T]) -> Course[_T]:
        while work.finished is None:
            yield Until.WORK
        if isinstance(work.outcome, Exception):
            raise work.outcome
        return cast(_T, work.outcome)

    def worked(self, function: Callable[[], _T], answers: Answers) -> Course[_T]:
        return self.outcome(self.start(function, answers))
