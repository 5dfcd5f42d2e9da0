"""How large a job's result can be, and so how many primes it needs."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field
from csacodes.jobs.layout import Layout, Region
from csacodes.numbers import Lane, Profile, prime_lanes, primes_for, reconstruct

_MAX_BOUND_BITS = 1 << 19


class ResultBounds:
    """Bounds are worked out in exact arithmetic before anything is encoded, so nothing wraps."""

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
        self.lanes = prime_lanes(self.primes, self.complex)
        if not all(profile.exact for profile in self._profiles):
            moved = [
                limit + (0 if profile.exact else unit / 2)
                for limit, unit, profile in zip(limits, units, self._profiles, strict=True)
            ]
            self.rounding = operation.bound(moved, items) - largest
        if proved:
            self._doubt = math.ceil(self.rounding / Fraction(2) ** self._exponent)
            self.rounding = Fraction(0)

    def values(self, region: Region, images: Sequence[Array]) -> Array:
        if self.field:
            return self.field.to_ints(images[0])
        exponents = np.array(self._exponent, np.int32)
        if self._layout.matrices and self.dtype != "integer":
            left, right = (
                self._layout.take(i, self._profiles[i].exponents, region) for i in (0, 1)
            )
            exponents = left + right
        return reconstruct(self.lanes, images, self.bound, exponents, self.dtype, self._doubt)
