"""The fields in which one job is computed side by side, and the numbers' images in them."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from csacodes.codes import powers
from csacodes.errors import LimitExceeded
from csacodes.field import Array, Field, SmallPrimeField, default_primes, get_field, sqrt_minus_one
from csacodes.field.blocks import blockwise
from csacodes.numbers.profile import Profile

MAX_PRIMES = 2048
# Every float is a 53-bit integer times 2**k, with k + _LOWEST in range(_POWERS).
_LOWEST, _POWERS = 1130, 2110
_SPLIT = 27


class Lane(NamedTuple):
    """A field, and for complex numbers the root of −1 in it that stands for i."""

    field: Field
    root: int = 0


def primes_for(bound: int) -> int:
    """How many default primes tell apart all integers up to ±bound, with a margin of 1 in 2^20."""
    needed = 2 * bound + (bound >> 19) + 1
    product = 1
    for count, prime in enumerate(
        default_primes(min(needed.bit_length() // 21 + 1, MAX_PRIMES)), 1
    ):
        product *= prime
        if product > needed:
            return count
    raise LimitExceeded(
        f"the result may need {needed.bit_length()} bits, more than {MAX_PRIMES} primes can hold; "
        "lower the degree, or pass precision= for floats"
    )


def prime_lanes(count: int, complex: bool) -> tuple[Lane, ...]:
    """One lane for each default prime, or two for complex numbers, as Z[i]/p is F_p × F_p."""
    if not complex:
        return tuple(Lane(get_field(prime)) for prime in default_primes(count))
    return tuple(
        Lane(get_field(prime), root)
        for prime in default_primes(count)
        for root in (sqrt_minus_one(prime), prime - sqrt_minus_one(prime))
    )


def powers_of_two(field: Field, first: int, count: int, step: int = 1) -> Array:
    """2**first, 2**(first + step), and so on."""
    start, ratio = field.from_ints([pow(2, first, field.order), pow(2, step, field.order)])[:, None]
    return field.mul(start, powers(field, ratio, count)[0])


@lru_cache(maxsize=256)
def _float_powers(field: Field) -> Array:
    return powers_of_two(field, -_LOWEST, _POWERS + _SPLIT)


def _real_residues(values: Array, exponents: Array, exact: bool) -> Callable[[Field], Array]:
    values, shift = values.astype(np.float64, copy=False), np.array(_LOWEST - 53, np.int32)
    if not exact:
        with np.errstate(under="ignore"):
            values, shift = np.rint(np.ldexp(values, -exponents)), shift + exponents
    fraction, power = np.frexp(values)
    index = (power + shift).astype(np.intp)
    fraction *= 2.0 ** (53 - _SPLIT)
    high = np.rint(fraction)
    low = (fraction - high) * 2.0**_SPLIT

    def image(field: Field) -> Array:
        table = _float_powers(field)

        def kernel(index: Array, high: Array, low: Array, out: Array) -> None:
            # Both halves are at most 2^26 and the powers below 2^21, so the sum is exact. Only the
            # index of a zero can be out of range.
            total = table[_SPLIT:].take(index, mode="clip")
            total *= high
            total += table.take(index, mode="clip") * low
            cast(SmallPrimeField, field).reduce(total, out=out)

        return blockwise(kernel, np.empty(index.shape), index, high, low)

    return image


def residues(values: Array, exponents: Array, profile: Profile) -> Callable[[Lane], Array]:
    """The map from a lane to the images of `values`, a part of the input that has `profile`."""
    if profile.dtype == "integer":
        return lambda lane: lane.field.from_ints(values)
    real = _real_residues(values.real, exponents, profile.exact)
    if not profile.complex:
        return lambda lane: real(lane.field)
    imaginary = _real_residues(values.imag, exponents, profile.exact)

    def image(lane: Lane) -> Array:
        field = lane.field
        return field.add(real(field), field.mul(imaginary(field), field.from_ints([lane.root])))

    return image
