"""Exact products and solves of matrices of long integers, at the speed of BLAS.

The integers are cut into digits whose base is a prime of 22 bits. A solve finds the digits of the
solution one by one from an inverse modulo that prime (Dixon, 1982), and then the fractions that
have those digits.
"""

import itertools
import math

import numpy as np

from csacodes.field import Array, checkpoint, default_primes

# This many products of two centred digits below 2^21 sum exactly in float64.
_EXACT_TERMS = 2000
# Python's own integers are faster for fewer products than this.
_FEW_PRODUCTS = 50_000
_DIGITS_AT_ONCE = 1 << 23


def _product(a: Array, b: Array) -> Array:
    """That of two matrices of digits, which are floats, as int64."""
    spans = (slice(start, start + _EXACT_TERMS) for start in range(0, len(b), _EXACT_TERMS))
    return np.asarray(sum((a[:, span] @ b[span]).astype(np.int64) for span in spans))


def _centred(values: Array, prime: int) -> Array:
    return np.asarray((values + prime // 2) % prime - prime // 2)


def _digits(values: Array, prime: int) -> Array:
    """Centred digits along a new first axis, from the lowest."""
    digits: list[Array] = []
    while values.any() or not digits:
        shifted = values + prime // 2
        values = shifted // prime
        digits.append((shifted % prime).astype(np.float64) - prime // 2)
    return np.array(digits)


def _integers(digits: Array, prime: int) -> Array:
    """The inverse of `_digits`. The digits are int64 of any size."""
    values, base = digits.astype(object), prime
    while len(values) > 1:
        checkpoint()
        values[: len(values) - 1 : 2] += values[1::2] * base
        values, base = values[::2], base * base
    return np.asarray(values[0], object)


def exact_product(a: Array, b: Array) -> Array:
    """The product of two matrices of Python integers."""
    if a.size * b.shape[1] < _FEW_PRODUCTS or b.shape[1] < 8:
        return np.asarray(a.dot(b))
    [prime] = default_primes(1)
    left, right = _digits(a, prime), _digits(b, prime)
    sums = np.zeros((len(left) + len(right), len(a), b.shape[1]), np.int64)
    for place, digits in enumerate(right):
        checkpoint()
        found = _product(left.reshape(-1, len(b)), digits).reshape(len(left), len(a), -1)
        carry = found // prime
        sums[place : place + len(left)] += found - carry * prime
        sums[place + 1 : place + len(left) + 1] += carry
    return _integers(sums, prime)


def _inverse(matrix: Array, prime: int) -> Array | None:
    """The inverse modulo a prime, in centred floats; None if a pivot vanishes there."""
    rows = _centred(matrix, prime).astype(np.float64)
    for k in range(len(rows)):
        checkpoint()
        if not rows[k, k]:
            return None
        inverse, column = pow(int(rows[k, k]), -1, prime), rows[:, k].copy()
        rows[:, k], rows[k, k], column[k] = 0, 1, 0
        rows[k] = _centred(rows[k] * inverse, prime)
        rows -= np.multiply.outer(column, rows[k])
        rows -= np.rint(rows / prime) * prime
    return rows


def _lifted(matrix: Array, inverse: Array, sides: Array, prime: int, count: int) -> Array:
    """The first digits of the solution. `matrix` is in digits."""
    depth, given = len(matrix), _digits(sides, prime).astype(np.int64)
    flat = matrix.reshape(-1, matrix.shape[-1])
    rest = np.zeros((max(count, len(given)) + depth + 1, *sides.shape), np.int64)
    rest[: len(given)] = given
    found = np.empty((count, *sides.shape))
    for place in range(count):
        checkpoint()
        low = _centred(rest[place], prime).astype(np.float64)
        found[place] = _centred(_product(inverse, low), prime)
        rest[place : place + depth] -= _product(flat, found[place]).reshape(depth, *sides.shape)
        rest[place + 1] += rest[place] // prime
    return found


def _times(factor: int, digits: Array, prime: int) -> Array:
    """The same number of digits of `factor` times some numbers, centred."""
    own = _digits(np.array([factor], object), prime)[: len(digits), 0]
    padded = np.concatenate([np.zeros(len(digits) - 1), own, np.zeros(len(digits) - len(own))])
    shifts = np.lib.stride_tricks.sliding_window_view(padded, len(digits))[:, ::-1]
    found = np.empty(digits.shape, np.int64)
    for start in range(0, len(digits), 256):
        stop = min(start + 256, len(digits))
        found[start:stop] = _product(np.ascontiguousarray(shifts[start:stop, :stop]), digits[:stop])
    carry = 0
    for row in found:
        row += carry + prime // 2
        carry = row // prime
        row -= carry * prime + prime // 2
    return found


def _denominator(residue: int, modulus: int, largest: int) -> int:
    """That of the fraction with this residue whose numerator is at most `largest`."""
    (a, b), (s, t) = (modulus, residue % modulus), (0, 1)
    while b > largest:
        quotient, rest = divmod(a, b)
        a, b, s, t = b, rest, t, s - quotient * t
    return abs(t)


def solve(matrix: Array, sides: Array) -> tuple[Array, int]:
    """The numerators of the solution of positive definite equations, and their one denominator."""
    for tried in itertools.count(1):
        prime = default_primes(tried)[-1]
        if (inverse := _inverse(matrix, prime)) is not None:
            break
    assert inverse is not None
    # Hadamard: no determinant of some of these columns is above the product of their lengths.
    lengths = [math.isqrt(square) + 1 for square in (matrix * matrix).sum(axis=0)]
    largest = math.prod(lengths) * (math.isqrt(max((sides * sides).sum(axis=0))) + 1)
    matrix_digits, bits = _digits(matrix, prime), math.log2(prime)
    # Numerators that solve the equations in `checked` digits, and need only `short`, solve them.
    short = int(largest.bit_length() / bits) + 2
    checked = short + len(matrix_digits) + 2
    count = max(2 * short, checked)
    numerators, denominator = np.zeros(sides.shape, object), 1
    step = max(_DIGITS_AT_ONCE // (count * len(matrix)), 1)
    for start in range(0, sides.shape[1], step):
        some = sides[:, start : start + step]
        digits = _lifted(matrix_digits, inverse, some, prime, count).reshape(count, -1)
        found = _times(denominator, digits[:checked], prime)
        while (too_long := found[short:].any(axis=0)).any():
            entry = _integers(digits[:, too_long.argmax(), None].astype(np.int64), prime)[0]
            more = _denominator(entry * denominator, prime**count, largest)
            numerators, denominator = numerators * more, denominator * more
            found = _times(denominator, digits[:checked], prime)
        numerators[:, start : start + step] = _integers(found[:short], prime).reshape(some.shape)
    return numerators, denominator
