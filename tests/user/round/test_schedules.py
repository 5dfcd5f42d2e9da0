"""The promises of a round, over many schedules of delays, deaths and lies."""

import pytest

from tests.user.round.simulator import explore

PARTS, SCHEDULES = 4, 100_000


@pytest.mark.parametrize("part", range(PARTS))
def test_no_schedule_breaks_a_promise(part):
    kinds = explore(range(part, SCHEDULES, PARTS))
    assert min(kinds[kind] for kind in ("right", "corrected", "failed")) > kinds.total() / 10
