"""Statistics over tables that are held in every way, against fractions and NumPy."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest

import csacodes
from csacodes.arrays.known import Exact, objects
from csacodes.arrays.schedule import Schedule
from tests.arrays.oracle import assert_rounded_once, solve
from tests.support import exact

WAYS = ["rows apart", "columns apart", "client", "stored"]


@pytest.fixture
def held(client, owned, stored):
    def hold(table, way="rows apart"):
        if way in ("client", "stored"):
            return client.array(table) if way == "client" else stored(table)
        axis = WAYS.index(way)
        parts = np.array_split(table, 2, axis)
        return np.concatenate([owned(part, owner) for owner, part in enumerate(parts)], axis)

    return hold


def root(fraction):
    """To far more bits than a float has."""
    size = Fraction(math.isqrt((abs(fraction.numerator) << 800) // fraction.denominator), 1 << 400)
    return size if fraction > 0 else -size


@pytest.mark.parametrize("way", WAYS)
def test_statistics_are_rounded_once_where_floats_cancel(way, held, client, rng):
    table = 1e9 + rng.normal(size=(12, 3)) * [1, 1e-4, 30]
    t, centred = held(table, way), exact(table) - exact(table).sum(0) / 12
    cov, roots = centred.T @ centred / 11, np.frompyfunc(root, 1, 1)
    variances = cov.diagonal()
    job = client.submit(
        "compute", t.mean(0), t.var(0, ddof=1), np.std(t, 0, ddof=1), np.cov(t, rowvar=False),
        np.corrcoef(t.T), np.cov(t[:, 0], t[:, 2], bias=True)[0, 1], np.std(t, 0, ddof=1)[::-1],
    )  # fmt: skip
    expected = [
        exact(table).sum(0) / 12, variances, roots(variances), cov,
        roots(cov * abs(cov) / np.outer(variances, variances)), cov[0, 2] * 11 / 12,
        roots(variances)[::-1],
    ]  # fmt: skip
    for result, wanted in zip(job.result(), expected, strict=True):
        assert_rounded_once(result, wanted, np.float64)
    assert len(job.report.jobs) == 1
    assert "sums of products" in " ".join(job.report.learned)
    assert job.report.learned[0] in str(job.report)


def test_complex_statistics_are_numpys(held, client, rng):
    table = rng.normal(size=(9, 3)) + 1j * rng.normal(size=(9, 3))

    def statistics(t):
        fit = np.linalg.lstsq(t[:, :2], t[:, 2])
        return t.var(0), t.std(), np.cov(t.T), np.corrcoef(t, rowvar=False), *fit

    for ours, theirs in zip(
        client.compute(*statistics(held(table))), statistics(table), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-15, strict=True)


@pytest.mark.parametrize("way", WAYS)
def test_lstsq_is_the_exact_solution_on_ill_conditioned_data(way, held, client, rng):
    a = np.vander(np.linspace(-8.8, -3.1, 40), 11, increasing=True)
    b = a @ np.ones(11) + rng.normal(size=40)
    assert np.linalg.cond(a) > 1e14
    t = held(np.column_stack([a, b]), way)
    x, residuals, rank, singular = client.compute(*np.linalg.lstsq(t[:, :-1], t[:, -1]))
    solution = solve(exact(a).T @ exact(a), exact(a).T @ exact(b))
    assert_rounded_once(x, solution, np.float64)
    assert_rounded_once(residuals, [((exact(a) @ solution - exact(b)) ** 2).sum()], np.float64)
    assert rank == 11
    np.testing.assert_allclose(singular, np.linalg.svd(a)[1], atol=1e-14 * singular[0])


@pytest.mark.parametrize(
    ("shape", "rank", "sides"),
    [((8, 4), 2, (8,)), ((3, 5), 3, (3, 2)), ((5, 3), 0, (5,)), ((4, 4), 4, (4, 1))],
)
def test_lstsq_gives_the_shortest_solution(shape, rank, sides, held, client, rng):
    a = rng.integers(-9, 9, (shape[0], rank)) @ rng.integers(-9, 9, (rank, shape[1]))
    b = rng.normal(size=sides)
    x, residuals, found, singular = client.compute(*np.linalg.lstsq(held(a), held(b)))
    expected = np.linalg.lstsq(a, b)
    np.testing.assert_allclose(x, expected[0], rtol=1e-10, strict=True)
    np.testing.assert_allclose(singular, expected[3], atol=1e-11, strict=True)
    assert found == rank
    assert residuals.tolist() == pytest.approx([((a @ x - b) ** 2).sum()] * (shape[0] > shape[1]))


@pytest.mark.parametrize(("shape", "sides"), [((0, 2), (0,)), ((3, 0), (3,)), ((3, 2), (3, 0))])
def test_lstsq_of_nothing_is_numpys(shape, sides, client, rng):
    a, b = rng.normal(size=shape), rng.normal(size=sides)
    fit = client.compute(*np.linalg.lstsq(client.array(a), b))
    for ours, theirs in zip(fit, np.linalg.lstsq(a, b), strict=True):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs)


def test_a_column_that_is_dependent_but_for_rounding_counts_so_with_a_warning(held, client, rng):
    a, b = rng.normal(size=(30, 3)), rng.normal(size=30)
    a[:, 2] = a[:, 0] + a[:, 1]
    x, y = held(a), held(b)
    with pytest.warns(UserWarning, match="counts it as dependent"):
        shortest = np.linalg.lstsq(x, y)[0].compute()
    np.testing.assert_allclose(shortest, np.linalg.lstsq(a, b)[0], rtol=1e-10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        strict, cut = client.compute(*(np.linalg.lstsq(x, y, rcond)[0] for rcond in (0, 0.8)))
    assert_rounded_once(strict, solve(exact(a).T @ exact(a), exact(a).T @ exact(b)), np.float64)
    np.testing.assert_allclose(cut, np.linalg.lstsq(a, b, 0.8)[0], rtol=1e-10)


@pytest.mark.parametrize("way", ["rows apart", "stored"])
def test_a_fit_goes_on_exactly_into_later_jobs(way, held, client, rng):
    table = rng.normal(size=(7, 3))
    t, a, b = held(table, way), exact(table[:, :2]), exact(table[:, 2])
    errors = t[:, :2] @ np.linalg.lstsq(t[:, :2], t[:, 2])[0] - t[:, 2]
    job = client.submit("compute", errors, t[:, :2].T @ errors)
    assert_rounded_once(job.result()[0], a @ solve(a.T @ a, a.T @ b) - b, np.float64)
    assert job.result()[1].tolist() == [0, 0]
    assert len(job.report.jobs) == 2


def test_a_denominator_that_follows_from_the_data_is_no_constant_of_a_job(held, rng):
    t, programs = held(rng.normal(size=(7, 2))), []
    for secret in (10**9 + 7, 10**9 + 9):
        schedule = Schedule([(t - t.var(0))._term])
        tasks = schedule.tasks()
        first = next(tasks)
        schedule.deliver(first, Exact((objects([[1, 2, 30, 40]]),), secret))
        programs.append(next(tasks).request.operation)
    assert programs[0] == programs[1]


def test_a_constant_variable_has_no_correlation(held):
    with pytest.warns(UserWarning, match="NaN"):
        found = np.corrcoef(held(np.array([[1, 5], [2, 5], [4, 5]])).T).compute()
    np.testing.assert_array_equal(found, [[1, np.nan], [np.nan, np.nan]])


def test_the_bytes_sent_do_not_grow_with_the_rows(held, client):
    sent, w = [], np.array([0.5, -0.25])
    for rows in (200, 20_000):
        table = np.random.default_rng(1).integers(-512, 512, (rows, 3))
        t = held(table)
        x, y = np.column_stack([np.ones(rows), t[:, 0]]), t[:, 2]
        centred = t - t.mean(0)
        for lazy in (
            np.linalg.lstsq(x, y)[0],
            x.T @ (x @ w - y),
            centred.T @ centred,
            (t**3).sum(0),
        ):
            job = client.submit("compute", lazy, secure=1, stragglers=0, verify=False)
            sent.append(job.report.bytes["upload"] / len(job.report.moduli))
        assert job.result()[0].tolist() == (table**3).sum(0).tolist()
    assert all(0 < many <= 3 * few for few, many in zip(sent[:4], sent[4:], strict=True))
    assert max(sent) < 10_000


def test_the_error_bound_covers_rounded_inputs(held, client, rng):
    table = rng.normal(size=(20, 2))
    t = held(table)
    for lazy, plain in [
        (t.T @ t, table.T @ table),
        ((t**3).sum(0), (table**3).sum(0)),
        (t.std(0), table.std(0)),
        (held(table, "client") / 3 + t, table / 3 + table),
    ]:
        job = client.submit("compute", lazy, precision=12, bound=7)
        assert 1e-6 < abs(job.result()[0] - plain).max() <= job.report.error_bound < 10
    assert client.submit("compute", np.corrcoef(t.T), precision=12).report.error_bound == math.inf
    with pytest.raises(csacodes.InvalidInput, match="at 127.0.0.1.*beyond the declared bound"):
        t.sum(0).compute(bound=0.1)
