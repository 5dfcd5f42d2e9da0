"""Integers, floats and complex numbers to residues, and back.

A float is a dyadic rational, and 2 is invertible modulo an odd prime. So workers compute on the
residues of the true values, and no scale ever travels to them. Whoever reads the result knows a
power of two that divides it and a bound on its size, which is all that the Chinese remainder
theorem needs.
"""

from csacodes.numbers.arrays import as_array, pieces, release_pages
from csacodes.numbers.lanes import Lane, prime_lanes, primes_for, residues
from csacodes.numbers.profile import DTYPES, Profile, Scaling, measure
from csacodes.numbers.reconstruct import reconstruct

__all__ = [
    "DTYPES",
    "Lane",
    "Profile",
    "Scaling",
    "as_array",
    "measure",
    "pieces",
    "prime_lanes",
    "primes_for",
    "reconstruct",
    "release_pages",
    "residues",
]
