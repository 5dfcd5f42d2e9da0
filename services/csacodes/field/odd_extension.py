"""GF(p^k) for odd p, where a matrix product is one over GF(p) of the coefficients."""

import math
from functools import cached_property

import numpy as np

from csacodes.field.base import Array, Field
from csacodes.field.extension import ExtensionField
from csacodes.field.polynomials import coefficients


class OddExtensionField(ExtensionField):
    """GF(p^degree). Digit i of an element in base p is its coefficient of x^i.

    As p² <= order < 2^63, a product of two digits plus a third fits in int64.
    """

    def __init__(self, base: Field, degree: int, polynomial: int) -> None:
        p = base.order
        # A tile grows by up to degree² as coefficients, so its side shrinks with the degree.
        side = math.isqrt(1 << 21) // degree
        super().__init__(p, degree, polynomial, depth=side, side=side, strassen_from=1024)
        self._base = base
        self._places = np.array([p**i for i in range(degree)])
        #: The digits of x^degree.
        self._overflow = np.array([-c % p for c in coefficients(polynomial, p)[:-1]])

    def _digits(self, a: Array) -> Array:
        """The coefficients on a new last axis."""
        return self._mod(a[..., None] // self._places)

    def _base_digits(self, a: Array) -> Array:
        """The coefficients on a new last axis, as elements of the base field."""
        if self._tabled:
            return self._digit_table.take(a, axis=0)
        return self._base.from_ints(self._digits(a))

    @cached_property
    def _digit_table(self) -> Array:
        return self._base.from_ints(self._digits(np.arange(self.order)))

    @cached_property
    def _zech(self) -> Array:
        """log(a + b) - log(a), at index log(b) - log(a) + log(0).

        As log(0) is twice the number of units, a = 0 and b = 0 each have a range of their own.
        """
        log, exp = self._tables
        units = self.order - 1
        powers = exp[: 2 * units + 1]
        plus_one = powers - self._mod(powers) + self._mod(powers + 1)
        a_is_zero, b_is_zero = np.arange(-2 * units, -units), np.zeros(units, np.int64)
        return np.concatenate([a_is_zero, log[plus_one], b_is_zero])

    def _mod(self, x: Array) -> Array:
        remainder: Array = x - x // self.characteristic * self.characteristic
        return remainder

    def _add(self, a: Array, b: Array, out: Array) -> None:
        if self._tabled:
            log, exp = self._tables
            log_a = log.take(a)
            out[...] = exp.take(log_a + self._zech.take(log.take(b) - log_a + log[0]), mode="clip")
        else:
            out[...] = self._mod(self._digits(a) + self._digits(b)) @ self._places

    def _sub(self, a: Array, b: Array, out: Array) -> None:
        if self._tabled:
            self._add(a, self.mul(b, np.array(self.characteristic - 1)), out)
        else:
            out[...] = self._mod(self._digits(a) - self._digits(b)) @ self._places

    def _times_x(self, digits: Array) -> Array:
        shifted = digits[..., -1:] * self._overflow
        shifted[..., 1:] += digits[..., :-1]
        return self._mod(shifted)

    def _mul_polynomials(self, a: Array, b: Array, out: Array) -> None:
        multiple, factors = self._digits(a), self._digits(b)
        total = self._mod(multiple * factors[..., :1])
        for i in range(1, self.degree):
            multiple = self._times_x(multiple)
            total = self._mod(total + multiple * factors[..., i : i + 1])
        out[...] = total @ self._places

    def _tall_product(self, a: Array, b: Array) -> Array:
        """Multiplying by an entry of b is a linear map, whose row i is the digits of x^i b."""
        base, degree = self._base, self.degree
        k, n = b.shape[-2:]
        if self._tabled:
            maps = self._base_digits(self.mul(b[..., None, :], self._places[:, None]))
        else:
            maps = np.empty((*b.shape[:-1], degree, n, degree), base.dtype)
            multiple = self._digits(b)
            for i in range(degree):
                multiple = self._times_x(multiple) if i else multiple
                maps[..., i, :, :] = base.from_ints(multiple)
        left = self._base_digits(a).reshape(*a.shape[:-1], k * degree)
        product = base.matmul(left, maps.reshape(*b.shape[:-2], k * degree, n * degree))
        digits = product.reshape(-1, degree)
        if self._tabled:
            # The digits are float64 and the sums below 2^17, so BLAS can join them.
            places = self._places.astype(np.float64)
            joined: Array = digits @ places + (digits < 0) @ (places * self.characteristic)
        else:
            joined = base.to_ints(digits) @ self._places
        return joined.reshape(*product.shape[:-1], n)
