"""A bound for each column, and the warning when a column is rounded to nothing."""

import numpy as np
import pandas as pd
import pytest

import csacodes
from tests.oracles import rational, rounded
from tests.support import assert_same, command

BOUNDS = {"one": 1, "revenue": 1e18, "rate": 1e-3}
LIMITS = list(BOUNDS.values())
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def frame(rng, data_folder):
    frame = pd.DataFrame(rng.uniform(0.5, 1, (6, 3)) * LIMITS, columns=list(BOUNDS))
    frame.to_csv(data_folder / "units.csv", index=False)
    return frame


@pytest.fixture
def remote(cluster, frame):
    return csacodes.Remote(cluster.sources[0].address, "units")


BETA = np.array([1.5, 1e-18, 700.0])


@pytest.mark.parametrize(
    "bound", [LIMITS, np.array(LIMITS), BOUNDS, pd.Series(BOUNDS)[::-1]], ids=lambda b: type(b)
)
def test_each_column_keeps_its_digits_under_its_own_bound(cluster, client, frame, remote, bound):
    expected = rounded(rational(frame) @ rational(BETA), float)
    for x in (frame, remote):
        assert_same(client.matmul(x, BETA, bound=[bound, None]), expected)
        assert_same(client.matmul(client.store(x, name="units", bound=bound), BETA), expected)
    with csacodes.Client(cluster.address, source=remote.address) as through:
        assert_same(through.matmul(frame, BETA, bound=[bound, None]), expected)
    client.release("units")


def test_bounds_follow_the_columns_of_a_transposed_table(client, frame):
    x = frame.to_numpy()
    expected = rounded(rational(x).T @ rational(x), float)
    assert_same(client.matmul(frame.T, frame, bound=BOUNDS), expected)
    assert_same(client.matmul(x.T, x, bound=[np.array(LIMITS)[:, None], LIMITS]), expected)


def test_the_plan_follows_from_the_bounds_alone(client, frame):
    jobs = [
        client.submit("matmul", x, BETA, bound=[LIMITS, None], secure=1)
        for x in (frame, frame * 0, frame * 1e-9)
    ]
    assert len({tuple(job.report.moduli) for job in jobs}) == 1


@pytest.mark.parametrize(
    ("bound", "message"),
    [
        ([[1, 1e18, 1e-4], None], r"at \(0, 2\) is beyond the declared bound of 0.0001"),
        ([[1, 1e18], None], "one for each column"),
        ([{"one": 1, "rate": 1}, None], "'revenue' .* has no bound"),
        ([None, BOUNDS], "no column names"),
        ([[1, 1e18, -1], None], "positive"),
        ([[1e300, 1e300, 1e-300], None], "far apart|beyond"),
        (LIMITS, "each of the 2 operands"),
    ],
)
def test_bounds_that_do_not_fit_are_refused(client, frame, remote, bound, message):
    for x in (frame, remote):
        with pytest.raises(csacodes.InvalidInput, match=message):
            client.matmul(x, BETA, bound=bound)


def test_integers_are_held_to_their_bounds_exactly(client):
    x = np.array([[2**60, 3]])
    assert_same(client.matmul(x, [1, 1], bound=[[2.0**60, 3], None]), [2**60 + 3])
    for beyond in (x + np.array([1, 0]), -x - np.array([0, 1])):
        with pytest.raises(csacodes.InvalidInput, match="beyond the declared bound"):
            client.matmul(beyond, [1, 1], bound=[[2.0**60, 3], None])


@pytest.mark.parametrize("options", [{"bound": 1e18}, {"precision": 40}], ids=str)
def test_a_column_that_is_rounded_to_nothing_is_named(client, frame, remote, options):
    for x, named in ((frame, "'one', 'rate'"), (remote, "'one', 'rate'"), (frame.values, "0, 2")):
        with pytest.warns(UserWarning, match=f"column {named} of") as caught:
            client.einsum("i,i->", x, np.ones((1, 3), int), **options)
        assert [each.filename for each in caught] == [__file__]
        with pytest.warns(UserWarning, match=f"column {named} of"):
            client.release(client.store(x, **options))


def test_lost_coefficients_are_named_and_zeros_are_not(client):
    with pytest.warns(UserWarning, match="entry 1 of b"):
        client.matmul(np.eye(3), [1, 1e-20, 0], precision=30)
    job = client.submit("matmul", np.eye(3), [[1, 2], [1e-20, 0], [0, 0]], precision=30)
    with pytest.warns(UserWarning, match="row 1 of b"):
        job.result()
    assert_same(job.result(), [[1, 2], [0, 0], [0, 0]])  # It warns once.


def test_the_command_takes_bounds_by_column_and_prints_warnings(cluster, frame, data_folder):
    out, file = data_folder / "sums.npy", data_folder / "units.csv"
    job = ("einsum", "ij->j", file, "-o", out, "-q", "--cluster", cluster.address)
    lossy = command(*job, "--bound=1e18")
    assert lossy.stderr.count("warning: precision or bound rounds column 'one', 'rate'") == 1
    assert "warning" not in command(*job, "--bound=rate=1e-3,one=1,revenue=1e18").stderr
    assert_same(np.load(out), rounded(rational(frame).sum(0), float))
