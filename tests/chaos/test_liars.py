"""Containers that lie, alone and together with other faults. The client checks nothing itself."""

import contextlib

import pytest

import csacodes
from tests.chaos import faults
from tests.chaos.cluster import running, worker_id
from tests.chaos.traffic import remotes, run, save_pair
from tests.chaos.verdict import assert_exact, assert_exact_or_refused, assert_failed
from tests.support import DATA, pair

HONEST = 7
# Each needs 7 answers: 5 + 2B, and 3 + 2B.
ONE_LIAR = {"code": csacodes.CSA(1, 2), "secure": 1, "byzantine": 1}
TWO_LIARS = {"code": csacodes.CSA(1, 1), "secure": 1, "byzantine": 2}


@pytest.fixture(scope="module")
def project(engine, tmp_path_factory):
    """The honest workers are a little slow, so that the liars' answers are among those fetched."""
    data = save_pair(tmp_path_factory.mktemp("data"), DATA["a"], DATA["b"])
    with running(engine, HONEST, CHAOS_FAULT="slow:0.5", CSACODES_QUARANTINE=0, **data) as cluster:
        yield cluster


@pytest.fixture
def client(project):
    with project.client() as client:
        yield client


@pytest.fixture
def hire(project):
    """Adds workers with these faults for one test, and returns their ids."""
    with contextlib.ExitStack() as stack:

        def add(*kinds):
            added = []
            for kind in kinds:
                added.append(project.add_worker(kind))
                stack.callback(added[-1].remove, force=True)
            project.settle()
            return [worker_id(container) for container in added]

        yield add


@pytest.fixture
def harm(project):
    """Applies each fault to another honest worker for one test."""
    honest = project.workers()
    with contextlib.ExitStack() as stack:
        yield lambda *kinds: [stack.enter_context(kind(project, honest.pop())) for kind in kinds]


def each_way(project, client, rng, options):
    """Arrays without and with the client's check, and data that the client never sees."""
    yield run(client, *pair(rng, size=40), **options)
    yield run(client, *pair(rng, size=40), verify=True, **options)
    yield run(client, DATA["a"], DATA["b"], remotes(project), **options)


@pytest.mark.parametrize(
    ("kinds", "options"),
    [
        (["corrupt"], ONE_LIAR),
        (["corrupt-one"], ONE_LIAR),
        (["malformed"], ONE_LIAR),
        (["collude", "collude"], TWO_LIARS),
    ],
    ids=["corrupt", "corrupt-one", "malformed", "collude"],
)
def test_liars_are_corrected_and_named(project, client, rng, hire, kinds, options):
    liars, named = hire(*kinds), set()
    for outcome in each_way(project, client, rng, options | {"stragglers": 1}):
        assert_exact(outcome, liars)
        assert not set(outcome.report.used) & set(liars)
        named.update(outcome.report.liars)
    assert named == set(liars)
    assert {worker["id"] for worker in client.status() if worker["lies"]} == set(liars)


def test_a_worker_that_never_sends_its_ready_answer_is_replaced(project, client, rng, hire):
    [mute], asked = hire("mute"), set()
    for outcome in each_way(project, client, rng, ONE_LIAR | {"stragglers": 1}):
        assert_exact(outcome)
        assert outcome.report.stragglers == [mute]
        asked.update(span.worker for span in outcome.report.timeline if span.phase == "download")
    assert mute in asked


@pytest.mark.parametrize(
    ("kinds", "harms", "options"),
    [
        (["corrupt-one", "collude"], [faults.killed, faults.paused], TWO_LIARS),
        (["corrupt", "mute"], [faults.cut], ONE_LIAR),
    ],
    ids=["two-liars-killed-paused", "liar-mute-cut"],
)
def test_exactly_the_budget_and_one_straggler_more(
    project, client, rng, hire, harm, kinds, harms, options
):
    liars = [id for id, kind in zip(hire(*kinds), kinds, strict=True) if kind != "mute"]
    # A container that is dead or cut off leaves DNS, so a job that starts later has fewer to spare.
    options = options | {"stragglers": 0}
    harm(*harms)
    for outcome in each_way(project, client, rng, options):
        assert_exact(outcome, liars)
        assert set(outcome.report.liars) == set(liars)
        assert len(outcome.report.used) + len(liars) == outcome.report.threshold
    harm(faults.paused)
    outcome = run(client, *pair(rng), **options)
    assert_exact_or_refused(outcome, liars)


@pytest.mark.parametrize("kind", ["corrupt", "collude"])
def test_one_liar_past_the_budget_gives_no_wrong_answer(project, client, rng, hire, harm, kind):
    liars, options = hire(kind, kind), ONE_LIAR | {"stragglers": 0}
    for outcome in each_way(project, client, rng, options):
        assert_exact_or_refused(outcome, liars)
    harm(faults.killed, faults.killed)  # Now there is no spare answer to tell the liars by.
    assert_failed(run(client, *pair(rng), **options), csacodes.DecodingFailed)
