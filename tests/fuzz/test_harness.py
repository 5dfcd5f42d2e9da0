"""The harness notices each kind of fault, and says how to see it again."""

import re

import numpy as np
import pytest

import csacodes
from tests.fuzz import harness


@pytest.fixture(autouse=True)
def default_settings(monkeypatch):
    monkeypatch.setattr(harness, "SCALE", 1)
    monkeypatch.setattr(harness, "ONLY_CASE", None)


def spin(case):
    while True:
        pass


def hoard_and_refuse(case):
    np.empty(100 << 20, np.uint8)
    raise csacodes.InvalidInput("too late")


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda case: {}[case], "KeyError"),
        (spin, "processor time"),
        (hoard_and_refuse, "took 100 MB"),
        (lambda case: None, "ended alike"),
    ],
    ids=["foreign error", "endless", "memory", "nothing refused"],
)
def test_a_fault_fails_the_run(check, message):
    with pytest.raises(AssertionError, match=message):
        harness.fuzz(3, lambda chance: chance.random(), check, seconds=0.2)


def test_a_failure_names_the_case_that_replays_it(monkeypatch):
    seen = []

    def check(case):
        seen.append(case)
        assert len(seen) < 5

    with pytest.raises(AssertionError) as failure:
        harness.fuzz(10, lambda chance: chance.random(), check)
    monkeypatch.setattr(harness, "ONLY_CASE", re.search(r"FUZZ_CASE=(\d+)", str(failure.value))[1])
    replayed = []
    harness.fuzz(10, lambda chance: chance.random(), replayed.append)
    assert replayed == seen[-1:]
