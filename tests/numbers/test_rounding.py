"""Residues to floats: each is the exact value, rounded once."""

import random
from fractions import Fraction

import numpy as np
import pytest

import csacodes
from csacodes.numbers import WIDE_LANES, RoundingUnproved, Scaling, measure, reconstruct
from tests.oracles import nearest, rational

LANES, BOUND = WIDE_LANES.lanes(12, False), 2**255


def decoded(integers, exponents, dtype, doubt=0):
    pairs = list(zip(integers, np.broadcast_to(exponents, len(integers)).tolist(), strict=True))
    residues = [f.from_ints([n * pow(2, e, f.order) % f.order for n, e in pairs]) for f, _ in LANES]
    return reconstruct(LANES, residues, BOUND, np.array(exponents, np.int32), dtype, doubt).tolist()


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
@pytest.mark.parametrize("size", ["normal", "subnormal"])
def test_values_at_and_beside_ties_are_rounded_once(dtype, size):
    info, draw = np.finfo(dtype), random.Random(1)
    integers, exponents = [], []
    for _ in range(4000):
        lost = draw.randrange(info.nmant + 3) if size == "subnormal" else 0
        kept, below = max(info.nmant + 1 - lost, 0), draw.randrange(1, 190)
        head = draw.choice([draw.getrandbits(kept), 2**kept - 1, 0]) | (1 << kept >> 1)
        tie = (2 * head + 1) << (below - 1)
        nudge = draw.choice([0, 1, -1, 1 << draw.randrange(below), -draw.getrandbits(below - 1)])
        integers.append(draw.choice([1, -1]) * (tie + nudge))
        top = info.minexp - lost if lost else draw.randrange(info.minexp + 2, info.maxexp - 2)
        exponents.append(top + 1 - kept - below)
    values = [n * Fraction(2) ** e for n, e in zip(integers, exponents, strict=True)]
    assert decoded(integers, exponents, dtype) == [nearest(value, dtype) for value in values]


def test_the_oracle_agrees_with_pythons_own_rounding():
    draw = random.Random(2)
    for _ in range(500):
        value = draw.getrandbits(90) * Fraction(2) ** draw.randrange(-1200, 900)
        assert nearest(value, "float64") == float(value)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_only_what_rounds_past_the_largest_float_is_too_large(dtype):
    info = np.finfo(dtype)
    tie, exponent = (2 ** (info.nmant + 2) - 1) << 100, info.maxexp - info.nmant - 102
    assert decoded([tie - 1, 0], exponent, dtype) == [float(info.max), 0]
    with pytest.raises(csacodes.InvalidInput, match="too large"):
        decoded([tie], exponent, dtype)


def test_a_value_in_doubt_is_given_only_if_all_its_range_rounds_alike():
    tie = (2**53 + 1) << 40
    assert decoded([tie + 11, -tie + 11], 0, "float64", doubt=10) == [2.0**93 + 2**41, -(2.0**93)]
    for value in (tie + 10, tie - 9, 0):
        with pytest.raises(RoundingUnproved):
            decoded([value], 0, "float64", doubt=10)


@pytest.mark.parametrize("axis", [None, -1, -2])
def test_a_profile_is_the_tightest_that_holds_every_bit(rng, axis):
    for _ in range(50):
        mantissas = rng.integers(0, 2 ** rng.integers(1, 54), (3, 4)) * rng.integers(-1, 2, (3, 4))
        array = np.ldexp(mantissas.astype(float), rng.integers(-1100, 970, (3, 4)))
        profile = measure(array, Scaling(axis=axis), "x")
        units = np.vectorize(lambda e: Fraction(2) ** int(e), "O")(profile.exponents)
        integers = (rational(array) / units).ravel()
        assert profile.exact
        assert all(n.denominator == 1 and abs(n) < 2**profile.bits for n in integers)
        assert not array.any() or any(n % 2 for n in integers)
