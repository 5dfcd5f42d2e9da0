"""Primality, prime powers, and the primes that carry ordinary numbers."""

import math
from functools import lru_cache

import numpy as np

from csacodes.errors import InvalidInput

ORDER_LIMIT = 1 << 63
SMALL_PRIME_LIMIT = 1 << 22

# No composite below 2^64 is a strong probable prime to all of these bases.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def is_prime(n: int) -> bool:
    """The Miller-Rabin test, exact for n below 2^64."""
    if n < 2 or any(n % witness == 0 for witness in _WITNESSES):
        return n in _WITNESSES
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    for witness in _WITNESSES:
        x = pow(witness, (n - 1) >> twos, n)
        if x == 1:
            continue
        for _ in range(twos):
            if x == n - 1:
                break
            x = x * x % n
        else:
            return False
    return True


def prime_factors(n: int) -> list[int]:
    """The distinct prime factors of a small positive integer, by trial division."""
    divisors = {x for d in range(1, math.isqrt(n) + 1) if n % d == 0 for x in (d, n // d)}
    return sorted(filter(is_prime, divisors))


def as_integer(name: str, value: object) -> int:
    """`value` as a Python integer, or InvalidInput that names the argument."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InvalidInput(f"{name} must be an integer, not {type(value).__name__}")
    return int(value)


def prime_power(order: int) -> tuple[int, int]:
    """The characteristic and degree of the field with `order` elements."""
    order = as_integer("a field's order", order)
    if abs(order) >= ORDER_LIMIT:
        raise InvalidInput(
            f"a field's order must be a prime power below 2^63, not a number of "
            f"{order.bit_length()} bits"
        )
    if is_prime(order):
        return order, 1
    for degree in range(2, max(order, 0).bit_length()):
        # A root is below 2^32, so the floating-point one is off by far less than a half.
        root = round(order ** (1 / degree))
        if root**degree == order and is_prime(root):
            return root, degree
    raise InvalidInput(f"a field's order must be a prime power, not {order}")


#: The odd primes whose residues fit in a byte, in descending order.
BYTE_PRIMES = tuple(filter(is_prime, range(255, 2, -2)))


def default_primes(count: int) -> tuple[int, ...]:
    """The largest `count` primes below 2^22 that are 1 mod 4, in descending order."""
    if count < 0:
        raise InvalidInput(f"the number of primes must not be negative, not {count}")
    span = 1 << 10
    while len(primes := _sieve_top(span)) < count:
        if span == SMALL_PRIME_LIMIT:
            raise InvalidInput(f"there are {len(primes)} default primes, fewer than {count}")
        span *= 4
    return primes[:count]


@lru_cache(maxsize=8)
def _sieve_top(span: int) -> tuple[int, ...]:
    """The primes that are 1 mod 4 among the last `span` integers below 2^22, descending."""
    start = max(SMALL_PRIME_LIMIT - span, 2)
    alive = np.ones(SMALL_PRIME_LIMIT - start, dtype=bool)
    for divisor in range(3, math.isqrt(SMALL_PRIME_LIMIT) + 1, 2):
        alive[max(divisor * divisor - start, -start % divisor) :: divisor] = False
    survivors = np.flatnonzero(alive)[::-1] + start
    return tuple(survivors[survivors % 4 == 1].tolist())


def sqrt_minus_one(p: int) -> int:
    """The smaller square root of -1 modulo a prime that is 1 mod 4."""
    p = as_integer("p", p)
    if prime_power(p)[1] != 1 or p % 4 != 1:
        raise InvalidInput(f"p must be a prime that is 1 mod 4, not {p}")
    # By Euler's criterion, this power of any non-residue squares to -1.
    candidates = (pow(base, (p - 1) // 4, p) for base in range(2, p))
    root = next(x for x in candidates if x * x % p == p - 1)
    return min(root, p - root)
