"""Long integers times powers of two, rounded once to the nearest float, with ties to even."""

import numpy as np

from csacodes.field import Array

DIGIT_BITS = 16
#: The leading digits hold at least 63 bits, more than any float keeps.
LEADING_DIGITS = 5
_BASE = float(2**DIGIT_BITS)


def _leading(digits: Array) -> tuple[Array, Array, Array]:
    """The leading digits as two exact floats, and the place of the last of those digits.

    All lower digits together are below one unit of that place, and no rounding boundary lies
    strictly between two units. So a quarter of a unit, with their sign, stands in for them.
    """
    count, width = digits.shape
    places = np.arange(count, dtype=np.int16)[:, None]
    top = ((digits != 0) * places).max(axis=0)
    last = np.maximum(top.astype(np.intp) - (LEADING_DIGITS - 1), 0)
    # Centred digits have the sign of the highest one that is not zero.
    marked = digits[: int(last.max()) + 1].copy()
    for place in range(1, len(marked)):
        marked[place] += 0.25 * np.sign(marked[place - 1])
    index = last * width + np.arange(width)
    second, third, fourth, fifth = (digits[up:].take(index) for up in range(1, LEADING_DIGITS))
    high = ((fifth * _BASE + fourth) * _BASE + third) * _BASE**2
    return high, second * _BASE + marked.take(index), last


def nearest_floats(digits: Array, exponents: Array, dtype: str) -> Array:
    """The nearest values of `dtype`, or of its parts if it is complex; infinite past its range.

    Each column of `digits` is one integer in centred digits, the lowest first.
    """
    info = np.finfo(dtype)
    high, low, last = _leading(digits)
    exponents = exponents + (DIGIT_BITS * last).astype(np.int32)
    total = high + low  # The one rounding, for a float64 that is not subnormal.
    with np.errstate(over="ignore", under="ignore"):
        if info.bits == 64:
            values: Array = np.ldexp(total, exponents)
            if not ((np.abs(values) <= info.tiny) & (total != 0)).any():
                return values
        # Fewer bits are kept. A second rounding is wrong only where the first one made a tie.
        step = np.maximum(np.frexp(total)[1] + exponents - 1, info.minexp) - info.nmant
        steps = np.ldexp(total, exponents - step)
        nearest = np.rint(steps)
        dropped = low - (total - high)
        made_tie = (np.abs(steps - nearest) == 0.5) & (dropped != 0)
        nearest[made_tie] = steps[made_tie] + 0.5 * np.sign(dropped[made_tie])
        narrow: Array = np.ldexp(nearest, step).astype(info.dtype)
    return narrow
