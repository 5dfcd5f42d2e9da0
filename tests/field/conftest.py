"""Fields under test, each beside a slow model of it in Python integers."""

from dataclasses import replace

import numpy as np
import pytest

from csacodes.field import SmallPrimeField, get_field

# The primes lie on both sides of each change of method and at each width of symbol.
PRIMES = [
    *(2, 3, 5, 251, 257, 65521, 65537, 4194301, 4194319, 2**23 - 15, 2**24 - 3, 2**27 - 39),
    *(2**31 - 1, 2**32 - 5, 2**36 - 5, 2**42 - 11, 2**42 + 15, 2**48 - 59, 2**48 + 21),
    *(2**56 - 5, 2**61 - 1, 2**62 + 135, 2**63 - 25),
]
EXTENSIONS = [
    (4, 0b111),
    (2**8, 0x11B),  # The polynomial of AES, which is not primitive.
    (2**16, 0x1002D),
    (2**17, 2**17 + 0b1001),
    (2**32, 2**32 + 0x8D),
    (2**62, 2**62 + 0x69),
    (9, 10),  # x² + 1, which is not primitive.
    (3**5, 3**5 + 2 * 3 + 1),
    (251**2, 251**2 + 1),
    (3**13, 3**13 + 2 * 3 + 1),
    (65521**2, 65521**2 + 17),
    (3037000427**2, 3037000427**2 + 1),
]


class Model:
    """Schoolbook arithmetic on object arrays of integers in [0, order)."""

    def __init__(self, field):
        self.p = p = field.characteristic
        self.polynomial = field.polynomial
        self.places = [p**i for i in range(63) if p**i < field.order]

    def add(self, a, b, sign=1):
        a, b = np.asarray(a, object), np.asarray(b, object)
        if self.p == 2:
            return a ^ b
        return sum((a // place + sign * (b // place)) % self.p * place for place in self.places)

    def mul(self, a, b):
        a, b = np.asarray(a, object), np.asarray(b, object)
        xs, ys, f = (
            [x // place % self.p for place in self.places] for x in (a, b, self.polynomial)
        )
        total = [0] * len(xs)
        for x in reversed(xs):
            top, shifted = total[-1], [0, *total[:-1]]
            total = [(t + x * y - top * c) % self.p for t, y, c in zip(shifted, ys, f, strict=True)]
        return sum(digit * place for digit, place in zip(total, self.places, strict=True))


# For these, `get_field` gives a compiled field, and a machine with no compiler this one.
IN_NUMPY = [pytest.param(SmallPrimeField(p), id=f"{p}-numpy") for p in (3, 251, 4194301)]


@pytest.fixture(
    params=[(p, 0) for p in PRIMES] + EXTENSIONS + IN_NUMPY, ids=lambda pair: str(pair[0])
)
def field(request):
    return get_field(*request.param) if isinstance(request.param, tuple) else request.param


@pytest.fixture(params=PRIMES)
def prime_field(request):
    return get_field(request.param)


@pytest.fixture
def model(field):
    return Model(field)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def draw(rng):
    """Seeded elements of a field."""
    return lambda field, *shape: field.from_ints(rng.integers(field.order, size=shape))


@pytest.fixture
def retune(monkeypatch):
    """Change a field's tile sizes or Strassen cut-off for one test."""

    def change(field, **settings):
        monkeypatch.setattr(field, "multiplier", replace(field.multiplier, **settings))

    return change
