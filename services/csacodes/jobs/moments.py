"""The exact sums of a table's columns, and of their products, in one pass of bounded memory.

A block of rows is cut into digits so short that BLAS sums their products with no rounding.
"""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from csacodes.field import Array, checkpoint
from csacodes.jobs.exact import ExactOperand, size_and_error
from csacodes.jobs.operand import Operand
from csacodes.numbers import Profile, release_pages

#: In a pair of columns, it stands for a column of ones.
ONES = -1
MAX_MOMENTS = 1 << 18

# 2^11 products of two digits below 2^21 sum to less than 2^53, and 2^10 such sums fit in int64.
_DIGIT_BITS, _MOST_ROWS, _MOST_SUMS = 21, 1 << 11, 1 << 10
_BLOCK_ENTRIES = 1 << 15
# Floats of one block that span more bits than this could underflow when scaled together.
_WIDEST_FLOATS = 900

#: Digits, and the power of two that they count.
_Digits = Iterator[tuple[int, Array]]


def _integer_digits(block: Array, bits: int, exponent: int) -> _Digits:
    for shift in range(0, bits + 1, _DIGIT_BITS):
        digits = block >> shift
        if shift + _DIGIT_BITS <= bits:  # The highest digit keeps the sign.
            digits = digits & ((1 << _DIGIT_BITS) - 1)
        yield exponent + shift, digits.astype(np.float64)


def _float_digits(block: Array, exponent: int) -> _Digits:
    """It overwrites `block`."""
    place = int(np.frexp(max(block.max(), -block.min()))[1])
    np.ldexp(block, -place, out=block)
    while block.any():
        block *= 2.0**_DIGIT_BITS
        digits = np.trunc(block)
        block -= digits
        place -= _DIGIT_BITS
        yield exponent + place, digits


def _digits(block: Array, profile: Profile) -> _Digits:
    """Those of the block's entries, once they are rounded as the profile says."""
    exponent = int(profile.exponents)
    if profile.dtype == "integer":
        if block.dtype.itemsize < 8:
            block = block.astype(np.int64)
        bits = max(int(block.max()), -int(block.min())).bit_length()
        return _integer_digits(block, bits, 0)
    block = block.astype(np.float64)
    if not profile.exact:
        with np.errstate(under="ignore"):
            return _float_digits(np.rint(np.ldexp(block, -exponent)), exponent)
    if profile.bits <= _WIDEST_FLOATS:
        return _float_digits(block, 0)
    fractions, powers = np.frexp(block)
    lowest = int(powers.min())
    whole = np.ldexp(fractions, 53).astype(np.int64).astype(object) << (powers - lowest).astype(
        object
    )
    return _integer_digits(whole, int(powers.max()) - lowest + 53, lowest - 53)


class _Total:
    """A sum of arrays of integers below 2^53, each times a power of two."""

    def __init__(self, shape: tuple[int, ...], lowest: int) -> None:
        """No term counts a lower power than `lowest`."""
        self._whole, self._lowest = np.zeros(shape, object), lowest
        self._partial: dict[int, Array] = {}
        self._counts: Counter[int] = Counter()

    def _carry(self, power: int) -> None:
        self._whole += self._partial.pop(power).astype(object) << (power - self._lowest)
        del self._counts[power]

    def add(self, power: int, term: Array) -> None:
        if power not in self._partial and len(self._partial) >= 32:
            self._carry(next(iter(self._partial)))
        self._partial[power] = self._partial.get(power, 0) + term.astype(np.int64)
        self._counts[power] += 1
        if self._counts[power] == _MOST_SUMS:
            self._carry(power)

    def in_units(self, exponent: int) -> Array:
        """The sum, which must be a multiple of 2**exponent, in those units."""
        for power in list(self._partial):
            self._carry(power)
        whole: Array = self._whole >> (exponent - self._lowest)
        return whole


def moments_profile(rows: int, profile: Profile) -> Profile:
    """It follows from the table's profile alone, and so tells no more than that does."""
    exponent = min(2 * int(profile.exponents), 0)
    top = 2 * max(int(profile.exponents) + profile.bits, 0) + rows.bit_length()
    dtype = "integer" if profile.dtype == "integer" else "float64"
    return Profile(dtype, top - exponent, np.array(exponent, np.int32))


def moments_error(rows: int, profile: Profile) -> float:
    """The most by which the rounding of the table moves a moment."""
    size, error = size_and_error(profile)
    moved = rows * error * max(2 * size + error, Fraction(1))
    return float(moved) if moved < 2**1023 else np.inf


def moments_bytes(pairs: Array, profile: Profile) -> int:
    """About the memory that `moments` takes."""
    columns = len(np.unique(pairs))
    entries = len(pairs) if _is_sparse(pairs, columns) else columns**2
    digits = profile.bits // _DIGIT_BITS + 3
    return entries * (512 + profile.bits) + 24 * digits * max(_BLOCK_ENTRIES, 256 * columns)


def _is_sparse(pairs: Array, columns: int) -> bool:
    """Whether so few products are wanted that the whole Gram matrix is not worth computing."""
    return int((pairs.min(axis=1) != ONES).sum()) <= columns


def moments(table: Operand, pairs: Array) -> ExactOperand:
    """For each pair of columns, the sum over all rows of their product; as a batch of one.

    The table is real, has one scale, and has two axes or is one column.
    """
    rows, profile = len(table.array), table.profile
    used = np.unique(pairs[pairs != ONES])
    low, high = np.searchsorted(used, np.sort(pairs, axis=1)).T
    ones = (pairs == ONES).sum(axis=1)
    left, right = low[ones == 0], high[ones == 0]
    sparse = _is_sparse(pairs, len(used))
    result = moments_profile(rows, profile)
    exponent = int(result.exponents)
    lowest = exponent - 2 * (53 + _DIGIT_BITS)
    sums = _Total((len(used),), lowest)
    # Products of two different digits count twice, once as they are and once mirrored.
    squares, crosses = (_Total((len(left),) if sparse else (len(used),) * 2, lowest) for _ in "ab")
    step = min(max(_BLOCK_ENTRIES // max(len(used), 1), 256), _MOST_ROWS)
    for count, start in enumerate(range(0, rows if len(used) else 0, step)):
        checkpoint()
        block = np.asarray(table.array[start : start + step])
        block = block.reshape(len(block), -1)
        if len(used) < block.shape[1]:
            block = block[:, used]
        earlier: list[tuple[int, Array]] = []
        for power, digits in _digits(block, profile):
            if not digits.any():
                continue
            earlier.append((power, digits))
            sums.add(power, np.ones(len(digits)) @ digits)
            for other_power, other in earlier if len(left) else ():
                total = squares if other is digits else crosses
                if not sparse:
                    total.add(power + other_power, digits.T @ other)
                    continue
                for a, b in [(left, right), (right, left)][: 1 + (other is not digits)]:
                    total.add(power + other_power, np.einsum("ij,ij->j", digits[:, a], other[:, b]))
        if count % 16 == 15:
            release_pages(table.array)
    release_pages(table.array)
    found = np.full(len(pairs), rows << -exponent, object)
    found[ones == 1] = sums.in_units(exponent)[high[ones == 1]]
    same, mixed = squares.in_units(lowest), crosses.in_units(lowest)
    products = same + mixed if sparse else (same + mixed + mixed.T)[left, right]
    found[ones == 0] = products >> (exponent - lowest)
    return ExactOperand(found[None], result)
