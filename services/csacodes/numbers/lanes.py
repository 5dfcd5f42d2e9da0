"""The fields in which one job is computed side by side, and the numbers' residues in them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple, cast

import numpy as np

from csacodes.codes import powers
from csacodes.errors import LimitExceeded
from csacodes.field import (
    BYTE_PRIMES,
    Array,
    CompiledField,
    Field,
    Grid,
    SmallPrimeField,
    default_primes,
    get_field,
    sqrt_minus_one,
)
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


@dataclass(frozen=True)
class LaneFamily:
    """Primes of one width, in descending order. A job's lanes all come from one family."""

    #: The first so many primes, or fewer if it has no more. For complex numbers, all are 1 mod 4.
    primes: Callable[[int, bool], Sequence[int]]
    #: Whether it may have a prime of this size, in this release or in another.
    admits: Callable[[int], bool]
    #: Each prime is at least 2**least_bits.
    least_bits: int

    def count_for(self, bound: int, complex: bool = False) -> int:
        """How many primes tell apart all integers up to ±bound, with a margin of 1 in 2^20.

        It is 0 if all of them together do not.
        """
        needed, product = 2 * bound + (bound >> 19) + 1, 1
        most = needed.bit_length() // self.least_bits + 1
        for count, prime in enumerate(self.primes(most, complex), 1):
            product *= prime
            if product > needed:
                return count
        return 0

    def lanes(self, count: int, complex: bool) -> tuple[Lane, ...]:
        """Those of the first `count` primes, or none if there are not so many.

        A prime has one lane, or two for complex numbers, as Z[i]/p is F_p × F_p.
        """
        primes = self.primes(count, complex)
        if len(primes) < count:
            return ()
        if not complex:
            return tuple(Lane(get_field(prime)) for prime in primes)
        lanes = []
        for prime in primes:
            field, root = get_field(prime), sqrt_minus_one(prime)
            lanes += [Lane(field, root), Lane(field, prime - root)]
        return tuple(lanes)


#: Primes of 22 bits, which serve every job.
WIDE_LANES = LaneFamily(
    primes=lambda count, complex: default_primes(min(count, MAX_PRIMES)),
    admits=lambda order: 2**21 < order < 2**22,
    least_bits=21,
)
#: Primes below 256, for products on workers that multiply bytes.
BYTE_LANES = LaneFamily(
    primes=lambda count, complex: [p for p in BYTE_PRIMES if p % 4 == 1 or not complex][:count],
    admits=lambda order: order in BYTE_PRIMES,
    least_bits=1,
)
LANE_FAMILIES = (WIDE_LANES, BYTE_LANES)


def primes_for(bound: int) -> int:
    """How many of the wide primes a result of up to ±bound needs."""
    if count := WIDE_LANES.count_for(bound):
        return count
    raise LimitExceeded(
        f"the result may need {bound.bit_length() + 1} bits, more than {MAX_PRIMES} primes can "
        "hold; lower the degree, or pass precision= for floats"
    )


def powers_of_two(field: Field, first: int, count: int, step: int = 1) -> Array:
    """2**first, 2**(first + step), and so on."""
    start, ratio = field.from_ints([pow(2, first, field.order), pow(2, step, field.order)])[:, None]
    return field.mul(start, powers(field, ratio, count)[0])


@lru_cache(maxsize=256)
def _float_powers(field: Field) -> Array:
    return powers_of_two(field, -_LOWEST, _POWERS + _SPLIT)


def on_grid(values: Array, exponents: Array, profile: Profile) -> tuple[Array, Grid] | None:
    """Real floats in the form that the compiled core takes, unless they span too many bits."""
    lowest, highest = int(exponents.min()), int(exponents.max())
    grid = Grid(lowest, highest - lowest + profile.bits)
    if not grid.fits_a_float or highest + profile.bits > 1023:
        return None
    if highest > lowest and not profile.exact:  # The core rounds only to one grid for all.
        with np.errstate(under="ignore"):
            steps = np.rint(np.ldexp(values.astype(np.float64, copy=False), -exponents))
        values = np.ldexp(steps, exponents)
    return values, grid


def _real_residues(values: Array, exponents: Array, profile: Profile) -> Callable[[Field], Array]:
    """The map from a field to the residues of real floats.

    What all fields share is prepared once, when the first of them needs it.
    """
    gridded = cache(lambda: on_grid(values, exponents, profile))
    general = cache(lambda: _table_residues(values, exponents, profile.exact))

    def residues_in(field: Field) -> Array:
        if isinstance(field, CompiledField) and (ready := gridded()):
            return field.from_floats(*ready)
        return general()(field)

    return residues_in


def _table_residues(values: Array, exponents: Array, exact: bool) -> Callable[[Field], Array]:
    values, shift = values.astype(np.float64, copy=False), np.array(_LOWEST - 53, np.int32)
    if not exact:
        with np.errstate(under="ignore"):
            values, shift = np.rint(np.ldexp(values, -exponents)), shift + exponents
    fraction, power = np.frexp(values)
    index = (power + shift).astype(np.intp)
    fraction *= 2.0 ** (53 - _SPLIT)
    high = np.rint(fraction)
    low = (fraction - high) * 2.0**_SPLIT

    def residues_in(field: Field) -> Array:
        table = _float_powers(field).astype(np.float64, copy=False)

        def kernel(index: Array, high: Array, low: Array, out: Array) -> None:
            # Both halves are at most 2^26 and the powers below 2^21, so the sum is exact. Only the
            # index of a zero can be out of range.
            total = table[_SPLIT:].take(index, mode="clip")
            total *= high
            total += table.take(index, mode="clip") * low
            if isinstance(field, CompiledField):
                out[...] = field.from_floats(total, Grid(0, 49))
            else:
                cast(SmallPrimeField, field).reduce(total, out=out)

        return blockwise(kernel, np.empty(index.shape, field.dtype), index, high, low)

    return residues_in


def residue_map(values: Array, exponents: Array, profile: Profile) -> Callable[[Lane], Array]:
    """The map from a lane to the residues of `values`, a part of the input that has `profile`."""
    if profile.dtype == "integer":
        return lambda lane: lane.field.from_ints(values)
    real = _real_residues(values.real, exponents, profile)
    if not profile.complex:
        return lambda lane: real(lane.field)
    imaginary = _real_residues(values.imag, exponents, profile)

    def residues_in(lane: Lane) -> Array:
        field = lane.field
        return field.add(real(field), field.mul(imaginary(field), field.from_ints([lane.root])))

    return residues_in


def products(values: Array, exponents: Array, profile: Profile) -> Callable[[Lane, Array], Array]:
    """The map from a lane and a few vectors to their product with a stack of matrices."""
    mapped = cache(lambda: residue_map(values, exponents, profile))
    real = profile.dtype.startswith("float")
    gridded = cache(lambda: on_grid(values, exponents, profile) if real else None)

    def product(lane: Lane, vectors: Array) -> Array:
        field = lane.field
        if isinstance(field, CompiledField) and values.dtype == np.int64:
            return field.times(values, vectors)
        if isinstance(field, CompiledField) and (ready := gridded()):
            return field.times(ready[0], vectors, ready[1])
        return field.matmul(mapped()(lane), vectors)

    return product
