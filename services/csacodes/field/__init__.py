"""Exact arithmetic and secure noise in any finite field of fewer than 2^63 elements.

>>> field = get_field(7)
>>> a = field.from_ints([[1, 2], [3, 4]])
>>> field.to_ints(field.matmul(a, a)).tolist()
[[0, 3], [1, 1]]
"""

from csacodes.field.base import Array, Field
from csacodes.field.cancel import cancellable, checkpoint
from csacodes.field.factory import get_field
from csacodes.field.primes import default_primes, prime_power, sqrt_minus_one
from csacodes.field.small_prime import SmallPrimeField

__all__ = [
    "Array",
    "Field",
    "SmallPrimeField",
    "cancellable",
    "checkpoint",
    "default_primes",
    "get_field",
    "prime_power",
    "sqrt_minus_one",
]
