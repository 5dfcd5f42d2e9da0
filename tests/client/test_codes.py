"""Every code, operation and kind of field through the real services."""

import flint
import galois
import numpy as np
import pytest

import csacodes
from csacodes import CSA, EP, GCSA, LCC, MatDot, PolyDot, PolynomialCode
from tests.support import assert_same, exact


@pytest.fixture(scope="module")
def troubled():
    """Sixteen workers: one never answers, and one lies."""
    faults, flags = {0: "hang", 1: "corrupt"}, {"user": ["--quarantine=0"]}
    with (
        csacodes.LocalCluster(16, faults, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        yield client


# The first summary table: R, then U_A and U_B over S, then D.
TABLE = [
    (EP(2, 2, 1), 2 * 2 + 1, 1 / 4, 1 / 2, 5 / 2),
    (EP(2, 2, 2), 9, 1 / 4, 1 / 4, 9 / 4),
    (MatDot(3), 5, 1 / 3, 1 / 3, 5),
    (PolynomialCode(2, 3), 6, 1 / 2, 1 / 3, 1),
    (PolynomialCode(3, 1), 3, 1 / 3, 1, 1),
    (PolyDot(2, 1, 2), 6, 1 / 2, 1 / 4, 3),
    (LCC(4), 7, 1 / 4, 1 / 4, 7 / 4),
    (CSA(1, 2), 3, 1 / 2, 1 / 2, 3 / 2),
    (CSA(2, 2), 5, 1 / 2, 1 / 2, 5 / 4),
    (CSA(1, 3), 5, 1 / 3, 1 / 3, 5 / 3),
    (GCSA(1, 2, 1, 2, 2), 12, 1 / 4, 1 / 4, 12 / 8),
    (GCSA(1, 2, 2, 1, 1), 7, 1 / 4, 1 / 4, 7 / 2),
    (GCSA(2, 2, 1, 2, 1), 10, 1 / 4, 1 / 2, 10 / 8),
]


def assert_costs(submit, threshold, upload, download):
    """A worker that the machine starves for a moment draws a spare download, so allow a retry."""
    reports = (submit().report for _ in range(5))
    report = next(each for each in reports if each.download_cost == pytest.approx(download))
    assert (report.threshold, len(report.used)) == (threshold, threshold)
    assert report.upload_cost == pytest.approx([report.workers * cost for cost in upload])


@pytest.fixture(scope="module")
def twelve():
    with csacodes.LocalCluster(12) as cluster, csacodes.Client(cluster.address) as client:
        yield client


@pytest.mark.parametrize(("code", "threshold", "left", "right", "download"), TABLE, ids=repr)
def test_costs_on_the_wire_equal_the_papers(twelve, rng, code, threshold, left, right, download):
    a, b = rng.integers(0, 65521, (2, 12, 6, 6))

    def submit():
        job = twelve.submit("matmul", a, b, code=code, field=65521)
        assert_same(job.result(), a @ b % 65521)
        return job

    assert_costs(submit, threshold, (left, right), download)


@pytest.mark.parametrize(("groups", "size"), [(1, 3), (2, 2), (3, 2)])
def test_costs_of_three_operands_equal_the_papers(twelve, rng, groups, size):
    x = rng.integers(-99, 99, (3, 12, 2, 2))
    threshold = (3 + groups - 1) * size - 3 + 1
    assert_costs(
        lambda: twelve.submit("einsum", "ij,jk,kl->il", *x, code=CSA(groups, size)),
        threshold,
        [1 / size] * 3,
        threshold / (groups * size),
    )


@pytest.mark.parametrize(
    "code",
    [
        CSA(2, 2),
        LCC(3),
        GCSA(1, 2, 2, 1, 1),
        GCSA(2, 1, 1, 1, 2),
        EP(2, 2, 1),
        MatDot(3),
        PolynomialCode(2, 2),
        PolyDot(2, 2, 1),
        None,
    ],
    ids=repr,
)
@pytest.mark.parametrize("secure", [0, 1, 2])
@pytest.mark.parametrize("private", [False, True])
def test_every_code_survives_a_straggler_and_a_liar(troubled, rng, code, secure, private):
    a, b = rng.integers(-(10**9), 10**9, (5, 5, 7)), rng.integers(-(10**9), 10**9, (5, 7, 3))
    options = {"secure": secure, "byzantine": 1, "stragglers": 1, "private_result": private}
    job = troubled.submit("matmul", a, b, code=code, verify=False, **options)
    assert_same(job.result(), exact(a) @ exact(b))
    assert job.report.checked == "redundancy"
    assert "worker-0" in job.report.stragglers
    assert job.report.liars == ([] if "worker-1" in job.report.stragglers else ["worker-1"])


@pytest.mark.parametrize("code", [CSA(2, 3, True), CSA(1, 4, True)], ids=repr)
def test_a_systematic_code_corrects_its_plain_workers(troubled, rng, code):
    x = rng.integers(-99, 99, (7, 3, 3))
    assert_same(troubled.matmul(x, x, code=code, byzantine=1, verify=False), x @ x)
    assert_same(troubled.evaluate("x @ x @ x + 1", {"x": x}, code=code, byzantine=1), x @ x @ x + 1)


def test_a_systematic_code_needs_only_its_first_workers(rng):
    x = rng.integers(-99, 99, (4, 3, 3))
    with (
        csacodes.LocalCluster(5, {4: "hang"}) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        job = client.submit("matmul", x, x, code=CSA(2, 2, systematic=True))
        assert_same(job.result(), x @ x)
        assert (job.report.threshold, job.report.download_cost) == (5, 1)


GUARANTEES = {"secure": 1, "byzantine": 1, "stragglers": 1}


def test_einsum_takes_chains_and_convolutions(troubled, rng):
    a, b, c = rng.integers(-(10**8), 10**8, (3, 5, 3, 3))
    chain = troubled.einsum("ij,jk,kl->il", a, b, c, **GUARANTEES)
    assert_same(chain, exact(a) @ exact(b) @ exact(c))
    signals, taps = rng.integers(-99, 99, (6, 30)), rng.integers(-99, 99, (1, 4))
    windows = np.lib.stride_tricks.sliding_window_view(signals, 4, axis=1)
    filtered = troubled.einsum("tk,k->t", windows, taps[:, ::-1], **GUARANTEES)
    assert_same(filtered, [np.convolve(signal, taps[0], "valid") for signal in signals])


def test_determinants_agree_with_flint(troubled, rng):
    a = rng.integers(-(10**6), 10**6, (2, 3, 4, 4))
    expected = [[int(flint.fmpz_mat(item.tolist()).det()) for item in row] for row in a]
    assert_same(troubled.det(a, **GUARANTEES), expected)
    big = rng.integers(-9, 9, (30, 30))
    assert troubled.det(big, byzantine=1) == int(flint.fmpz_mat(big.tolist()).det())
    assert troubled.det(np.zeros((0, 0), int), byzantine=1) == 1
    with pytest.raises(csacodes.NotEnoughWorkers, match="needs 31 workers"):
        troubled.det(big, secure=1)


@pytest.mark.parametrize("code", [None, CSA(2, 2), LCC(3)], ids=repr)
def test_polynomials_need_not_be_homogeneous(troubled, rng, code):
    x, w, y = (rng.integers(-(10**7), 10**7, shape) for shape in ((7, 4, 3), (1, 3), (7, 4)))
    values = {"x": x, "w": w, "y": y, "k": 3, "unused": "anything"}
    result = troubled.evaluate(
        "x.T @ (x @ w - y) + k * sum(y**2) - 7", values, code=code, **GUARANTEES
    )
    x, w, y = exact(x), exact(w)[0], exact(y)
    assert_same(result, [u.T @ (u @ w - v) + 3 * sum(v**2) - 7 for u, v in zip(x, y, strict=True)])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("evaluate", "x / 2", {"x": [1]}), {}, "(?i)division"),
        (("evaluate", "x + z", {"x": [1]}), {}, "column 5.*'z'|'z'.*column 5"),
        (("evaluate", "x * 0.5", {"x": [1]}), {"field": 101}, "float constant"),
        (("einsum", "i,i", [[1]]), {}, "2 operands"),
        (("einsum", "i,i", [[1]], [[1]]), {"code": MatDot(2)}, "matmul only"),
        (("det", [[1, 2]]), {}, "square"),
        (("invert", [[1]]), {}, "the operations are"),
    ],
)
def test_what_is_no_polynomial_is_refused(client, arguments, options, message):
    with pytest.raises(csacodes.InvalidInput, match=message):
        client.submit(*arguments, **options).result()


def galois_field(prime, degree, **options):
    galois.GF(prime, compile="python-calculate")
    return galois.GF(prime**degree, compile="python-calculate", **options)


@pytest.mark.parametrize(("prime", "degree"), [(2, 8), (2, 16), (3, 5), (31, 1)])
def test_galois_arrays_come_back_in_their_class(troubled, prime, degree):
    field = galois_field(prime, degree)
    a, b = field.Random((2, 3, 3, 3), seed=1)
    product = troubled.matmul(a, b, verify=False, **GUARANTEES)
    assert type(product) is field
    assert_same(product, [u @ v for u, v in zip(a, b, strict=True)])
    assert_same(troubled.det(a, **GUARANTEES), [np.linalg.det(item) for item in a])
    assert_same(troubled.evaluate("a**3 - 2 * b", {"a": a, "b": b}, **GUARANTEES), a**3 - 2 * b)
    plain = troubled.matmul(a.view(np.ndarray), b.view(np.ndarray), field=field.order, byzantine=1)
    assert type(plain) is np.ndarray
    assert_same(plain, product)


def test_fields_must_agree(client):
    aes = galois_field(2, 8, irreducible_poly=0x11B)
    assert client.matmul(aes([0x57]), [0x83]) == 0xC1  # The worked example of FIPS 197.
    with pytest.raises(csacodes.InvalidInput, match="one field"):
        client.matmul(aes([1]), galois_field(2, 8)([1]))
    with pytest.raises(csacodes.InvalidInput, match="0 to 255"):
        client.matmul(aes([1]), [256])


def test_the_smallest_fields_that_the_paper_allows(client):
    a = np.arange(16).reshape(4, 2, 2)
    assert_same(client.matmul(a, a, field=13, code=CSA(2, 2), secure=1), a @ a % 13)
    nine = galois_field(3, 2)(a % 9)
    for code in (CSA(2, 2, systematic=True), None):
        assert_same(client.matmul(nine, nine, code=code), [item @ item for item in nine])


def test_the_planner_spreads_one_large_product(client, rng):
    a = rng.integers(-9, 9, (600, 600))
    job = client.submit("matmul", a, a)
    assert np.array_equal(job.result(), a.astype(float) @ a.astype(float))
    code = job.report.code
    assert code.p * code.m * code.n >= 4


def test_the_caller_can_put_upload_or_download_first(client, rng):
    a = rng.integers(-9, 9, (12, 8, 8))
    up, down = (
        client.submit("matmul", a, a, prefer=what).report for what in ("upload", "download")
    )
    assert sum(up.upload_cost) < sum(down.upload_cost)
    assert down.download_cost < up.download_cost
    with pytest.raises(csacodes.InvalidInput, match="latency"):
        client.matmul(a, a, latency=1e-15)
