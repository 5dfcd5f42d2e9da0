"""Exactly uniform integers from OpenSSL's generator, which the operating system seeds."""

import ssl

import numpy as np

from csacodes.field.base import Array


def random_bytes(count: int) -> bytes:
    return ssl.RAND_bytes(count)


def uniform_below(bound: int, count: int) -> Array:
    """`count` independent integers in [0, bound), in the narrowest signed dtype that fits."""
    bits = (bound - 1).bit_length()
    size = next(size for size in (1, 2, 4, 8) if bits < 8 * size)
    draws: Array = np.frombuffer(random_bytes(count * size), f"i{size}") & ((1 << bits) - 1)
    # Each draw is uniform below 2^bits. One that is too large, which fewer than half are, is
    # replaced by a fresh one, so no value is favoured.
    rejected = np.flatnonzero(draws > bound - 1)
    if rejected.size:
        draws[rejected] = uniform_below(bound, rejected.size)
    return draws
