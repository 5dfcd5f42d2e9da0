"""How large a job's result can be, and so how many primes it needs."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field
from csacodes.jobs.exact import whole_numbers
from csacodes.jobs.layout import Layout, Region
from csacodes.numbers import (
    BYTE_LANES,
    WIDE_LANES,
    Lane,
    Profile,
    primes_for,
    reconstruct,
)

_MAX_BOUND_BITS = 1 << 19


class ResultBounds:
    """How large a job's result can be, the primes that it needs, and its values from residues.

    Bounds are worked out in exact arithmetic before anything is encoded, so nothing wraps.
    """

    def __init__(
        self,
        layout: Layout,
        profiles: Sequence[Profile],
        dtype: str,
        field: Field | None,
        proved: bool = False,
    ) -> None:
        """With `proved`, each entry must be shown to round as it would from unrounded inputs."""
        self._layout, self._profiles, self.field = layout, profiles, field
        self.dtype = dtype
        self.complex = self.dtype.startswith("complex")
        #: The most that rounding the inputs can change an entry of the result.
        self.rounding = Fraction(0)
        self._doubt = self.primes = 0
        #: How many primes below 256 would do in place of `primes`; 0 if there are too few.
        self.byte_primes = 0
        self.lanes: tuple[Lane, ...] = (Lane(field),) if field else ()
        if field and layout.operation.fractional:
            raise InvalidInput(f"a float constant has no place in {field!r}; use integers")
        if field or 0 in layout.result:
            return
        tops = [int(p.exponents.max()) if p.exponents.size else 0 for p in self._profiles]
        widest = max(p.bits + abs(top) + 1 for p, top in zip(self._profiles, tops, strict=True))
        if layout.analysis.degree * widest > _MAX_BOUND_BITS or layout.analysis.degree > 4096:
            raise LimitExceeded(
                "the result would have too many digits; lower the degree, or pass precision= for "
                "floats"
            )
        # The modulus of a complex number is below 3/2 of its larger part.
        units = [
            Fraction(2) ** top * (Fraction(3, 2) if profile.complex else 1)
            for profile, top in zip(self._profiles, tops, strict=True)
        ]
        limits = [unit * 2**p.bits for unit, p in zip(units, self._profiles, strict=True)]
        operation, items = layout.operation, layout.items
        largest = operation.bound(limits, items)
        self._exponent = operation.exponent(tops, items)
        self.bound = math.ceil(largest / Fraction(2) ** self._exponent)
        self.primes = primes_for(self.bound)
        self.byte_primes = BYTE_LANES.count_for(self.bound, self.complex)
        self.lanes = WIDE_LANES.lanes(self.primes, self.complex)
        if not all(profile.exact for profile in self._profiles):
            moved = [
                limit + (0 if profile.exact else unit / 2)
                for limit, unit, profile in zip(limits, units, self._profiles, strict=True)
            ]
            self.rounding = operation.bound(moved, items) - largest
        if proved:
            self._doubt = math.ceil(self.rounding / Fraction(2) ** self._exponent)
            self.rounding = Fraction(0)

    def values(self, lanes: Sequence[Lane], region: Region, residues: Sequence[Array]) -> Array:
        if self.field:
            return self.field.to_ints(residues[0])
        exponents = self._exponents(region) if self.dtype != "integer" else np.zeros((), np.int32)
        return reconstruct(lanes, residues, self.bound, exponents, self.dtype, self._doubt)

    def _exponents(self, region: Region) -> Array:
        exponents = np.array(self._exponent, np.int32)
        if self._layout.matrices:
            left, right = (
                self._layout.take(i, self._profiles[i].exponents, region) for i in (0, 1)
            )
            exponents = left + right
        return exponents


class UnroundedBounds(ResultBounds):
    """Reads the result of `bounds` as exact integers, in units of 2**`lowest`.

    A complex number is one integer too, with its imaginary part above its real part's bits.
    """

    def __init__(self, bounds: ResultBounds) -> None:
        vars(self).update(vars(bounds))
        self.dtype, self.lowest = "integer", self._exponent
        if self._layout.matrices:
            self.lowest = sum(int(profile.exponents.min()) for profile in self._profiles)
        self._shift = self.bound.bit_length() + self._exponent - self.lowest + 2

    def values(self, lanes: Sequence[Lane], region: Region, residues: Sequence[Array]) -> Array:
        exponents = self._exponents(region)
        real, *imaginary = whole_numbers(lanes, residues, self.bound, exponents)
        packed = real + (imaginary[0] << self._shift) if imaginary else real
        return np.asarray(packed << (exponents - self.lowest).astype(object), object)

    def parts(self, packed: Array) -> list[Array]:
        """The real parts of such integers, and for a complex job the imaginary ones."""
        packed = packed.astype(object)
        if not self.complex:
            return [packed]
        imaginary = np.asarray((packed + (1 << self._shift - 1)) >> self._shift, object)
        return [packed - (imaginary << self._shift), imaginary]
