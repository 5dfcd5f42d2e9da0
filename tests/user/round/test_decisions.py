"""Single decisions of a round, and when it takes them. No process runs, and no time passes."""

import pytest

from csacodes import DecodingFailed, NotEnoughWorkers
from tests.user.round.simulator import PATIENCE, START, Schedule, Worker, run

ways = pytest.mark.parametrize("by_digests", [False, True], ids=["answers", "digests"])


def workers(*faults):
    """They are ready in their order."""
    return [Worker(fault, 0.01 * (place + 1)) for place, fault in enumerate(faults)]


def test_only_the_first_that_are_ready_are_fetched():
    for options, fetched in (
        ({"check": False}, [(0, False), (1, False)]),
        ({}, [(0, False), (1, False), (2, False)]),
        ({"by_digests": True}, [(0, False), (1, False), (2, True)]),
    ):
        outcome = run(Schedule(workers("", "", "", "", ""), **options))
        assert (outcome.right, outcome.fetched) == (True, fetched)


def test_a_silent_download_is_doubled_and_remembered():
    team = workers("freezes in download", "", "", "")
    first = run(Schedule(team, check=False))
    assert (first.candidate.used, team[0].stalled) == ({1, 2}, True)
    assert 0.3 < first.seconds < 0.45
    assert run(Schedule(team, check=False)).seconds < 0.05


@ways
@pytest.mark.parametrize(("fault", "seconds"), [("freezes", 1.5), ("hangs", 3), ("dies", 0)])
def test_a_spare_that_does_not_answer_is_awaited_once(by_digests, fault, seconds):
    team = workers("", "", fault)
    first, second = (run(Schedule(team, by_digests=by_digests)) for _ in range(2))
    assert (first.right, first.candidate.witnesses) == (True, set())
    assert seconds < first.seconds < seconds + 0.45
    assert second.seconds < 0.15


@ways
def test_a_spare_that_has_recovered_is_awaited_again(by_digests):
    team = workers("", "", "")
    team[2].lagging_until = START + 60
    assert run(Schedule(team, by_digests=by_digests)).candidate.witnesses == {2}
    team[2].computes = 2
    assert run(Schedule(team, by_digests=by_digests)).candidate.witnesses == {2}


@ways
@pytest.mark.parametrize("place", range(3))
def test_one_spare_detects_a_liar_and_two_name_it(by_digests, place):
    faults = ["lies" if each == place else "" for each in range(4)]
    detected = run(Schedule(workers(*faults[:3]), by_digests=by_digests))
    assert (type(detected.error), detected.named) == (DecodingFailed, set())
    corrected = run(Schedule(workers(*faults), by_digests=by_digests))
    assert (corrected.right, corrected.named) == (True, {place})


def test_a_lie_in_a_digest_alone_is_named():
    outcome = run(Schedule(workers("", "", "lies in digest", ""), by_digests=True))
    assert (outcome.right, outcome.named) == (True, {2})


def test_a_client_that_holds_the_inputs_finds_the_result_and_nobody_is_blamed():
    outcome = run(Schedule(workers("lies", "", ""), check=False, verifies=True))
    assert (outcome.right, outcome.named) == (True, set())


def test_a_late_answer_outvotes_a_liar():
    team = workers("lies", "", "", "")
    team[3].computes = 20
    outcome = run(Schedule(team))
    assert (outcome.right, outcome.named) == (True, {0})


@pytest.mark.parametrize(
    ("fault", "seconds"),
    [
        ("dies", 0),
        ("no upload", 0),
        ("freezes", PATIENCE),
        ("freezes in download", PATIENCE),
        ("hangs", 6 * PATIENCE + 1),
    ],
)
def test_a_round_that_cannot_finish_fails_by_itself(fault, seconds):
    outcome = run(Schedule(workers("", fault, fault)))
    assert isinstance(outcome.error, NotEnoughWorkers)
    assert "2 failed (w1, w2)" in str(outcome.error)
    assert seconds <= outcome.seconds < seconds + 0.1


def test_a_known_liar_is_not_asked_and_frees_a_place():
    outcome = run(Schedule(workers("lies", "", "", "", ""), byzantine=1, caught={0}))
    assert [worker for worker, _ in outcome.fetched] == [1, 2, 3]


def test_the_plain_answers_of_a_systematic_code_are_enough():
    outcome = run(Schedule(workers("", "", "hangs"), systematic=True, check=False))
    assert (outcome.right, outcome.candidate.used) == (True, {0, 1})
