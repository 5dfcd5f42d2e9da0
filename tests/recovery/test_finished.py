"""Any sequence of plans, each broken off anywhere, fills a result exactly once."""

import random

import numpy as np
import pytest

from csacodes import LCC
from csacodes.client.run.finished import Ranges
from csacodes.client.run.results import Result
from csacodes.jobs import Layout, Member, Plan, ResultBounds
from csacodes.numbers import BYTE_LANES, Scaling, measure
from csacodes.ops import Matmul
from tests.support import assert_same, exact


@pytest.mark.parametrize("seed", range(5))
def test_ranges_are_a_set(seed):
    rng = random.Random(seed)
    sets, ranges = [set(), set()], [Ranges(), Ranges()]
    for step in range(40):
        start = rng.randrange(80)
        stop = start + rng.randint(1, 5)
        sets[step % 2].update(range(start, stop))
        ranges[step % 2].add(start, stop)
        assert {n for each in ranges[0].common(ranges[1]).ranges for n in each} == sets[0] & sets[1]
        assert len(ranges[0]) == len(sets[0])
        for first in range(80):
            assert ranges[0].covers(first, first + 3) == (sets[0] >= set(range(first, first + 3)))


def product(rng):
    a, b = rng.integers(-999, 999, (5, 4, 7)), rng.integers(-999, 999, (5, 7, 3))
    layout = Layout(Matmul(), [a.shape, b.shape])
    bounds = ResultBounds(layout, [measure(x, Scaling(), "") for x in (a, b)], "integer", None)
    return exact(a), exact(b), layout, bounds


def plan_of(layout, lanes, items, tile):
    roster = (Member("w", "127.0.0.1:1", 9),)
    return Plan("job", "", layout, lanes, LCC(1), 0, 0, False, roster, ("", ""), items, tile)


def put(result, plan, round, a, b):
    region = plan.region(round)
    part = plan.layout.take(0, a, region) @ plan.layout.take(1, b, region)
    result.put(plan, region, [lane.field.from_ints(part) for lane in plan.lanes])


@pytest.mark.parametrize("seed", range(30))
def test_plans_with_other_rounds_tiles_and_lanes_give_the_exact_product(seed):
    a, b, layout, bounds = product(np.random.default_rng(seed))
    rng, result = random.Random(seed), Result(layout, bounds, None)
    tile, lanes = (2, 2, 3), bounds.lanes
    for last in (False, False, False, True):
        if rng.random() < 0.3:
            tile = tuple(rng.randint(1, size) for size in layout.matrices)
        if rng.random() < 0.2:
            lanes = rng.choice([bounds.lanes, BYTE_LANES.lanes(bounds.byte_primes, False)])
        plan = plan_of(layout, lanes, rng.randint(1, 3), tile)
        finished = result.follow(plan)
        # A user service of release 0.1.0 repeats the finished rounds.
        repeats = rng.random() < 0.3
        rounds = [r for r in range(plan.rounds) if repeats or not finished.covers(r, r + 1)]
        rounds.sort(key=lambda round: round + rng.uniform(0, 3))
        for round in rounds if last else rounds[: rng.randint(0, len(rounds))]:
            put(result, plan, round, a, b)
    assert_same(result.array, a @ b)


def test_a_round_that_comes_after_its_plan_was_given_up_is_not_written(rng):
    a, b, layout, bounds = product(rng)
    out = np.zeros(layout.result, np.int64)
    result, plan = Result(layout, bounds, out), plan_of(layout, bounds.lanes, 5, layout.matrices)
    result.follow(plan)
    result.abandon()
    put(result, plan, 0, a, b)
    assert not out.any()
