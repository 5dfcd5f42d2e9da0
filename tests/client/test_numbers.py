"""Floats and the containers that people bring, through the real services."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import csacodes
from tests.oracles import rounded
from tests.support import DATA, assert_same, exact


def worst_error(result, truth, scale=1):
    return (abs(exact(result) - truth) / scale).max()


@pytest.mark.parametrize(("dtype", "orders"), [(np.float64, 30), (np.float32, 9)])
def test_products_are_as_accurate_as_numpys_where_rows_differ_widely(client, rng, dtype, orders):
    a = (rng.normal(size=(3, 8, 40)) * np.logspace(-orders, orders, 8)[:, None]).astype(dtype)
    b = (rng.normal(size=(3, 40, 6)) * np.logspace(orders, -orders, 6)).astype(dtype)
    job = client.submit("matmul", a, b, secure=1)
    truth = exact(a) @ exact(b)
    scale = exact(abs(a).max(-1, keepdims=True)) * exact(abs(b).max(-2, keepdims=True))
    assert job.result().dtype == dtype
    assert worst_error(job.result(), truth, scale) <= worst_error(a @ b, truth, scale)
    assert 0 < worst_error(job.result(), truth) <= job.report.error_bound


def test_less_precision_takes_fewer_primes_and_keeps_its_bound(client, rng):
    a, b = rng.normal(size=(2, 20, 20))
    primes = []
    for precision in (4, 16, None, 200):
        job = client.submit("matmul", a, b, precision=precision)
        error = worst_error(job.result(), exact(a) @ exact(b))
        assert job.report.error_bound / 1000 < error <= job.report.error_bound
        primes.append(len(job.report.moduli))
    assert primes[0] == 1
    assert primes == sorted(primes)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_numbers_work_in_every_operation(client, rng, dtype):
    z = (rng.normal(size=(3, 3, 3)) + 1j * rng.normal(size=(3, 3, 3))).astype(dtype)
    real, wide = z.real, z.astype(np.clongdouble)
    for result, expected in (
        (client.matmul(z, real), wide @ real),
        (client.einsum("ij,jk,ki", z, z, z), np.einsum("bij,bjk,bki->b", wide, wide, wide)),
        (client.det(z), np.linalg.det(z.astype(complex))),
        (
            client.evaluate("z @ z - 2.5 * r + 1", {"z": z, "r": real}),
            wide @ wide - 2.5 * wide.real + 1,
        ),
    ):
        assert result.dtype == dtype
        assert abs(result - expected).max() <= 8 * np.finfo(dtype).eps * abs(expected).max()


def test_a_float_constant_is_exact_too(client):
    x = DATA["x"]
    expected = rounded(exact(x) ** 2 - Fraction(0.1) * exact(x), float)
    assert_same(client.evaluate("x * x - 0.1 * x", {"x": x}), expected)


def test_the_whole_range_of_floats_comes_back_unchanged(client):
    info = np.finfo(float)
    x = np.array([[info.max], [-info.max], [info.tiny], [info.smallest_subnormal], [0], [np.pi]])
    assert_same(client.matmul(x, [[1.0]]), x)
    assert_same(client.evaluate("x", {"x": x}), x)


def test_a_result_beyond_its_dtype_is_an_error(client):
    big = np.full((2, 2), 1e30, np.float32)
    with pytest.raises(csacodes.InvalidInput, match="too large for float32"):
        client.matmul(big, big)


def test_a_remote_float_data_set_has_a_scale_for_each_row(cluster, client):
    x, b = DATA["x"], DATA["b"]
    result = client.matmul(csacodes.Remote(cluster.sources[0].address, "x"), b)
    assert_same(result, client.matmul(x, b))
    assert np.allclose(result, x @ b, rtol=1e-9, atol=0)


@pytest.mark.parametrize("kind", [int, float])
def test_with_a_declared_bound_the_plan_does_not_depend_on_the_data(client, rng, kind):
    seen = set()
    for size in (0, 1, 10**9):
        a = (rng.uniform(-1, 1, (4, 4)) * size).astype(kind)
        job = client.submit("matmul", a, a, bound=10**9, secure=1)
        assert worst_error(job.result(), exact(a) @ exact(a)) <= job.report.error_bound
        seen.add((tuple(job.report.moduli), job.report.code, job.report.bytes["upload"]))
    assert len(seen) == 1


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


FORMS = {
    "list": np.ndarray.tolist,
    "int8": lambda a: a.astype(np.int8),
    "float16": lambda a: a.astype(np.float16),
    "strided": lambda a: np.repeat(a[::-1], 2, 1)[::-1, ::2],
    "fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">i8"),
    "big-endian float": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a, dtype="Int64"),
    "mixed frame": lambda a: pd.DataFrame(a).astype({0: float}),
    "sparse": scipy.sparse.csr_matrix,
    "sparse array": scipy.sparse.coo_array,
}


@pytest.mark.parametrize("form", FORMS)
def test_inputs_may_take_any_form_and_are_not_modified(client, rng, form):
    a = rng.integers(-20, 20, (5, 5))
    given = FORMS[form](a.copy())
    before = repr(given)
    assert_same(client.matmul(given, given, secure=1), a @ a)
    assert repr(given) == before


def test_narrow_integers_do_not_wrap(client):
    for a in (
        np.ones((300, 300), bool),
        np.full((2, 2), -128, np.int8),
        np.full((2, 2), 2**64 - 1, np.uint64),
    ):
        assert_same(client.matmul(a, a[:, :1]), exact(a) @ exact(a[:, :1]))


def test_large_integers_never_pass_through_floats(client):
    odd = 2**63 + 1
    assert client.matmul([odd, -1], [1, 1]) == odd - 1
    frame = pd.DataFrame({"unsigned": np.array([odd], np.uint64), "signed": [-1]})
    assert client.matmul(frame, [1, 1]).tolist() == [odd - 1]
    with pytest.raises(csacodes.InvalidInput, match="a float cannot hold"):
        client.matmul([odd, 0.5], [1, 1])


@pytest.mark.parametrize("mode", ["r", "c"])
def test_memory_maps_work_in_and_out(client, rng, tmp_path, mode):
    a = rng.integers(-99, 99, (9000, 8, 8))
    np.save(tmp_path / "a.npy", a)
    mapped = np.load(tmp_path / "a.npy", mmap_mode=mode)
    if mode == "c":
        mapped[0] = a[0] = 5
    out = np.lib.format.open_memmap(tmp_path / "c.npy", "w+", np.int64, a.shape)
    client.matmul(mapped, mapped, out=out)
    assert np.array_equal(np.load(tmp_path / "c.npy"), a @ a)
    assert np.array_equal(mapped, a)
