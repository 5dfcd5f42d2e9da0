"""A short run of random histories, and the proof that their judge can tell right from wrong."""

import json
from collections import Counter

import pytest

from tests.stored import histories
from tests.stored.model import Event, violations


def history(*calls):
    """Each call is (action, value, start, end), and then any outcome but "ok"."""
    return [
        Event(0, action, "a", value, start, end, *(outcome or ["ok"]))
        for action, value, start, end, *outcome in calls
    ]


ONE, TWO = ("store", 1, 0, 1), ("store", 2, 2, 3)
JUDGED = {
    "the last store": (True, ONE, TWO, ("compute", 2, 4, 5)),
    "the old value during a store": (True, ONE, TWO, ("compute", 1, 2.5, 5)),
    "a failed store, late": (
        True,
        ONE,
        (*TWO, "unknown"),
        ("compute", 1, 4, 5),
        ("compute", 2, 6, 7),
    ),
    "one of many failed releases": (
        True,
        ONE,
        *[("release", None, 2, 3, "unknown")] * 40,
        ("compute", None, 4, 5),
    ),
    "an old value": (False, ONE, TWO, ("compute", 1, 4, 5)),
    "nothing": (False, ONE, ("compute", None, 4, 5)),
    "released data": (False, ONE, ("release", None, 2, 3), ("compute", 1, 4, 5)),
    "a refused store": (False, ONE, (*TWO, "refused"), ("compute", 2, 4, 5)),
    "new, then old": (False, ONE, (*TWO, "unknown"), ("compute", 2, 4, 5), ("compute", 1, 6, 7)),
    "two winners": (False, ONE, ("store", 2, 0, 1), ("compute", 1, 2, 3), ("compute", 2, 4, 5)),
    "a mixed result": (False, ONE, ("compute", 1, 2, 3, "wrong")),
}


@pytest.mark.parametrize("case", JUDGED)
def test_the_model_judges_a_job_that_sees(case):
    allowed, *calls = JUDGED[case]
    assert (not violations(history(*calls))) == allowed


def test_a_failing_history_is_saved_with_its_script(tmp_path, monkeypatch):
    script, events = histories.make_script(5, 8), history(*JUDGED["an old value"][1:])
    monkeypatch.setattr(histories, "play", lambda script: (events, []))
    with pytest.raises(AssertionError, match="--replay"):
        histories.check(script, tmp_path)
    saved = json.loads((tmp_path / "5.json").read_text())
    assert (saved["script"], [Event(**each) for each in saved["events"]]) == (script, events)


@pytest.mark.timeout(300)
def test_a_random_history_fits_the_model():
    counts: Counter[str] = histories.check(histories.make_script(seed=1, calls=200))
    assert all(counts[kind] for kind in ("store ok", "release ok", "compute ok")), counts
    assert counts["pause"] + counts["kill"], counts
