"""The planner against a search that takes one code at a time."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from csacodes import CSA, EP, GCSA, InvalidInput, NotEnoughWorkers
from csacodes.codes import Demands, Workload, rank
from csacodes.codes.costs import enumerate_codes
from tests.codes.simulation import products, scheme_of

BATCH = Workload.matmul(1000, 256, 256, 256)
LARGE = Workload.matmul(1, 8192, 8192, 8192)
CUBIC = Workload(batch=12, operands=(100, 100, 100), result=100, degree=3, products=2000)


def every_code(work, most, secure, byzantine):
    """Those with no group or block that is all padding, and with a threshold up to `most`."""
    rows, inner, columns = work.matrices or (1, 1, 1)
    for groups, size in product(range(1, min(most, work.batch) + 1), repeat=2):
        if groups * (size - 1) < work.batch:
            for p, m, n in product(*(range(1, min(x, most) + 1) for x in (inner, rows, columns))):
                if groups * size * p * m * n <= most:
                    code = GCSA(groups, size, p, m, n)
                    if code.threshold(work.degree, secure, byzantine) <= most:
                        yield code


@pytest.mark.parametrize(("secure", "byzantine"), [(0, 0), (1, 0), (0, 2), (2, 1)])
@pytest.mark.parametrize("work", [Workload.matmul(7, 3, 5, 4), CUBIC, replace(CUBIC, degree=1)])
def test_the_table_holds_every_code_with_its_own_threshold(work, secure, byzantine):
    table = np.array(enumerate_codes(work, secure, byzantine, 30)).T.tolist()
    assert sorted(table) == sorted(
        [c.groups, c.group_size, c.p, c.m, c.n, c.threshold(work.degree, secure, byzantine)]
        for c in every_code(work, 30, secure, byzantine)
    )


@pytest.mark.parametrize("prefer", ["time", "upload", "download"])
@pytest.mark.parametrize("secure", [0, 1])
@pytest.mark.parametrize("work", [Workload.matmul(5, 900, 3000, 500), LARGE, CUBIC])
def test_the_best_code_is_that_of_a_search_over_all(work, secure, prefer):
    demands = Demands(14, secure, byzantine=1, stragglers=2, prefer=prefer)
    score = {
        "time": lambda e: e.seconds,
        "upload": lambda e: np.dot(e.upload, work.operands),
        "download": lambda e: e.download,
    }[prefer]
    found = [rank(work, replace(demands, code=c))[0] for c in every_code(work, 12, secure, 1)]
    best = rank(work, demands, top=3)
    assert [score(e) for e in best] == pytest.approx(sorted(map(score, found))[:3])


@pytest.mark.parametrize("workers", [4, 9, 64])
def test_one_large_product_is_spread_over_the_workers(workers):
    (best,) = rank(LARGE, Demands(workers))
    assert best.work <= 2 / workers
    assert sum(best.upload) < 2 * workers


def test_each_preference_wins_on_its_own_measure():
    time, upload, download = (
        rank(BATCH, Demands(30, prefer=prefer))[0] for prefer in ("time", "upload", "download")
    )
    assert time.seconds < download.seconds
    assert time.seconds <= upload.seconds
    assert sum(upload.upload) <= sum(time.upload) < sum(download.upload)
    assert download.download == 1 < min(time.download, upload.download)


def test_a_latency_limit_cuts_finer_or_says_what_it_would_take():
    (free,) = rank(BATCH, Demands(30))
    (quick,) = rank(BATCH, Demands(30, latency=0.9 * free.worker_seconds))
    assert quick.worker_seconds <= 0.9 * free.worker_seconds
    with pytest.raises(NotEnoughWorkers, match=r"latency=0\.01 needs \d+ workers"):
        rank(BATCH, Demands(30, latency=0.01))
    with pytest.raises(InvalidInput, match=r"less than a worker needs .* raise it"):
        rank(CUBIC, Demands(30, latency=1e-12))


@pytest.mark.parametrize("work", [Workload.matmul(20, 50, 50, 50), CUBIC])
def test_guarantees_are_kept_or_refused_with_the_workers_they_need(work):
    for workers, secure, byzantine, stragglers in product(
        (1, 3, 8, 13), (0, 1, 3), (0, 1, 2), (None, 0, 4)
    ):
        demands = Demands(workers, secure, byzantine, stragglers)
        fewest = work.degree * secure + 2 * byzantine + 1 + (stragglers or 0)
        if workers < fewest:
            with pytest.raises(NotEnoughWorkers, match=f"needs {fewest} workers, .* are {workers}"):
                rank(work, demands)
            continue
        for each in rank(work, demands, top=1000):
            assert each.threshold == each.code.threshold(work.degree, secure, byzantine)
            assert each.threshold + (stragglers or 0) <= each.workers == workers


def test_by_default_a_fifth_may_straggle_where_there_is_room():
    assert max(each.threshold for each in rank(BATCH, Demands(20), top=10_000)) == 16
    assert rank(BATCH, Demands(5, secure=2))[0].threshold == 5


def test_by_default_two_workers_are_left_to_check_the_job_where_there_is_room():
    def most(workers, **demands):
        return max(each.threshold for each in rank(BATCH, Demands(workers, **demands), top=1000))

    assert [most(workers) for workers in range(1, 7)] == [1, 1, 1, 2, 3, 4]
    assert [most(workers, secure=1) for workers in (3, 4, 5)] == [3, 3, 3]
    assert (most(5, stragglers=0), most(5, stragglers=1), most(5, byzantine=1)) == (5, 4, 4)


def test_workers_that_are_down_count_as_stragglers():
    assert rank(BATCH, Demands(4, secure=1, stragglers=3, down=2))[0].threshold == 3
    with pytest.raises(NotEnoughWorkers, match=r"needs 6 workers, .* 4 \(1 more down\)"):
        rank(BATCH, Demands(4, secure=1, stragglers=3, down=1))


@pytest.mark.parametrize(("workers", "order"), [(9, 11), (7, 8), (8, 8), (2, 2)])
def test_every_code_offered_for_a_small_field_works_in_it(workers, order, rng):
    estimates = rank(Workload.matmul(8, 2, 2, 2), Demands(workers, field_order=order), top=100)
    assert estimates
    for each in estimates:
        job = products(scheme_of(each.code, each.workers, order), rng, 8, (2, 2, 2))
        assert job.decode(range(workers - each.threshold, workers)) == set()


def test_a_field_with_too_few_points_is_refused_or_takes_fewer_workers():
    with pytest.raises(InvalidInput, match="field=7 is too small"):
        rank(BATCH, Demands(9, field_order=7))
    assert rank(BATCH, Demands(9, stragglers=1, field_order=7))[0].workers == 6


def test_a_named_code_is_kept_or_refused():
    assert rank(BATCH, Demands(9, code=CSA(3, 2)))[0].code == CSA(3, 2)
    with pytest.raises(NotEnoughWorkers, match="needs 11 workers"):
        rank(BATCH, Demands(9, code=CSA(3, 3)))
    with pytest.raises(InvalidInput, match="serves matmul only"):
        rank(CUBIC, Demands(9, code=EP(2, 1, 1)))


@pytest.mark.parametrize("batch", [1, 10**6])
def test_three_thousand_workers_are_put_to_use(batch):
    work = Workload.matmul(batch, 10**5, 10**5, 10**5)
    (best,) = rank(work, Demands(3000, byzantine=10, stragglers=500))
    assert 1000 < best.threshold == best.code.threshold(byzantine=10) <= 2500
