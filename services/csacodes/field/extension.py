"""What extension fields share: galois' integer form, and logarithm tables for small orders."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field.base import Array
from csacodes.field.blocked import BlockedField
from csacodes.field.blocks import blockwise
from csacodes.field.primes import prime_factors

_TABLE_LIMIT = 1 << 16
# Up to this many rows and columns, multiplying entry by entry beats preparing an operand.
_TINY = 4


class ExtensionField(BlockedField):
    """GF(p^degree). An element is a polynomial over GF(p), stored as its value at x = p."""

    def __init__(
        self, p: int, degree: int, polynomial: int, *, depth: int, side: int, strassen_from: int
    ) -> None:
        super().__init__(
            p**degree, 0, np.int64, depth=depth, side=side, strassen_from=strassen_from
        )
        self.characteristic = p
        self.degree = degree
        self.polynomial = polynomial
        self._tabled = self.order <= _TABLE_LIMIT

    def __repr__(self) -> str:
        return f"GF({self.characteristic}^{self.degree})"

    @abstractmethod
    def _mul_polynomials(self, a: Array, b: Array, out: Array) -> None:
        """The `_mul` kernel, with no tables."""

    @abstractmethod
    def _tall_product(self, a: Array, b: Array) -> Array:
        """One tile, by a method that prepares `b` once for all the rows of `a`."""

    def _from_ints(self, values: Array, out: Array) -> None:
        if not self._holds(values):
            raise InvalidInput(f"elements of {self} must be integers in [0, {self.order})")
        out[...] = values

    def _mul(self, a: Array, b: Array, out: Array) -> None:
        if self._tabled:
            log, exp = self._tables
            out[...] = exp.take(log.take(a) + log.take(b), mode="clip")
        else:
            self._mul_polynomials(a, b, out)

    def inv(self, a: Array) -> Array:
        if not self._tabled:
            return super().inv(a)
        log, exp = self._tables
        return np.where(np.equal(a, 0), 0, exp.take(self.order - 1 - log.take(a), mode="clip"))

    def _inv_few(self, a: Array) -> Array:
        return self.power(a, self.order - 2)

    def _product(self, a: Array, b: Array, out: Array) -> None:
        if self._tabled and max(a.shape[-2], b.shape[-1]) <= _TINY:
            out[...] = self.sum(self.mul(a[..., None], b[..., None, :, :]), -2)
        elif a.shape[-2] >= b.shape[-1]:
            out[...] = self._tall_product(a, b)
        else:
            out[...] = self._tall_product(b.mT, a.mT).mT

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """`log` and `exp`, with ab = exp[log[a] + log[b]] when the index is clipped.

        Zero's logarithm is so large that any sum with it reaches the last entry of `exp`, a zero.
        """
        units = self.order - 1
        # The polynomial need not be primitive, so x need not generate the group.
        cofactors = [units // factor for factor in prime_factors(units)]
        candidates = map(self._powers, range(self.characteristic, self.order))
        powers = next(x for x in candidates if (x[cofactors] != 1).all())
        log = np.full(self.order, 2 * units)
        log[powers] = np.arange(units)
        return log, np.concatenate([powers, powers, [0]])

    def _powers(self, element: int) -> Array:
        """The powers of `element` from 0 to order - 2."""
        powers = np.array([1, element])
        while powers.size < self.order - 1:
            more = powers[1 : self.order - powers.size]
            more = blockwise(self._mul_polynomials, np.empty_like(more), more, powers[-1:])
            powers = np.concatenate([powers, more])
        return powers
