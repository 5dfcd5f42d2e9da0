"""When floats that span many orders of magnitude may be tried with fewer bits.

The bits that are left out can move a result only so far. Where both ends of that range round to the
same float, it is the correctly rounded one. If an entry stays in doubt, all bits are used.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from csacodes.client.inputs.base import JobInput
from csacodes.client.options import Options
from csacodes.client.run.planning import stored_primes
from csacodes.errors import LimitExceeded
from csacodes.jobs import Layout, ResultBounds
from csacodes.numbers import Profile

# With these spare bits, about one job in a hundred on random data has an entry in doubt.
_SPARE_BITS = 12
# A failed try then adds at most half to the job.
_LEAST_SAVING = 2


def can_shorten(operand: JobInput, precision: int) -> bool:
    profile = operand.profile
    return profile.dtype != "integer" and profile.bits > precision and not operand.stored


def _shortened(operand: JobInput, precision: int) -> Profile:
    profile = operand.profile
    if not can_shorten(operand, precision):
        return profile
    exponents = profile.exponents + np.int32(profile.bits - precision)
    return Profile(profile.dtype, precision, exponents, exact=False)


def _primes(layout: Layout, profiles: Sequence[Profile], dtype: str) -> float:
    try:
        return ResultBounds(layout, profiles, dtype, None).primes
    except LimitExceeded:
        return math.inf


def shortcut_precision(
    layout: Layout, operands: Sequence[JobInput], dtype: str, options: Options
) -> int | None:
    """The precision to try first, or None if the job should keep every bit from the start."""
    # A second run would show that the first was in doubt, and give the decoder a second result.
    discreet = options.private_result or any(
        each.scaling.rounds or each.fixed_by_owner or not each.profile.exact for each in operands
    )
    if discreet or dtype == "integer" or 0 in layout.result:
        return None
    least = np.finfo(dtype).nmant + 1 + _SPARE_BITS
    if not any(can_shorten(each, least) for each in operands):
        return None
    terms = layout.operation.bound([Fraction(1)] * len(operands), layout.items)
    chances = math.ceil(terms) * layout.analysis.degree * math.prod(layout.result)
    precision = min(least + chances.bit_length(), 1000)

    def primes_with(precision: int) -> float:
        return _primes(layout, [_shortened(each, precision) for each in operands], dtype)

    room = stored_primes(operands)
    exact = _primes(layout, [each.profile for each in operands], dtype)
    if exact <= room:
        return precision if _LEAST_SAVING * primes_with(precision) <= exact else None
    for fewer in range(precision, least - 1, -max((precision - least) // 4, 1)):
        if primes_with(fewer) <= room:
            return fewer
    return None
