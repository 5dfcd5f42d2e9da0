"""With default options, every entry is the exact result, rounded once."""

import numpy as np
import pytest

import csacodes
from tests.oracles import OPERATIONS, rational, rounded
from tests.support import assert_same

DTYPES = ["float16", "float32", "float64", "complex64", "complex128"]


@pytest.fixture(params=["array", "Remote", "stored", "through a source"])
def bring(request, cluster, data_folder):
    """A client, and a function that makes an array into an operand of one kind."""
    source = cluster.sources[0].address
    through = source if request.param == "through a source" else None
    with csacodes.Client(cluster.address, source=through) as client:

        def operand(array):
            if request.param == "Remote":
                np.save(data_folder / "floats", array)
                return csacodes.Remote(source, "floats")
            return client.store(array, name="floats") if request.param == "stored" else array

        yield client, operand
        client.release("floats")


def normal(rng, shape, dtype):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values


def hard_pairs(rng, dtype):
    info, shape = np.finfo(dtype), (2, 3, 3)
    x, y = normal(rng, shape, dtype), normal(rng, shape, dtype)
    units = 2.0 ** (np.array([0, 1, -1]) * (info.maxexp // 4))
    cancelling = np.concatenate([x[..., :1], x[..., :1], x[..., 2:] * float(info.eps)], -1)
    opposed = np.concatenate([y[:, :1], -y[:, :1], y[:, 2:]], 1)
    kernel = np.exp(-(np.linspace(0, 1.05, 18).reshape(shape) ** 2) * -np.log(float(info.tiny)))
    return {
        "mixed units": (x * units, y / units[:, None]),
        "cancellation": (cancelling, opposed),
        "subnormals": (x * float(info.tiny) / 8, y),
        "kernel": (kernel.swapaxes(0, 2).reshape(shape), y),
    }


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_operation_is_correctly_rounded(bring, rng, dtype):
    client, operand = bring
    for case, pair in hard_pairs(rng, dtype).items():
        x, y = (each.astype(dtype) for each in pair)
        given = operand(x)
        for name, (arguments, oracle) in OPERATIONS.items():
            result = client.submit(name, *arguments(given, y)).result()
            expected = rounded(oracle(rational(x), rational(y)), dtype)
            assert result.dtype == dtype
            assert result.tolist() == expected.tolist(), (case, name)


@pytest.mark.parametrize(
    ("x", "beta", "right"),
    [
        (np.float32([[1, 3e10, 0.045, 40]]), np.float32([0.5, 2e-11, 12.3, 0.013]), [2.1735]),
        (np.array([[1, 1.7e18, 21.5]]), np.array([3, 1e-18, 0.7]), [19.75]),
        (np.eye(2), np.array([1, 1e-20]), [1, 1e-20]),
    ],
)
def test_a_table_in_mixed_units_keeps_its_small_columns(bring, x, beta, right):
    client, operand = bring
    result = client.matmul(operand(x), beta)
    assert_same(result, rounded(rational(x) @ rational(beta), x.dtype))
    np.testing.assert_allclose(result, right, rtol=1e-6)


def gaussian_kernel(size):
    points = np.linspace(0, 30, size)
    return np.exp(-(np.subtract.outer(points, points) ** 2))


def test_a_wide_spread_costs_few_primes_where_the_rounding_is_proved(
    cluster, client, data_folder, rng
):
    kernel, y = gaussian_kernel(24), rng.normal(size=(24, 2))
    np.save(data_folder / "kernel", kernel)
    expected = rounded(rational(kernel) @ rational(y), float)
    for x in (kernel, csacodes.Remote(cluster.sources[0].address, "kernel")):
        short, whole = (client.submit("matmul", x, y, private_result=on) for on in (False, True))
        for job in (short, whole):
            assert_same(job.result(), expected)
            assert not job.report.warnings
        assert len(short.report.moduli) <= 8
        assert len(whole.report.moduli) >= 50
        assert short.report.error_bound == whole.report.error_bound < 1e-15


TIE = np.array([[1, 2.0**-53, 2.0**-900], [1, 2.0**-53, -(2.0**-900)], [1, -1, 1e-300]])


@pytest.mark.parametrize("row", range(3))
def test_an_entry_that_hangs_on_the_bits_left_out_gets_them_all(bring, row):
    client, operand = bring
    made = []

    def out(shape, dtype):
        made.append(np.zeros(shape, dtype))
        return made[-1]

    result = client.matmul(operand(TIE[row : row + 1]), np.ones(3), out=out)
    assert result.tolist() == [[1 + 2.0**-52, 1, 1e-300][row]]
    assert len(made) == 1


def test_past_the_limit_the_result_is_proved_or_refused(client, rng):
    kernel, y = gaussian_kernel(12), rng.normal(size=12)
    stored, ones = client.store(y), client.store(np.ones(3))
    assert_same(client.matmul(kernel, stored), rounded(rational(kernel) @ rational(y), float))
    with pytest.raises(csacodes.InvalidInput, match="precision="):
        client.matmul(TIE, ones)
    with pytest.raises(csacodes.LimitExceeded, match="precision="):
        client.evaluate("x**100", {"x": np.array([1e-300, 1e-2, 1.0]) * 1e2})
    for handle in (stored, ones):
        client.release(handle)


def test_booleans_count_as_zero_and_one(client):
    votes = np.array([[True, True], [False, True]])
    assert_same(client.matmul(votes, votes), [[1, 2], [0, 1]])
