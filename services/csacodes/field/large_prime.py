"""Primes from 2^22 to 2^63, where a field product is a few BLAS products of limbs."""

from itertools import combinations

import numpy as np

from csacodes.field.base import Array
from csacodes.field.blocks import blockwise
from csacodes.field.cancel import checkpoint
from csacodes.field.integers import ceil_div
from csacodes.field.prime import PrimeField

_DEPTH = 2048
# BLAS runs near its peak on an inner dimension of this length or more.
_SHORTEST_RUN = 256
# Integers up to this magnitude are exact in float64.
_EXACT = 1 << 53


class LargePrimeField(PrimeField):
    """GF(p) for p from 2^22 to 2^63, as centred residues in int64.

    A residue of a `bits`-bit prime has magnitude below 2^(bits-1). Products wrap modulo 2^64 on
    purpose; `_remainder` recovers the true value.
    """

    def __init__(self, p: int) -> None:
        super().__init__(p, np.int64, depth=_DEPTH, side=1024, strassen_from=2048)
        self._bits = p.bit_length()

    def _centre(self, x: Array, out: Array) -> None:
        """Reduce integers of magnitude below p."""
        turns = (x > self.highest).view(np.int8) - (x < self.lowest).view(np.int8)
        np.subtract(x, turns * np.int64(self.order), out)

    def _remainder(self, wrapped: Array, estimate: Array) -> Array:
        """An integer of magnitude below 3p/4 that is congruent to x. Overwrites `estimate`.

        `wrapped` is x modulo 2^64. `estimate` is x in floating point, from terms whose magnitudes
        add up to at most 2^47 p. Up to eight roundings leave the quotient within 1/8 of x/p, so
        |x - qp| < 3p/4 < 2^63, and arithmetic modulo 2^64 gives that difference exactly.
        """
        estimate *= 1 / self.order
        multiple: Array = np.rint(estimate, estimate).astype(np.int64)
        multiple *= self.order
        np.subtract(wrapped, multiple, multiple)
        return multiple

    def _add(self, a: Array, b: Array, out: Array) -> None:
        self._centre(a + b, out)

    def _sub(self, a: Array, b: Array, out: Array) -> None:
        self._centre(a - b, out)

    def _mul(self, a: Array, b: Array, out: Array) -> None:
        rough = a.astype(np.float64)
        if self._bits <= 48:  # |ab| < p²/4 < 2^46 p
            self._centre(self._remainder(a * b, rough * b), out)
            return
        # Both steps have terms below 2^33 p in all.
        high, low = b >> 32, b & 0xFFFFFFFF
        upper = self._remainder(a * high, rough * high)
        self._centre(
            self._remainder((upper << 32) + a * low, upper * float(2**32) + rough * low), out
        )

    def _product(self, a: Array, b: Array, out: Array) -> None:
        run = min(a.shape[-1], _SHORTEST_RUN)
        bits = self._bits
        for count in (1, 2):
            # Cut only the smaller operand, if a run of such products is exact. A tile's sum of
            # 2048 of them is then at most 8 runs, or 2^56.
            width = ceil_div(bits, count)
            largest = 1 << (bits - 1 + width - 1)
            if run * largest <= _EXACT:
                lefts = _limbs(a, count if a.size < b.size else 1, width)
                rights = _limbs(b, 1 if a.size < b.size else count, width)
                digits = [_integer_product(x, y, _EXACT // largest) for x in lefts for y in rights]
                break
        else:
            count = 2 if bits <= 42 else 3
            width = ceil_div(bits, count)
            digits = _karatsuba(_limbs(a, count, width), _limbs(b, count, width))
        blockwise(lambda *arrays: self._join(width, *arrays), out, *digits)

    def _join(self, width: int, *arrays: Array) -> None:
        """Write Σ digit[i]·2^(width·i) to the last array, by Horner's rule.

        Each step has terms below 2^27 p + 2^56, which is less than 2^47 p.
        """
        *digits, top, out = arrays
        total = self._remainder(top, top.astype(np.float64))
        for digit in reversed(digits):
            total = self._remainder((total << width) + digit, total * 2.0**width + digit)
        self._centre(total, out)


def _limbs(x: Array, count: int, width: int) -> list[Array]:
    """Float64 digits in base 2^width, lowest first, each of magnitude at most 2^(width-1).

    The last digit keeps to that bound because |x| < 2^(count·width - 1).
    """
    limbs = [np.empty(x.shape) for _ in range(count)]

    def split(rest: Array, *outs: Array) -> None:
        for limb in outs[:-1]:
            carry = (rest + (1 << (width - 1))) >> width
            limb[...] = rest - (carry << width)
            rest = carry
        outs[-1][...] = rest

    blockwise(split, limbs[-1], x, *limbs[:-1])
    return limbs


def _integer_product(a: Array, b: Array, run: int) -> Array:
    """a @ b in int64, for float64 operands on which a sum of `run` products is exact."""
    checkpoint()
    term = a[..., :run] @ b[..., :run, :]
    total: Array = term.astype(np.int64)
    for start in range(run, a.shape[-1], run):
        np.matmul(a[..., start : start + run], b[..., start : start + run, :], term)
        np.add(total, term, total, dtype=np.int64, casting="unsafe")
    return total


def _karatsuba(a: list[Array], b: list[Array]) -> list[Array]:
    """The digits of a product, from a_i b_j + a_j b_i = a_i b_i + a_j b_j - (a_i - a_j)(b_i - b_j).

    Limbs have at most 21 bits, so a difference is at most 2^21 and a sum of 2048 products at most
    2^53. A digit is three such sums of limb products, below 2^53 in all.
    """
    squares = [_integer_product(x, y, _DEPTH) for x, y in zip(a, b, strict=True)]
    digits = {2 * i: square for i, square in enumerate(squares)}
    for i, j in combinations(range(len(a)), 2):
        cross = _integer_product(a[j] - a[i], b[i] - b[j], _DEPTH)
        cross += squares[i]
        cross += squares[j]
        if i + j in digits:
            cross += digits[i + j]
        digits[i + j] = cross
    return [digits[place] for place in sorted(digits)]
