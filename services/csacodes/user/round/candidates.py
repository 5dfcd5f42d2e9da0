"""The results that a round offers, the likeliest first, and whom it blames.

The first comes from the fewest answers, is confirmed by a spare worker, and is nearly always taken.
If a spare contradicts it, or the client rejects it, all answers are fetched in full and the decoder
corrects them. Past that, a client that holds the inputs can tell which of many guesses is right.

Only answers that agree beyond the bare minimum prove that another is a lie. The client's verdict
proves nothing of the kind, as a wrong answer can be among those that give the right result.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from csacodes.errors import DecodingFailed
from csacodes.user.round.algebra import MAX_GUESSES, Algebra, Answers, Candidate
from csacodes.user.round.events import Offer
from csacodes.user.round.waits import Course, Until, Waits


def _disagreement(least: int, count: int) -> DecodingFailed:
    if count < least + 2:
        return DecodingFailed(
            f"the workers' answers contradict each other, so one of them lies, and it takes "
            f"{least + 2} answers to tell which, where there are {count}; add workers, or set "
            "byzantine=1 so that the job is planned with room to correct a liar"
        )
    return DecodingFailed(
        f"more than one of {count} answers is wrong, and they cannot be corrected; raise byzantine "
        "or add workers"
    )


class Candidates:
    def __init__(self, waits: Waits, algebra: Algebra) -> None:
        self._waits, self._algebra, self._terms = waits, algebra, waits.terms
        #: For each result that the client has rejected, the workers that agreed with it.
        self._rejected: list[frozenset[int]] = []

    def _decoded(self, answers: Answers, byzantine: int = 0, dropped: int = 0) -> Course[Candidate]:
        decode = partial(self._algebra.decoded, answers, byzantine, dropped)
        return self._waits.worked(decode, answers)

    def _checked_by_answers(self) -> Course[Candidate]:
        """The first result, with any spare's answer as witness. DecodingFailed if they differ."""
        waits = self._waits
        first = yield from waits.enough(spares=1)
        start = waits.now
        heard = yield from waits.witnesses(None)
        seconds = waits.now - start
        candidate = yield from self._decoded(first | waits.answers() if heard else first)
        if candidate.liars:
            raise DecodingFailed("the answers contradict each other")
        witnesses = candidate.used - first.keys()
        return Candidate(candidate.rows, frozenset(first), frozenset(), witnesses, seconds)

    def _checked_by_digests(self) -> Course[Candidate]:
        """The first result, with any spare's digest as witness. DecodingFailed if they differ."""
        waits, algebra, least = self._waits, self._algebra, self._terms.dimension
        first = yield from waits.enough()
        # Only now, when the answers that give the result can no longer change.
        challenge = algebra.challenge()
        decoding = waits.start(partial(algebra.decoded, first), first)
        digesting = waits.start(partial(algebra.digests, challenge, first), first)
        heard = yield from waits.witnesses(challenge)
        candidate = yield from waits.outcome(decoding)
        digests = yield from waits.outcome(digesting)
        if heard:
            whole = {w: answer for w, answer in waits.answers().items() if w not in first}
            digests = digests | waits.digests()
            if whole:
                digests |= yield from waits.worked(
                    partial(algebra.digests, challenge, whole), whole
                )
            compare = partial(algebra.dissenters, digests, list(digests)[:least])
            if (yield from waits.worked(compare, digests)):
                raise DecodingFailed("the digests contradict each other")
            if len(digests) > least:
                candidate = replace(candidate, witnesses=frozenset(digests) - candidate.used)
        return replace(candidate, check_seconds=waits.now - (decoding.finished or waits.now))

    def _first(self) -> Course[Candidate]:
        terms = self._terms
        if not terms.check:
            answers = yield from self._waits.enough()
            return (yield from self._decoded(answers, terms.byzantine, len(self._waits.liars)))
        if terms.by_digests:
            return (yield from self._checked_by_digests())
        return (yield from self._checked_by_answers())

    def _corrected(self, answers: Answers) -> Course[Candidate]:
        """A result on which more than the bare minimum of answers agree, or DecodingFailed."""
        waits, algebra, least = self._waits, self._algebra, self._terms.dimension
        spares = len(answers) - least
        if self._terms.byzantine:
            return (yield from self._decoded(answers, self._terms.byzantine, len(waits.liars)))
        if spares < 1:
            raise _disagreement(least, len(answers))
        try:
            candidate = yield from self._decoded(answers, byzantine=1 if spares >= 2 else 0)
        except DecodingFailed:
            raise _disagreement(least, len(answers)) from None
        if waits.challenge and (digests := waits.digests()):
            # A worker may have lied in its digest alone.
            trusted = {worker: answers[worker] for worker in sorted(candidate.used)[:least]}
            true = yield from waits.worked(
                partial(algebra.digests, waits.challenge, trusted), trusted
            )
            compare = partial(algebra.dissenters, digests | true, list(trusted))
            off = yield from waits.worked(compare, digests)
            changed = {w for w in true.keys() & digests if not np.array_equal(true[w], digests[w])}
            candidate = replace(candidate, liars=candidate.liars | off | changed)
        return candidate

    def _guessed(self, answers: Answers, trusted: tuple[int, ...]) -> Candidate:
        """The result that `trusted` give. It names no liar, as nothing proves them honest."""
        rows = self._algebra.decoded({worker: answers[worker] for worker in trusted}).rows
        return Candidate(rows, frozenset(answers) - self._algebra.dissenters(answers, trusted))

    def _offer(self, candidate: Candidate) -> Course[None]:
        """It returns only if the client rejects the result."""
        self._waits.actions.append(Offer(candidate))
        yield Until.VERDICT
        self._rejected.append(candidate.used)

    def _offer_guesses(self, answers: Answers) -> Course[None]:
        rejected = self._rejected
        for trusted in self._algebra.subsets(sorted(answers)):
            if len(rejected) <= MAX_GUESSES and not any(used >= set(trusted) for used in rejected):
                guess = partial(self._guessed, answers, trusted)
                yield from self._offer((yield from self._waits.worked(guess, answers)))

    def course(self) -> Course[None]:
        """The whole round. It ends only by raising, once it has nothing more to offer."""
        try:
            candidate = yield from self._first()
        except DecodingFailed:
            pass
        else:
            yield from self._offer(candidate)
        while True:
            answers = yield from self._waits.everything()
            try:
                candidate = yield from self._corrected(answers)
            except DecodingFailed as error:
                failure = error
            else:
                if not any(used <= candidate.used for used in self._rejected):
                    yield from self._offer(candidate)
            if self._rejected:
                failure = DecodingFailed(
                    f"the result failed the check against the inputs, and the {len(answers)} "
                    f"answers hold no right one: more than byzantine={self._terms.byzantine} "
                    "workers lie; raise it"
                )
                yield from self._offer_guesses(answers)
            if not (yield from self._waits.another(set(answers))):
                raise failure
