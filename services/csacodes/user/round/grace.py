"""How long a round that could end waits for spare workers to check it."""

from collections.abc import Iterable

from csacodes.user.round.terms import Attempt, Terms

# A worker that has missed its heartbeats for this long is frozen or hung.
_FROZEN_SECONDS = 1.5
# One that shows life gets this long, and a multiple of the time that the round has taken.
_LEAST_SECONDS, _ROUND_FACTOR = 3.0, 2
# One that was given up lately gets only a moment, so that it can show that it has recovered.
_MOMENT_SECONDS, _MOMENT_FACTOR = 0.05, 0.25
_REMEMBERED_SECONDS, _REMEMBERED_FACTOR = 60.0, 10
# Two looks this far apart mean that this process was held up, and could not have heard anyone.
_HELD_UP_SECONDS = 0.5


class Grace:
    """One wait for spare workers. It starts when the answers that are needed have arrived."""

    def __init__(self, terms: Terms, opened: float, now: float) -> None:
        self._terms = terms
        self._start = self._looked = now
        self._round_seconds = now - opened
        self._listening_since = opened

    def _is_silent(self, attempt: Attempt, now: float) -> bool:
        if attempt.ready and not attempt.asked:
            return False  # It has nothing to say until it is asked.
        limit = _FROZEN_SECONDS
        if attempt.asked:  # No heartbeat comes while it works out a digest.
            limit += _MOMENT_FACTOR * self._round_seconds
        return now - max(attempt.heard, self._listening_since) > limit

    def _is_awaited(self, attempt: Attempt, now: float) -> bool:
        standing, waited = attempt.standing, now - self._start
        if waited < _MOMENT_SECONDS:
            return True
        silent = self._is_silent(attempt, now)
        if now < standing.lagging_until:
            return not silent and waited < _MOMENT_FACTOR * self._round_seconds
        ample = max(_ROUND_FACTOR * self._round_seconds, self._terms.honest_seconds())
        if silent or waited > _LEAST_SECONDS + ample:
            standing.lagging_until = now + max(_REMEMBERED_SECONDS, _REMEMBERED_FACTOR * waited)
            return False
        return True

    def awaited(self, attempts: Iterable[Attempt], now: float) -> int:
        """How many of `attempts` are still worth waiting for. The others are remembered."""
        if now - self._looked > _HELD_UP_SECONDS:
            self._listening_since = now
        self._looked = now
        return sum(self._is_awaited(attempt, now) for attempt in attempts if attempt.pending)
