"""What a round knows at its start, and what it learns of each worker."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

from csacodes.errors import Error
from csacodes.field import Array
from csacodes.jobs import Plan

# A spare's answer of up to this size is fetched whole, beside the others. On a fast link that takes
# less time than a digest's round trip and arithmetic.
_WHOLE_BYTES = 1 << 17
# A thousandth of the speed of BLAS, and a tenth of that of an upload on loopback.
_SLOWEST_PRODUCT_SECONDS, _SLOWEST_STEP_SECONDS = 50e-9, 3e-6
_SLOW_SYMBOL_SECONDS = 250e-9


@dataclass(frozen=True)
class Terms:
    ids: Sequence[str]
    #: The fewest answers that fix a result.
    dimension: int
    byzantine: int
    #: How many of the first workers give the results as they are, if that needs no decoding.
    plain: int
    #: Whether a spare worker is to confirm the result, and whether by a digest of its answer.
    check: bool
    by_digests: bool
    #: Seconds of silence after which a worker is given up.
    patience: float
    #: The time in which even a very slow worker computes its answer.
    slowest_seconds: Callable[[], float]
    #: Ample time for the round. A liar can answer at once, so the others' time will not do.
    honest_seconds: Callable[[], float]

    @property
    def threshold(self) -> int:
        return self.dimension + 2 * self.byzantine


def terms_of(plan: Plan, round: int, check: bool, patience: float) -> Terms:
    region = plan.region(round)
    answers = len(plan.lanes) * plan.code.groups * plan.code_batches_of(region)

    @cache
    def slowest_seconds() -> float:
        blocks = [plan.block(operand, region) for operand in range(len(plan.layout.items))]
        cost = plan.layout.operation.analyse(blocks)
        each = cost.products * _SLOWEST_PRODUCT_SECONDS + cost.steps * _SLOWEST_STEP_SECONDS
        return answers * each

    @cache
    def honest_seconds() -> float:
        blocks = [plan.block(i, region) for i, version in enumerate(plan.stored) if not version]
        symbols = len(plan.roster) * answers * sum(map(math.prod, blocks))
        return symbols * _SLOW_SYMBOL_SECONDS + slowest_seconds() / 100

    size = len(plan.lanes) * plan.answer_size(region) * plan.lanes[0].field.symbol_bytes
    return Terms(
        ids=[member.id for member in plan.roster],
        dimension=plan.schemes[0].dimension,
        byzantine=plan.byzantine,
        plain=plan.code.batch_size if plan.code.systematic and not plan.byzantine else 0,
        check=check and not plan.byzantine and len(plan.roster) > plan.threshold,
        by_digests=size > _WHOLE_BYTES,
        patience=patience,
        slowest_seconds=slowest_seconds,
        honest_seconds=honest_seconds,
    )


class Standing(Protocol):
    """What rounds remember of a worker for each other. `Record` explains it."""

    stalled: bool
    lagging_until: float


@dataclass(slots=True)
class Attempt:
    """One worker in one round, with the times at which it passed each point."""

    worker: int
    standing: Standing
    #: Its last sign of life.
    heard: float
    #: False for one that was known to lie when the round opened.
    takes_part: bool
    uploaded: float | None = None
    ready: float | None = None
    #: The start and the end of its latest download, which is of its answer or of a digest.
    asked: float | None = None
    done: float | None = None
    failed: float | None = None
    answer_bytes: int = 0
    digest_bytes: int = 0
    answer: Array | None = None
    digest: Array | None = None
    error: Error | None = None

    @property
    def pending(self) -> bool:
        return self.done is None and self.error is None
