"""A long job moves to the workers that are there, and keeps its guarantees."""

import functools

import numpy as np
import pytest

import csacodes
from tests.recovery.long_jobs import (
    CRAMPED,
    FLOATS,
    INTEGERS,
    Mishap,
    kill,
    list_workers,
    squared_floats,
)
from tests.support import assert_same, exact
from tests.trust.cheating import man_in_the_middle

LIAR, MORTAL, COLLUDERS, UNHURRIED = 7, (8, 9), (10, 11), (12, 13)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Each test lists the workers that it uses."""
    folder = tmp_path_factory.mktemp("tables")
    np.save(folder / "floats", FLOATS)
    faults = {LIAR: "corrupt"} | dict.fromkeys(COLLUDERS, "collude")
    faults |= dict.fromkeys(UNHURRIED, "slow:0.05")
    with csacodes.LocalCluster(14, faults, sources=[folder], flags=CRAMPED) as cluster:
        yield cluster


def use(cluster, *places):
    list_workers(cluster, [cluster.workers[place] for place in places])


def test_a_job_stays_checked_while_its_workers_are_replaced(cluster, client):
    use(cluster, 0, 1, 2, 3)
    steps = [functools.partial(use, cluster, *range(first, first + 4)) for first in (1, 2, 3)]
    floats, mishap = csacodes.Remote(cluster.sources[0].address, "floats"), Mishap(*steps)
    job = client.submit("matmul", floats, floats, secure=1, progress=mishap)
    assert_same(job.result(), squared_floats())
    report = job.report
    assert (mishap.starts, report.secure, report.checked) == (1, 1, "redundancy")
    assert set(report.recoveries) == {"workers had gone, and others were there"}
    assert "worker-5" in report.used + report.stragglers


def test_a_job_goes_on_with_a_smaller_code_when_too_many_die_at_once(cluster, client):
    use(cluster, *range(5), *MORTAL)
    mishap = Mishap(lambda: [kill(cluster.workers[place]) for place in MORTAL])
    options = {"secure": 1, "stragglers": 1, "prefer": "upload", "progress": mishap}
    job = client.submit("matmul", INTEGERS, INTEGERS, **options)
    assert_same(job.result(), exact(INTEGERS) @ exact(INTEGERS))
    assert (mishap.starts, job.report.workers, job.report.secure) == (1, 5, 1)


def test_a_new_plan_must_have_the_spare_that_checked_the_old_one(cluster, client):
    use(cluster, 0, 1, 2, 3)
    mishap = Mishap(lambda: use(cluster, 4, 5, 6))
    with pytest.raises(csacodes.NotEnoughWorkers, match="no spare one to check"):
        client.einsum("ij,jk->ik", INTEGERS, INTEGERS, secure=1, progress=mishap, recovery=0.1)
    mishap.wait()


def test_a_liar_that_a_later_plan_catches_spoils_the_unchecked_rounds_before(cluster, client):
    use(cluster, LIAR, 0, 1)

    def grow():
        use(cluster, LIAR, 0, 1, 2, 3)
        cluster.user.restart()

    with pytest.raises(csacodes.DecodingFailed, match=f"worker-{LIAR} was caught lying"):
        client.einsum(
            "ij,jk->ik",
            abs(INTEGERS),
            abs(INTEGERS),
            field=4194301,
            secure=1,
            progress=Mishap(grow),
        )


def test_two_liars_that_later_plans_catch_spoil_the_rounds_that_they_agreed_on(cluster, client):
    use(cluster, *COLLUDERS)

    def meet_honest_workers(liar):
        use(cluster, liar, *UNHURRIED)  # A liar that always answers last would not be asked.
        cluster.user.restart()

    mishap = Mishap(*(functools.partial(meet_honest_workers, liar) for liar in COLLUDERS))
    floats = csacodes.Remote(cluster.sources[0].address, "floats")
    with pytest.raises(csacodes.DecodingFailed, match="worker-10, worker-11 were caught lying"):
        client.matmul(floats, floats, code=csacodes.CSA(1, 1), progress=mishap)


def skip_the_first_round(news):
    if news.WhichOneof("step") == "opened_round" and news.opened_round == 0:
        return []
    return [news]


def report_at_once(news):
    news.report.SetInParent()
    return [news]


def end_early_at_once(news):
    news.report.ended_early = True
    return [news]


@pytest.mark.parametrize("cheat", [skip_the_first_round, report_at_once, end_early_at_once])
def test_the_user_service_cannot_leave_rounds_out(cluster, cheat):
    use(cluster, 0, 1, 2)
    with (
        man_in_the_middle(cluster, on_news=cheat) as client,
        pytest.raises(csacodes.Error, match="broke the protocol"),
    ):
        client.matmul(INTEGERS, INTEGERS, timeout=20)
