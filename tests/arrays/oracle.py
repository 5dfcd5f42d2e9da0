"""Exact complex rationals, on which NumPy's own functions work through arrays of objects."""

import math
from fractions import Fraction

import numpy as np


class Number:
    def __init__(self, real, imag=0):
        self.real, self.imag = Fraction(real), Fraction(imag)

    def __add__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = number(other)
        return Number(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        (a, b), (c, d) = (self.real, self.imag), (number(other).real, number(other).imag)
        return Number(a * c - b * d, a * d + b * c)

    def __truediv__(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = number(other)
        return self * other.conjugate() * (1 / (other.real**2 + other.imag**2))

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __pow__(self, power):
        return math.prod([self] * power, start=Number(1))

    def conjugate(self):
        return Number(self.real, -self.imag)

    __radd__, __rmul__ = __add__, __mul__


def number(value):
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, Number) else Number(value.real, value.imag)


def numbers(array, function=lambda x: x):
    array = np.asarray(array)
    result = np.empty(array.shape, object)
    result.ravel()[:] = [number(function(number(x))) for x in array.ravel()]
    return result


def nearest(fraction, dtype):
    """Of the floats around it, the nearest; on a tie, the one whose last bit is zero."""
    guess = dtype.type(float(fraction))
    around = [np.nextafter(guess, dtype.type(end)) for end in (-np.inf, np.inf)]
    return min(
        filter(np.isfinite, [guess, *around]),
        key=lambda x: (abs(Fraction(float(x)) - fraction), int(x.view(f"u{x.itemsize}")) & 1),
    )


def assert_rounded_once(result, expected, dtype):
    result, expected, dtype = np.asarray(result), numbers(expected), np.dtype(dtype)
    assert result.shape == expected.shape
    if dtype.kind not in "fc":
        assert result.dtype.kind in "biuO"
        assert result.ravel().tolist() == [x.real for x in expected.flat]
        return
    assert result.dtype == dtype
    part = np.finfo(dtype).dtype
    wanted = [complex(nearest(x.real, part), nearest(x.imag, part)) for x in expected.flat]
    assert result.ravel().tolist() == wanted


def determinant(matrix):
    if not len(matrix):
        return Number(1)
    minors = (determinant(np.delete(matrix[1:], j, 1)) for j in range(len(matrix)))
    return sum(matrix[0, j] * minor * (-1) ** j for j, minor in enumerate(minors))


def solve(matrix, sides):
    """Gauss-Jordan on Fractions, for a matrix of full rank."""
    rows = np.column_stack([matrix, sides])
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i, k])
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / Fraction(rows[k, k])
        for i in set(range(len(rows))) - {k}:
            rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, len(rows) :].reshape(np.shape(sides))
