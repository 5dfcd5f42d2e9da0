"""The soak's verdict must excuse only what the manual does not promise."""

import numpy as np
import pytest

from tests.soak.data import same
from tests.soak.records import Demands, Fault, Outcome
from tests.soak.verdict import judge, memory_trend

HOLDERS = [f"w{i}" for i in range(7)]


def verdict(faults, result="error", error="NotEnoughWorkers", need=3, **demands):
    """For a job from second 100 to 200, on seven workers."""
    asked = Demands(need, ["user"], **demands)
    return judge(Outcome("job", "far", [], {}, asked, 100, 200, result, error), faults, 7)[0]


def harmed(count, effect="silent", start=110, end=120, first=0, **details):
    return [Fault("harm", id, effect, start, end, **details) for id in HOLDERS[first:][:count]]


def away(target, seconds, effect="down"):
    return [Fault("harm", target, effect, 110, 110 + seconds)]


LIAR = [Fault("corrupt", "w6", "lying", 0)]


@pytest.mark.parametrize(
    ("faults", "demands"),
    [
        ([], {}),
        (harmed(2), {}),
        (harmed(2) + harmed(2, start=130, end=140, first=2), {}),
        (harmed(5, start=10, end=99), {}),
        (harmed(5), {"resumable_from": 105}),
        (harmed(2), {"need": 5, "stragglers": 2}),
        (LIAR, {}),
        (LIAR + harmed(1, "unlisted", for_good=True, minor=True), {}),
        (LIAR + harmed(1), {"holds_inputs": True}),
        (LIAR + harmed(2), {"byzantine": 1}),
        (away("user", 9), {}),
        (away("user", 30), {"recovery": 60}),
        (away("user", 30), {"resumable_from": 105}),
        (away("source-a", 30), {"recovery": 0}),
        (away("far", 45, "suspended"), {}),
        (away("far", 45, "slow"), {"recovery": 0}),
        (harmed(3, "unlisted", 1, 2, for_good=True), {"holders": HOLDERS}),
        (harmed(2), {"holders": HOLDERS, "changes": True, "recovery": 0}),
    ],
)
def test_an_error_within_the_budget_is_a_failure(faults, demands):
    assert verdict(faults, **demands) == "failed"


@pytest.mark.parametrize(
    ("faults", "demands"),
    [
        (harmed(3), {}),
        (harmed(2), {"stragglers": 1}),
        (harmed(1, "unlisted"), {"need": 5, "stragglers": 2}),
        (LIAR + harmed(1), {}),
        (away("user", 11), {}),
        (away("user", 1), {"recovery": 0}),
        (away("far", 15, "suspended"), {"recovery": 0}),
        (harmed(4, "unlisted", 1, 2, for_good=True), {"holders": HOLDERS}),
        (harmed(1), {"holders": HOLDERS[:5], "changes": True}),
    ],
)
def test_outside_the_budget_only_a_refusal_is_excused(faults, demands):
    assert verdict(faults, **demands) == "refused"
    assert verdict(faults, error="AioRpcError", **demands) == "failed"
    assert verdict(faults, "wrong", **demands) == "wrong"
    assert verdict(faults, "hung", **demands) == "hung"


def test_stored_data_may_be_called_lost_only_once_most_holders_are_replaced():
    def not_found(faults):
        return verdict(faults, error="NotFound", holders=HOLDERS)

    assert not_found(harmed(4, "unlisted", 1, 2, for_good=True)) == "refused"
    assert not_found(harmed(3, "unlisted", 1, 2, for_good=True) + harmed(2, first=3)) == "failed"
    assert not_found(harmed(5)) == "failed"


def test_results_are_compared_bit_for_bit():
    assert same((np.array([1.5]), 3), (np.array([1.5]), np.array(3, object)))
    assert not same(np.array([np.nextafter(1.5, 2)]), np.array([1.5]))
    assert not same(np.float32([1.5]), np.array([1.5]))
    assert not same(np.array([3.0]), np.array([3], object))
    assert not same(np.array([[3]]), np.array([3], object))


def test_a_slow_leak_is_not_flat_but_a_warm_up_is():
    jobs = range(100, 10_001, 100)
    assert memory_trend([(n, 80 + min(n, 1000) / 50) for n in jobs])["flat"]
    assert not memory_trend([(n, 80 + n / 500) for n in jobs])["flat"]
    assert not memory_trend([(40, 80), (200, 150)])["flat"]
