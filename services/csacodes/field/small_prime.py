"""Primes below 2^22, where a field product is one BLAS product and a reduction."""

from dataclasses import replace

import numpy as np

from csacodes.field.base import Array
from csacodes.field.blocks import blockwise
from csacodes.field.prime import PrimeField

# A residue has magnitude at most 2^21 - 2, as the largest prime is 2^22 - 3. Any sum of up to 2048
# products is then an integer below 2^53 - 2^33, so BLAS computes it exactly in any order.
_DEPTH = 2048

# For odd p and an integer x, x/p is at least 1/(2p) from the nearest half-integer. A quotient with
# a smaller error rounds to the same integer q, and x - qp is the centred residue.
#  - x * (1/p) rounds twice: its error is below 2^-52 |x|/p, small enough for |x| <= 2^51.
#  - x / p rounds once: its error is below 2^-53 |x|/p, small enough for |x| <= 2^52.
# For p = 2 the quotient is exact, and is rounded down. In every case qp is an integer below
# |x| + 3p, so it and the difference are exact. The difference is never -0.0.
_RECIPROCAL_LIMIT = 1 << 51


class SmallPrimeField(PrimeField):
    """GF(p) for p below 2^22, as centred residues in float64."""

    #: The largest magnitude that `reduce` accepts.
    REDUCE_LIMIT = 1 << 52

    def __init__(self, p: int) -> None:
        super().__init__(p, np.float64, depth=_DEPTH, side=2048, strassen_from=3072)
        self.multiplier = replace(self.multiplier, reduce=self._reduce)
        # NumPy takes a 0-d array faster than a Python float.
        self._p = np.array(float(p))
        self._reciprocal = np.array(1 / p)
        self._round: np.ufunc = np.floor if p == 2 else np.rint

    def reduce(self, x: Array, out: Array | None = None) -> Array:
        """The elements congruent to `x`, float64 integers of magnitude up to `REDUCE_LIMIT`.

        The magnitude is not checked. `out` may be `x` itself, but may not otherwise overlap it.
        """
        x = np.asarray(x, np.float64)
        return blockwise(self._reduce_wide, np.empty(x.shape) if out is None else out, x)

    def _reduce(self, x: Array, out: Array) -> None:
        """Reduce integers of magnitude up to 2^51."""
        self._remove(x * self._reciprocal, x, out)

    def _reduce_wide(self, x: Array, out: Array) -> None:
        """Reduce integers of magnitude up to 2^52."""
        self._remove(x / self._p, x, out)

    def _reduce_twice(self, x: Array, out: Array) -> None:
        """Reduce integers of magnitude up to 2^53 - 3p. The first quotient may be off by one."""
        rough = x * self._reciprocal
        self._remove(rough, x, rough)
        self._reduce(rough, out)

    def _remove(self, quotient: Array, x: Array, out: Array) -> None:
        self._round(quotient, quotient)
        np.multiply(quotient, self._p, quotient)
        np.subtract(x, quotient, out)

    def _from_ints(self, values: Array, out: Array) -> None:
        if values.dtype.kind != "O":
            low, high = int(values.min()), int(values.max())
            if max(-low, high) <= _RECIPROCAL_LIMIT:
                out[...] = values
                if low < self.lowest or high > self.highest:
                    self._reduce(out, out)
                return
        super()._from_ints(values, out)

    def _add(self, a: Array, b: Array, out: Array) -> None:
        self._reduce(a + b, out)

    def _sub(self, a: Array, b: Array, out: Array) -> None:
        self._reduce(a - b, out)

    def _mul(self, a: Array, b: Array, out: Array) -> None:
        self._reduce(a * b, out)

    def sum(self, a: Array, axis: int | tuple[int, ...]) -> Array:
        a = np.asarray(a, np.float64)
        if a.size * self.highest > self.REDUCE_LIMIT:
            return super().sum(a, axis)
        return self.reduce(a.sum(axis))

    def _product(self, a: Array, b: Array, out: Array) -> None:
        depth = a.shape[-1]
        # NumPy does not hand an outer product to BLAS, and its own loop is slow.
        (np.multiply if depth == 1 else np.matmul)(a, b, out)
        self._reduce_product(out, depth)

    def _reduce_product(self, out: Array, depth: int) -> None:
        bound = depth * self.highest**2
        if bound <= _RECIPROCAL_LIMIT:
            blockwise(self._reduce, out, out)
        elif bound <= self.REDUCE_LIMIT:
            blockwise(self._reduce_wide, out, out)
        else:
            blockwise(self._reduce_twice, out, out)
