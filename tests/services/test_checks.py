"""Spare workers check every job. The workers here answer in the order of their ids."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import csacodes
from csacodes import CSA
from tests.services.stage import WORKERS, staged
from tests.support import assert_same, exact

pytestmark = [pytest.mark.alone, pytest.mark.filterwarnings("error:the result is unchecked")]

# A small answer is its own digest, so each size takes another path.
SIDES = {"small": 3, "large": 220}
both_sizes = pytest.mark.parametrize("side", SIDES.values(), ids=SIDES)
LIES = ("corrupt", "corrupt-one", "collude", "malformed")


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with staged(tmp_path_factory.mktemp("stage")) as stage:
        yield stage


@pytest.fixture(scope="module")
def client(stage):
    return stage.client("--quarantine=0", "--patience=600")


def run(client, side, spares=2, batch=3, **options):
    """The report of a job that the client cannot check, once its result is seen to be right."""
    a, b = np.random.default_rng(side).integers(-999, 999, (2, batch, side, 2))
    options = {"code": CSA(WORKERS - spares, 1), "timeout": 60} | options
    job = client.submit("einsum", "ik,jk->ij", a, b, **options)
    assert np.array_equal(job.result(), a @ b.mT)
    return job.report


def ids(*workers):
    return [f"worker-{i}" for i in workers]


@both_sizes
def test_one_spare_confirms_a_healthy_job_and_adds_nothing_to_its_download(stage, client, side):
    stage.cast({})
    report = run(client, side)
    assert (report.checked, report.used, report.liars) == ("redundancy", ids(0, 1, 2), [])
    assert report.download_cost == 1
    assert "worker-3" in [span.worker for span in report.timeline if span.phase == "check"]
    answer = report.bytes["download"] / 3
    assert 0 < report.bytes["check"] <= (answer / 10 if side == SIDES["large"] else 2 * answer)


@both_sizes
@pytest.mark.parametrize("liar", [0, 3], ids=["used", "spare"])
@pytest.mark.parametrize("fault", LIES)
def test_two_spares_correct_a_liar_and_name_it(stage, client, fault, liar, side):
    stage.cast({liar: fault})
    report = run(client, side)
    assert (report.checked, report.liars) == ("redundancy", ids(liar))


@both_sizes
@pytest.mark.parametrize("liar", [0, 4], ids=["used", "spare"])
def test_one_spare_detects_a_liar_and_blames_nobody(stage, client, liar, side):
    before = [worker["lies"] for worker in client.status()]
    stage.cast({liar: "corrupt-one"})
    with pytest.raises(csacodes.DecodingFailed, match="takes 6 answers.*add workers"):
        run(client, side, spares=1)
    assert [worker["lies"] for worker in client.status()] == before


@both_sizes
@pytest.mark.parametrize(
    ("faults", "spares"),
    [({0: "corrupt", 1: "corrupt"}, 3), ({0: "collude", 4: "collude"}, 4)],
    ids=["independent", "colluding"],
)
def test_more_spares_correct_more_liars(stage, client, faults, spares, side):
    """The order holds for one round only. In a second, the colluders might confirm each other."""
    stage.cast(faults)
    report = run(client, side, spares, batch=WORKERS - spares)
    assert (report.rounds, report.liars) == (1, ids(*faults))


@both_sizes
def test_two_liars_are_too_many_for_two_spares(stage, client, side):
    stage.cast({0: "corrupt", 1: "corrupt"})
    with pytest.raises(csacodes.DecodingFailed, match="more than one of 5 .* raise byzantine"):
        run(client, side)


@both_sizes
@pytest.mark.parametrize("liar", [0, 2, 3], ids=["plain", "coded", "spare"])
def test_a_systematic_code_is_checked_too(stage, client, liar, side):
    stage.cast({liar: "corrupt-one"})
    report = run(client, side, code=CSA(1, 2, systematic=True), batch=2)
    assert (report.checked, report.liars) == ("redundancy", ids(liar))


@pytest.mark.parametrize("spares", [1, 2])
def test_a_worker_that_lies_only_in_its_digest_is_named(stage, client, spares):
    stage.cast({WORKERS - spares: "wrong-digest"})
    assert run(client, SIDES["large"], spares).liars == ids(WORKERS - spares)


def test_a_disputed_result_needs_a_confirmation_though_the_spare_falls_silent(stage):
    client = stage.client("--patience=2")
    stage.cast({4: "wrong-digest-then-mute"})
    with pytest.raises(csacodes.DecodingFailed, match="contradict each other"):
        run(client, SIDES["large"], spares=1)
    stage.cast({3: "wrong-digest-then-mute"})
    assert run(client, SIDES["large"]).liars == ids(3)


def test_a_spare_that_withholds_its_digest_is_replaced(stage, client):
    stage.cast({3: "mute-digest"})
    report = run(client, SIDES["large"])
    assert (report.checked, report.liars) == ("redundancy", [])


@pytest.mark.parametrize("liars", [{}, {0: "corrupt-one"}])
def test_a_worker_that_knows_no_digests_checks_with_its_whole_answer(stage, client, liars):
    stage.cast({3: "no-digests", 4: "no-digests"} | liars)
    report = run(client, SIDES["large"])
    assert (report.checked, report.liars) == ("redundancy", ids(*liars))


def test_each_challenge_is_new_and_comes_after_the_answers_that_it_tests(stage, client):
    seeds = []
    for _ in range(4):
        stage.cast(dict.fromkeys(range(WORKERS), "dawdle"), in_order=False)
        run(client, SIDES["large"], spares=1)
        *before, last, _ = stage.log()
        if stage.log().count("asked whole") <= 4:  # Else a slow download was doubled.
            assert sorted(before) == ["asked whole"] * 4 + ["sending"] * 4
            seeds.append(last)
    assert len(set(seeds)) == len(seeds) >= 2


def test_every_round_is_checked_and_a_liar_is_dropped_for_the_rest(stage, client):
    stage.cast({0: "corrupt-one"})
    report = run(client, SIDES["large"], batch=60)
    assert report.rounds > 5
    assert (report.checked, report.liars) == ("redundancy", ids(0))


def test_a_job_with_no_spare_runs_and_warns_unless_it_wants_no_check(stage, client):
    stage.cast({})
    with pytest.warns(UserWarning, match="no spare worker, .* verify=False") as caught:
        report = run(client, 3, spares=0)
    assert (report.checked, len(caught)) == ("none", 1)
    stage.cast({3: "hang", 4: "hang"})
    report = run(client, 3, verify=False)
    assert (report.checked, report.warnings, report.bytes["check"]) == ("none", [], 0)


def test_a_hung_spare_is_not_waited_for_while_another_confirms(stage, client):
    stage.cast({3: "hang"}, in_order=False)
    assert run(client, SIDES["large"]).checked == "redundancy"


def test_a_spare_that_shows_life_is_waited_for(stage, client):
    """It takes longer than a silent one is given."""
    stage.cast({0: "corrupt", 3: "slow:2", 4: "slow:2"})
    assert run(client, 3).liars == ids(0)


@pytest.mark.parametrize("fault", ["hang", "mute", "stall"])
def test_the_only_spare_is_given_up_and_remembered_until_it_recovers(stage, fault):
    client = stage.client("--patience=600")
    # The second job would wait for a spare that is this slow, had it not been given up before.
    for part in (fault, "slow:2"):
        stage.cast({4: part})
        with pytest.warns(UserWarning, match="no spare worker answered in time"):
            assert run(client, 3, spares=1, timeout=40).checked == "none"
    stage.cast({})
    with pytest.warns(UserWarning, match="no spare worker,"):
        run(client, 3, spares=0)
    stage.cast({4: "slow:0.3"})
    assert run(client, 3, spares=1).checked == "redundancy"


def test_one_unconfirmed_round_leaves_the_job_unchecked(stage):
    stage.cast({4: "honest stall honest"}, in_order=False)
    with pytest.warns(UserWarning, match="no spare worker answered in time"):
        report = run(stage.client(), SIDES["large"], spares=1, batch=30)
    assert (report.checked, report.rounds > 2) == ("none", True)


def test_an_unconfirmed_round_is_not_returned_once_one_of_its_workers_has_lied(stage):
    late = "stall slow:0.1"
    stage.cast({0: "honest " * 4 + "corrupt", 3: late, 4: late}, in_order=False)
    with pytest.raises(csacodes.DecodingFailed, match="worker-0 was caught lying"):
        run(stage.client(), SIDES["large"], batch=60)


def test_a_round_that_two_liars_forged_is_not_returned_once_both_are_caught(stage, client):
    """They confirm each other in the first rounds, and meet the honest workers later."""
    honest = dict.fromkeys((1, 2, 3), "slow:5 " * 3 + "honest")
    stage.cast({0: "collude", 4: "collude"} | honest, in_order=False)
    with pytest.raises(csacodes.DecodingFailed, match="worker-0, worker-4 were .* byzantine=2"):
        run(client, SIDES["large"], spares=4, batch=60)


def test_a_verdict_that_crosses_the_failure_of_another_round_does_not_hide_it(stage):
    client = stage.client(program=[Path(__file__).with_name("late_verdicts.py")])
    stage.cast({0: "honest corrupt", 4: "honest slow:1"}, in_order=False)
    with pytest.raises(csacodes.DecodingFailed, match="contradict each other"):
        run(client, SIDES["large"], spares=1, batch=30)


@pytest.mark.parametrize(("last", "named"), [("hang", []), ("honest", ["worker-2"])])
def test_the_check_against_the_inputs_blames_only_with_redundancy(stage, last, named):
    """Workers 0 and 1 give the result by themselves, whatever the liar beside them says."""
    a, b = np.random.default_rng(1).integers(-99, 99, (2, 2, 3, 3))
    stage.cast({0: "slow:0.5", 1: "slow:1", 2: "corrupt-one", 4: last}, in_order=False)
    job = stage.client().submit("matmul", a, b, code=CSA(1, 2, systematic=True), timeout=60)
    assert_same(job.result(), a @ b)
    assert (job.report.checked, job.report.liars) == ("inputs", named)


def test_a_client_that_holds_the_inputs_waits_for_no_spare(stage, client):
    a = np.arange(8).reshape(2, 2, 2)
    stage.cast({})
    job = client.submit("matmul", a, a, code=CSA(2, 1))
    assert_same(job.result(), a @ a)
    assert (job.report.checked, job.report.bytes["check"]) == ("inputs", 0)


@pytest.mark.parametrize("order", [11, 2**8, 2**61 - 1])
def test_one_wrong_entry_is_found_by_digests_in_any_field(stage, client, order, rng):
    # Products with 0 and 1 are the same in every field.
    a, b = rng.integers(2, size=(1, 370, 1)), rng.integers(order, size=(1, 1, 370))
    stage.cast({0: "corrupt-one"})
    job = client.submit("einsum", "ij,jk->ik", a, b, field=order)
    assert_same(job.result(), a @ b)
    assert job.report.liars == ids(0)
    assert any(line != "asked whole" for line in stage.log())


@pytest.mark.parametrize("kind", ["remote", "stored", "private"])
def test_digests_check_floats_that_the_client_cannot_see(stage, client, kind, rng):
    x = rng.integers(2**25, size=(160, 1)) / 2**20
    y = x[::-1].T
    np.save(stage.folder / "column", x)
    operand = csacodes.Remote(stage.source, "column")
    if kind == "stored":
        operand = client.store(operand, secure=1, stragglers=0)
    stage.cast({1: "corrupt-one"})
    job = client.submit("matmul", operand, y, secure=1, private_result=kind == "private")
    assert_same(job.result(), x * y)  # Each entry is one product, and fits a float.
    assert job.report.liars == ids(1)
    assert any(line != "asked whole" for line in stage.log())


def determinants(x):
    return x[:, 0, 0] * x[:, 1, 1] - x[:, 0, 1] * x[:, 1, 0]


@pytest.mark.parametrize("dtype", ["int64", "float64"])
@pytest.mark.parametrize("kind", ["array", "remote", "stored"])
def test_a_liar_spoils_no_operation_with_default_options(stage, client, kind, dtype, rng):
    x = (rng.integers(-999, 999, (20, 2, 2)) / (1 if dtype == "int64" else 64)).astype(dtype)
    np.save(stage.folder / f"x-{dtype}", x)
    operand = x if kind == "array" else csacodes.Remote(stage.source, f"x-{dtype}")
    if kind == "stored":
        operand = client.store(x, secure=1, stragglers=0)
    square = exact(x) @ exact(x)
    for arguments, expected in [
        (("matmul", operand, x), square),
        (("einsum", "ij,jk->ik", operand, x), square),
        (("evaluate", "x @ x", {"x": operand}), square),
        (("det", operand), determinants(exact(x))),
    ]:
        stage.cast({0: rng.choice(LIES[:3])})
        job = client.submit(*arguments)
        # The entries have so few bits that every result is a float.
        assert_same(np.vectorize(Fraction)(job.result().astype(object)), expected)
        assert job.report.liars == ids(0)
