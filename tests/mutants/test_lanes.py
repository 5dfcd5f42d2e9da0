"""The number of primes, at the bounds where one more is needed."""

import math

import pytest

from csacodes.field import default_primes
from csacodes.numbers import primes_for


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_the_primes_tell_apart_all_results_within_the_bound(count):
    modulus = math.prod(default_primes(count))
    # Modulo these primes, this bound is the same as a negative number within it.
    assert primes_for(modulus // 2 + 1) == count + 1
    assert primes_for(modulus // 3) == count
