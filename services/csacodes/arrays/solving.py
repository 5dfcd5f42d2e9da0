"""An exact solve of positive definite integer equations, modulo many primes at once."""

import math

import numpy as np

from csacodes.field import Array, checkpoint, default_primes

_PRIMES_AT_ONCE = 32
# This many products of two centred residues below 2^21 sum exactly in float64.
_EXACT_TERMS = 2000


def _centred(values: Array, primes: Array) -> Array:
    reduced: Array = values - np.rint(values / primes) * primes
    return reduced


def _less_product(start: Array, weights: Array, rows: Array, primes: Array) -> Array:
    """For each prime, `start` less the combination of `rows` with `weights`."""
    for first in range(0, weights.shape[1], _EXACT_TERMS):
        span = slice(first, first + _EXACT_TERMS)
        start = _centred(start - (weights[:, None, span] @ rows[:, span])[:, 0], primes)
    return start


def _solve_modulo(system: Array, primes: list[int]) -> dict[int, Array]:
    """By prime, the determinant and then the solution times it; unless a pivot vanishes there."""
    size, moduli = len(system), np.array(primes, float)[:, None]
    system = system % math.prod(primes)
    rows = np.array([(system % prime).astype(float) for prime in primes])
    rows = _centred(rows, moduli[:, None])
    scaled, determinants = np.zeros_like(rows), np.ones_like(moduli)
    for k in range(size):  # The matrix is symmetric, so its columns are its rows.
        checkpoint()
        rows[:, k, k:] = _less_product(rows[:, k, k:], scaled[:, :k, k], rows[:, :k, k:], moduli)
        pivots = zip(rows[:, k, k].tolist(), primes, strict=True)
        inverses = np.array([[pow(int(pivot), -1, p) if pivot else 0] for pivot, p in pivots])
        scaled[:, k, k:] = _centred(rows[:, k, k:] * inverses, moduli)
        determinants = _centred(determinants * rows[:, k, k, None], moduli)
    found = scaled[:, :, size:]
    for k in reversed(range(size)):
        found[:, k] = _less_product(
            found[:, k], scaled[:, k, k + 1 : size], found[:, k + 1 :], moduli
        )
    numerators = _centred(found.reshape(len(primes), -1) * determinants, moduli)
    results = np.hstack([determinants, numerators]).astype(np.int64).astype(object)
    return {prime: each for prime, each in zip(primes, results, strict=True) if each[0]}


def solve(matrix: Array, sides: Array) -> tuple[Array, int]:
    """The solution's numerators, and the determinant over which they stand."""
    system = np.concatenate([matrix, sides], axis=1)
    # Hadamard: no determinant of some of these columns is above the product of their lengths.
    lengths = [math.isqrt(square) + 1 for square in (system * system).sum(axis=0)]
    bound = math.prod(lengths[: len(matrix)]) * max(lengths[len(matrix) :])
    value, modulus, used = np.zeros(1 + sides.size, object), 1, 0
    while modulus <= 2 * bound:
        used += _PRIMES_AT_ONCE
        primes = list(default_primes(used)[-_PRIMES_AT_ONCE:])
        for prime, residues in _solve_modulo(system, primes).items():
            value += (residues - value) % prime * pow(modulus, -1, prime) % prime * modulus
            modulus *= prime
    value = (value + modulus // 2) % modulus - modulus // 2
    return value[1:].reshape(sides.shape), value[0]
