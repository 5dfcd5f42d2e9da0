"""Thresholds and costs against the paper's examples and its two summary tables."""

from itertools import product

import pytest

from csacodes import CSA, EP, GCSA, LCC, InvalidInput, MatDot, PolyDot, PolynomialCode
from csacodes.codes import Demands, Workload, rank
from tests.codes.simulation import Simulation, chain, products, scheme_of

S = 40


@pytest.mark.parametrize(
    ("code", "threshold"),
    [
        (CSA(1, 2), 3),
        (CSA(2, 2), 5),
        (CSA(1, 3), 5),
        (GCSA(1, 2, p=1, m=2, n=2), 12),
        (GCSA(1, 2, p=2, m=1, n=1), 7),
    ],
    ids=repr,
)
def test_the_papers_examples_decode_from_their_thresholds(code, threshold, rng):
    assert code.threshold() == threshold
    assert products(scheme_of(code, threshold), rng).decode() == set()


def test_thresholds_follow_the_closed_forms():
    for groups, size, p, m, n in product((1, 2, 3), repeat=5):
        code, r = GCSA(groups, size, p, m, n), p * m * n
        assert code.threshold() == r * ((groups + 1) * size - 1) + p - 1
        assert code.threshold(2, 3, 4) == r * (groups + 1) * size + 2 * 3 - 1 + 2 * 4
        assert EP(p, m, n).threshold() == r + p - 1
        assert PolyDot(p, m, n).threshold() == m * n * (2 * p - 1)
        assert PolyDot(p, m, n).threshold(secure=2) == 2 * m * (2 * p * n - p - n + 1) + 2 * 2 - 1
        assert MatDot(p).threshold() == 2 * p - 1
        assert PolynomialCode(m, n).threshold() == m * n
    for groups, size, degree, x, b in product((1, 2, 5), (1, 2, 5), (1, 2, 5), (0, 1, 3), (0, 2)):
        expected = size * (degree + groups - 1) + degree * (x - 1) + 2 * b + 1
        assert CSA(groups, size).threshold(degree, x, b) == expected
        assert LCC(size).threshold(degree, x, b) == degree * (size + x - 1) + 2 * b + 1


def assert_costs(job, work, threshold, upload, download, share):
    """Both the symbols that the simulation moves and the planner's estimate."""
    assert job.decode(range(S - threshold, S)) == set()
    assert [s.size / x.size for s, x in zip(job.shares, job.inputs, strict=True)] == upload
    assert threshold * job.answers[0].size / job.expected.size == download
    (estimate,) = rank(work, Demands(S, code=job.scheme.code))
    assert estimate.threshold == threshold
    assert [*estimate.upload, estimate.download] == pytest.approx([*upload, download])
    assert estimate.work == pytest.approx(share)


@pytest.mark.parametrize(
    ("code", "threshold", "upload", "download", "share"),
    [
        (EP(2, 3, 4), 25, [S / 6, S / 8], 25 / 12, 1 / 24),
        (MatDot(3), 5, [S / 3, S / 3], 5, 1 / 3),
        (PolynomialCode(2, 3), 6, [S / 2, S / 3], 1, 1 / 6),
        (PolyDot(2, 3, 2), 18, [S / 6, S / 4], 3, 1 / 12),
        (LCC(4), 7, [S / 4, S / 4], 7 / 4, 1 / 4),
        (CSA(3, 4), 15, [S / 4, S / 4], 15 / 12, 1 / 4),
        (GCSA(2, 2, 2, 3, 1), 31, [S / 12, S / 4], 31 / 12, 1 / 12),
    ],
    ids=repr,
)
def test_products_cost_what_the_first_table_says(code, threshold, upload, download, share, rng):
    job = products(scheme_of(code, S), rng, count=12, shape=(6, 6, 12))
    assert_costs(job, Workload.matmul(12, 6, 6, 12), threshold, upload, download, share)


@pytest.mark.parametrize("degree", [1, 3, 4])
@pytest.mark.parametrize("code", [LCC(4), CSA(3, 2), CSA(2, 3)], ids=repr)
def test_n_linear_maps_cost_what_the_second_table_says(code, degree, rng):
    groups, size = code.groups, code.group_size
    threshold = (degree + groups - 1) * size - degree + 1
    inputs = list(rng.integers(1000, size=(degree, 12, 2, 2)))
    job = Simulation(scheme_of(code, S, degree=degree), inputs, rng, chain)
    work = Workload(12, (4,) * degree, 4, degree, products=8 * degree)
    assert_costs(job, work, threshold, [S / size] * degree, threshold / (groups * size), 1 / size)


@pytest.mark.parametrize("value", [0, -1, 1.0, True, "2", None, 2**31])
def test_a_bad_parameter_is_refused_by_name(value):
    with pytest.raises(InvalidInput, match="group_size must be a whole number from 1"):
        CSA(2, value)


@pytest.mark.parametrize(
    ("code", "arguments", "message"),
    [
        (CSA(2, 2, systematic=True), {"secure": 1}, "plain inputs .* cannot be secure"),
        (EP(2, 1, 1), {"degree": 3}, "cannot serve degree 3; use CSA or LCC"),
        (CSA(1, 1), {"degree": 0}, "degree must be"),
        (CSA(1, 1), {"byzantine": -1}, "byzantine must be"),
    ],
)
def test_impossible_thresholds_are_refused_with_the_reason(code, arguments, message):
    with pytest.raises(InvalidInput, match=message):
        code.threshold(**arguments)


def test_codes_print_as_written_and_differ_by_family():
    assert repr(CSA(2, 3, systematic=True)) == "CSA(groups=2, group_size=3, systematic=True)"
    assert repr(PolynomialCode(2, 3)) == "PolynomialCode(m=2, n=3)"
    assert len({EP(2, 2, 2), EP(2, 2, 2), PolyDot(2, 2, 2)}) == 2
