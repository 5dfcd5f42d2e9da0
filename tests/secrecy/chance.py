"""Tests of randomness. Noise cannot be seeded, so each raises a false alarm below once in 10^12."""

import math

import flint
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The chance that one comparison fails on true noise. No test makes 10^5 of them.
_CHANCE = 1e-18


def _assert_even(values, cells, what):
    """`values` are uniform below `cells`, by the Dvoretzky-Kiefer-Wolfowitz inequality."""
    ordered, count = np.sort(values), len(values)
    above = np.arange(1, count + 1) / count - (ordered + 1) / cells
    below = ordered / cells - np.arange(count) / count
    limit = math.sqrt(math.log(2 / _CHANCE) / (2 * count))
    assert limit < 0.4, f"{count} symbols are too few to judge"
    assert max(above.max(), below.max()) < limit, f"{what} is not uniform"


def _by_prime(noise):
    runs = {}
    for each in noise:
        runs.setdefault(each.prime, []).append(each.values)
    return runs


def assert_uniform(noise):
    """Each run covers its field evenly; so do a prime's runs together, and their low bits."""
    for prime, runs in _by_prime(noise).items():
        pooled = np.concatenate(runs)
        for values in (*runs, pooled):
            _assert_even(values, prime, "the noise")
        _assert_even(pooled[pooled < prime - prime % 16] % 16, 16, "the low bits of the noise")


def _steps(run):
    """The same draws give the same steps, whichever prime they are centred for."""
    return np.diff((run.values + run.prime // 2) % run.prime)


def _assert_no_repeat_in_words(noise):
    marks = []
    for each in noise:
        assert each.prime > 2**21, "a stretch would repeat by chance in so small a field"
        steps = _steps(each) % 2**21
        marks.append(steps[:-2] << 42 | steps[1:-1] << 21 | steps[2:])
    marks = np.concatenate(marks)
    # Among 2^23 marks of 63 bits, one repeat has a chance near 2^-18, and four below 2^-70.
    assert len(marks) < 2**23
    assert len(marks) - len(np.unique(marks)) < 4, "noise is used twice"


def _assert_no_repeat_in_bytes(noise):
    marks = []
    for each in noise:
        assert each.prime > 2**7, "a stretch would repeat by chance in so small a field"
        marks.append(sliding_window_view(_steps(each).astype(np.uint8), 16))
    marks = np.concatenate(marks).view("V16")
    # Among 2^23 marks of 112 bits, a repeat has a chance below 2^-66.
    assert len(marks) < 2**23
    assert len(marks) == len(np.unique(marks)), "noise is used twice"


def assert_fresh(noise):
    """No stretch comes twice, at any offset or in any prime, and no run is a mix of others."""
    if in_words := [each for each in noise if each.prime > 256]:
        _assert_no_repeat_in_words(in_words)
    if in_bytes := [each for each in noise if each.prime < 256]:
        _assert_no_repeat_in_bytes(in_bytes)
    for prime, runs in _by_prime(noise).items():
        # With k columns to spare, true noise lacks full rank once in prime^(k + 1).
        length = len(runs) + (3 if prime > 256 else 9)
        rows = [run[:length].tolist() for run in runs]
        assert flint.nmod_mat(rows, prime).rank() == len(runs), "runs of noise depend on each other"


def assert_random(noise):
    assert noise, "there is no noise"
    assert_uniform(noise)
    assert_fresh(noise)


def is_jointly_uniform(rows, prime):
    """Whether every combination of symbols is about as frequent, by Bernstein's inequality."""
    cells = prime ** len(rows)
    counts = np.bincount(np.ravel_multi_index(rows, (prime,) * len(rows)), minlength=cells)
    mean, odds = rows.shape[1] / cells, math.log(2 / _CHANCE)
    limit = math.sqrt(2 * mean * odds) + 2 * odds / 3
    assert limit < mean, f"{rows.shape[1]} symbols are too few to judge"
    return np.abs(counts - mean).max() < limit


def assert_varies_at_each_place(draws, prime):
    """No value fills half of any column of `draws`, which has a row for each sharing."""
    times, half = len(draws), len(draws) // 2
    chance = math.comb(times, half) / prime ** (half - 1)
    assert chance < _CHANCE, f"{times} sharings are too few to judge"
    ordered = np.sort(draws, axis=0)
    stuck = (ordered[half - 1 :] == ordered[: times - half + 1]).any(axis=0)
    assert not stuck.any(), f"the noise at places {np.flatnonzero(stuck)} hardly changes"
