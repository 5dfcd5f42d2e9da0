"""The arithmetic on a round's answers. It decides nothing."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csacodes.codes import Challenge, Scheme, decode, disagreeing
from csacodes.field import Array

MAX_GUESSES = 128

Answers = Mapping[int, Array]


@dataclass(frozen=True)
class Candidate:
    """A result that a round can offer."""

    #: For each lane, the input of `join`.
    rows: list[Array]
    used: frozenset[int]
    liars: frozenset[int] = frozenset()
    #: Spare workers that agree with those used, and the time that it took to hear them.
    witnesses: frozenset[int] = frozenset()
    check_seconds: float = 0.0


class Algebra:
    def __init__(self, schemes: Sequence[Scheme], answer_size: int) -> None:
        self._schemes, self._answer_size = schemes, answer_size

    def decoded(self, answers: Answers, byzantine: int = 0, dropped: int = 0) -> Candidate:
        """As `decode`, which raises DecodingFailed."""
        code = self._schemes[0].code
        batch, lanes = range(code.batch_size), range(len(self._schemes))
        if code.systematic and not byzantine and set(answers) == set(batch):
            rows = [np.stack([answers[worker][lane] for worker in batch]) for lane in lanes]
            return Candidate(rows, frozenset(batch))
        decoded = decode(self._schemes, answers, byzantine, dropped)
        return Candidate(decoded.rows, frozenset(answers) - decoded.liars, decoded.liars)

    def challenge(self) -> Challenge:
        return Challenge.draw([scheme.field for scheme in self._schemes], self._answer_size)

    def digests(self, challenge: Challenge, answers: Answers) -> dict[int, Array]:
        return {worker: challenge.digest(answer) for worker, answer in answers.items()}

    def dissenters(self, answers: Answers, trusted: Sequence[int]) -> set[int]:
        """The workers whose answers or digests are off the codeword that `trusted` fix."""
        return disagreeing(self._schemes, answers, trusted)

    def subsets(self, workers: list[int]) -> Iterator[tuple[int, ...]]:
        """Sets of workers that are just enough for a result: all, or many at random."""
        size = self._schemes[0].dimension
        if math.comb(len(workers), size) <= MAX_GUESSES:
            return itertools.combinations(workers, size)
        chooser = random.SystemRandom()
        return (tuple(chooser.sample(workers, size)) for _ in range(4 * MAX_GUESSES))
