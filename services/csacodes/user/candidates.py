"""The results that a round can offer, the likeliest first.

The first is nearly always taken. More are needed when more workers lie than `byzantine` covers:
then spare answers are fetched, and a client that holds the inputs can tell which result is right.
"""

import functools
import itertools
import math
import random
from collections.abc import AsyncGenerator, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csacodes.codes import decode, disagreeing
from csacodes.errors import DecodingFailed
from csacodes.field import Array
from csacodes.jobs import Plan
from csacodes.user.collect import Collector
from csacodes.wire.tasks import offload

_MAX_GUESSES = 128


@dataclass(frozen=True)
class Candidate:
    #: For each lane, the input of `join`.
    rows: list[Array]
    used: frozenset[int]
    liars: frozenset[int]


def _decoded(plan: Plan, answers: Mapping[int, Array], dropped: int) -> Candidate:
    batch = range(plan.code._batch)
    if plan.code.systematic and not plan.byzantine and set(answers) == set(batch):
        rows = [np.stack([answers[w][lane] for w in batch]) for lane in range(len(plan.lanes))]
        return Candidate(rows, frozenset(batch), frozenset())
    decoded = decode(plan.schemes, answers, plan.byzantine, dropped)
    return Candidate(decoded.rows, frozenset(answers) - decoded.liars, decoded.liars)


def _guessed(plan: Plan, answers: Mapping[int, Array], trusted: tuple[int, ...]) -> Candidate:
    rows = decode(plan.schemes, {worker: answers[worker] for worker in trusted}).rows
    liars = frozenset(disagreeing(plan.schemes, answers, trusted))
    return Candidate(rows, frozenset(answers) - liars, liars)


def _subsets(workers: list[int], size: int) -> Iterator[tuple[int, ...]]:
    if math.comb(len(workers), size) <= _MAX_GUESSES:
        return itertools.combinations(workers, size)
    chooser = random.SystemRandom()
    return (tuple(chooser.sample(workers, size)) for _ in range(4 * _MAX_GUESSES))


async def candidates(
    plan: Plan, collector: Collector, liars: set[int]
) -> AsyncGenerator[Candidate]:
    """Asking for the next means that the client rejected the last. Ends with DecodingFailed."""
    answers = await collector.enough()
    rejected: list[frozenset[int]] = []
    while True:
        entries = sum(answer.size for answer in answers.values()) + len(answers) ** 2
        try:
            candidate = await offload(
                functools.partial(_decoded, plan, answers, len(liars)), entries
            )
        except DecodingFailed as error:
            failure = error
        else:
            if not any(used <= candidate.used for used in rejected):
                yield candidate
                rejected.append(candidate.used)
        if rejected:
            failure = DecodingFailed(
                f"the result failed the check against the inputs, and the {len(answers)} answers "
                f"hold no right one: more than byzantine={plan.byzantine} workers lie; raise it"
            )
            for trusted in _subsets(sorted(answers), plan.schemes[0].dimension):
                if len(rejected) <= _MAX_GUESSES and not any(
                    used >= set(trusted) for used in rejected
                ):
                    candidate = await offload(functools.partial(_guessed, plan, answers, trusted))
                    yield candidate
                    rejected.append(candidate.used)
        if not await collector.spares(len(answers.keys() - liars)):
            raise failure
        answers = collector.answers()
