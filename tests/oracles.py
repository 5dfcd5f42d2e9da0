"""Exact arithmetic on floats and complex numbers, and rounding, in Python's own integers."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass(frozen=True)
class Gaussian:
    """A complex number with rational parts."""

    real: Fraction
    imag: Fraction

    def __add__(self, other):
        return Gaussian(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other):
        return Gaussian(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __sub__(self, other):
        return self + other * -1

    __radd__, __rmul__ = __add__, __mul__


def rational(array):
    """Integers, fractions or Gaussians with the values of `array`."""
    array = np.asarray(array)
    convert = {"f": Fraction, "c": lambda z: Gaussian(Fraction(z.real), Fraction(z.imag))}
    values = [convert.get(array.dtype.kind, int)(x) for x in array.ravel().tolist()]
    return np.array(values, object).reshape(array.shape)


def nearest(value, dtype):
    """The float of `dtype` that is nearest to a fraction, with ties to even."""
    info, size = np.finfo(dtype), abs(Fraction(value))
    top = size.numerator.bit_length() - size.denominator.bit_length()
    top -= size < Fraction(2) ** top
    step = Fraction(2) ** (max(top, info.minexp) - info.nmant)
    size = round(size / step) * step
    size = float(size) if size <= Fraction(float(info.max)) else math.inf
    return -size if value < 0 else size


def rounded(values, dtype):
    """Exact values as an array of `dtype`, each rounded once. Integers stay as they are."""
    values = np.asarray(values, object)
    if np.dtype(dtype).kind not in "fc":
        return values
    result = np.zeros(values.shape, dtype)
    for place, value in np.ndenumerate(values):
        result.real[place] = nearest(value.real, dtype)
        if result.dtype.kind == "c":
            result.imag[place] = nearest(value.imag, dtype)
    return result


def leibniz(matrices):
    """The determinants of a stack of matrices."""

    def term(matrix, order):
        sign = (-1) ** sum(i > j for i, j in itertools.combinations(order, 2))
        return math.prod((matrix[row, column] for row, column in enumerate(order)), start=sign)

    orders = list(itertools.permutations(range(matrices.shape[-1])))
    return np.array([sum(term(each, order) for order in orders) for each in matrices], object)


#: For each operation: its arguments for operands x and y, and its exact result.
OPERATIONS = {
    "matmul": (lambda x, y: (x, y), lambda x, y: x @ y),
    "einsum": (lambda x, y: ("ij,kj->ik", x, y), lambda x, y: x @ y.swapaxes(1, 2)),
    "det": (lambda x, y: (x,), lambda x, y: leibniz(x)),
    "evaluate": (lambda x, y: ("x @ y - 3 * x", {"x": x, "y": y}), lambda x, y: x @ y - x * 3),
}
