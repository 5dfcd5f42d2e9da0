from functools import reduce

import galois
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from csacodes.errors import InvalidInput
from csacodes.field import SmallPrimeField, default_primes, get_field


def edges(field):
    q = field.order
    return field.from_ints([x % q for x in (0, 1, 2, q // 2 - 1, q // 2, q // 2 + 1, -2, -1)])


def assert_canonical(field, got, expected):
    """Equal bit for bit, which rules out -0.0 and a residue past the boundary."""
    expected = np.asarray(expected, object)
    if not field.polynomial:
        expected = np.where(expected > field.order // 2, expected - field.order, expected)
    assert isinstance(got, np.ndarray)
    assert (got.shape, got.dtype) == (expected.shape, field.dtype)
    assert got.tobytes() == expected.astype(field.dtype).tobytes()


def test_elementwise_operations_match_python_integers(field, model, draw):
    b = np.concatenate([edges(field), draw(field, 12)])
    a = b[:, None]
    x, y = field.to_ints(a), field.to_ints(b)
    assert_canonical(field, field.add(a, b), model.add(x, y))
    assert_canonical(field, field.sub(a, b), model.add(x, y, -1))
    assert_canonical(field, field.neg(b), model.add(0, y, -1))
    assert_canonical(field, field.mul(a, b), model.mul(x, y))


def test_products_that_land_on_the_boundary_are_centred(prime_field, rng):
    field, p = prime_field, prime_field.order
    xs = rng.integers(1, p, 300).tolist()
    for target in (p // 2, -(p // 2) % p):
        ys = [target * pow(x, -1, p) for x in xs]
        assert_canonical(field, field.mul(field.from_ints(xs), field.from_ints(ys)), [target] * 300)


def test_large_strided_operands_broadcast_across_blocks(field, draw):
    a, b = draw(field, 3, 2, 6000)[::-1, :, ::2], draw(field, 2, 1)
    a.flags.writeable = b.flags.writeable = False
    for operation in (field.add, field.sub, field.mul):
        assert_array_equal(operation(a, b)[..., ::499], operation(a[..., ::499], b))


@pytest.mark.parametrize("count", [0, 5, 67])
def test_inverses_multiply_to_one_and_zero_stays_zero(field, draw, count):
    a = np.concatenate([edges(field), draw(field, count)])
    inverse = field.inv(a)
    assert_array_equal(field.mul(a, inverse), a != 0)
    assert_array_equal(inverse == 0, a == 0)


def test_powers_are_repeated_products(field):
    a = edges(field)
    expected = np.ones_like(a)
    for exponent in range(7):
        assert_array_equal(field.power(a, exponent), expected)
        expected = field.mul(expected, a)
    assert_array_equal(field.power(a, (field.order - 1) << 70), a != 0)
    with pytest.raises(InvalidInput, match="negative"):
        field.power(a, -1)


def test_sums_and_products_fold_the_named_axes(field, draw):
    a = draw(field, 7, 2, 5)
    assert_array_equal(field.sum(a, 0), reduce(field.add, a))
    assert_array_equal(field.sum(a, (-1, 0)), reduce(field.add, reduce(field.add, a).T))
    assert_array_equal(field.sum(a, ()), a)
    assert_array_equal(field.prod(a, -1), reduce(field.mul, a.T).T)
    assert_array_equal(field.sum(a[:0], 0), np.zeros((2, 5)))
    assert_array_equal(field.prod(a[:0], 0), np.ones((2, 5)))
    assert field.prod(a[:0], 1).shape == (0, 5)


def test_a_long_sum_of_the_largest_residue_is_exact(prime_field):
    p = prime_field.order
    a = prime_field.from_ints(np.full(50_001, p // 2))
    assert_canonical(prime_field, prime_field.sum(a, 0), 50_001 * (p // 2) % p)


def test_every_method_takes_and_returns_0d_arrays(field, model):
    x = field.order - 1
    zero_d = field.from_ints(x)
    for a in (zero_d, zero_d[()]):
        assert_canonical(field, field.add(a, a), model.add(x, x))
        assert_canonical(field, field.neg(a), model.add(0, x, -1))
        assert_canonical(field, field.power(a, 2), model.mul(x, x))
        assert_canonical(field, field.mul(a, field.inv(a)), 1)
        assert_canonical(field, field.sum(a, ()), x)
        assert_canonical(field, field.prod(a[None], 0), x)
        assert_canonical(field, field.unpack(field.pack(a)), [x])
        assert field.to_ints(a).tolist() == x
    assert field.random(()).shape == ()


def test_results_never_share_memory_with_arguments(field, draw):
    a = draw(field, 1, 4)
    for result in (field.power(a, 1), field.sum(a, 0), field.prod(a, 0), field.to_ints(a)):
        assert not np.shares_memory(result, a)


@pytest.mark.parametrize(("order", "polynomial"), [(2**8, 0x11B), (3**5, 250)])
def test_extension_fields_agree_with_galois(order, polynomial, rng):
    # 3 is x + 1 in the first field and x in the second. Finding it would start galois' compiler.
    oracle = galois.GF(
        order,
        irreducible_poly=polynomial,
        primitive_element=3,
        verify=False,
        compile="python-calculate",
    )
    field = get_field(order, polynomial)
    a, b = rng.integers(order, size=(2, 12, 12))
    assert_array_equal(field.add(a, b), np.asarray(oracle(a) + oracle(b)))
    assert_array_equal(field.sub(a, b), np.asarray(oracle(a) - oracle(b)))
    assert_array_equal(field.mul(a, b), np.asarray(oracle(a) * oracle(b)))
    assert_array_equal(field.matmul(a, b), np.asarray(oracle(a) @ oracle(b)))


@pytest.mark.parametrize("p", [2, 3, 5, 7, 65521, 2097169, *default_primes(20)])
def test_reduce_is_exact_on_both_sides_of_the_boundary_up_to_its_limit(p, rng):
    field, limit = SmallPrimeField(p), SmallPrimeField.REDUCE_LIMIT
    turns = np.concatenate([limit // p - 1 - np.arange(2000), rng.integers(limit // p, size=1000)])
    x = np.append(turns[:, None] * p + [0, p // 2, p // 2 + 1], [limit, 0])
    values = np.stack([x.astype(float), -x.astype(float)])
    expected = np.stack([x, -x]) % p
    assert_canonical(field, field.reduce(values), expected)
    assert field.reduce(values, out=values) is values
    assert_canonical(field, values, expected)


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "u2", "i4", ">u4", "i8", ">i8", "u8", ">u8"])
def test_from_ints_reduces_every_integer_dtype(prime_field, dtype, rng):
    native = np.dtype(dtype).newbyteorder("=")
    info, p = np.iinfo(native), prime_field.order
    values = rng.integers(info.min, info.max, 50, native)
    values[:2] = info.min, info.max
    for shift in (0, 13, info.bits - 2):
        strided = (values >> shift).astype(dtype)[::-1]
        assert_canonical(prime_field, prime_field.from_ints(strided), strided.astype(object) % p)


@pytest.mark.parametrize(
    "values", [7, -(10**40), [], [-1, 2**63], [[10**30, True], [np.int8(-3), 2**64 - 1]]]
)
def test_from_ints_takes_python_integers_of_any_size(prime_field, values):
    objects = np.array(values, object)
    expected = np.array([int(x) % prime_field.order for x in objects.flat], object)
    for given in (values, objects):
        assert_canonical(prime_field, prime_field.from_ints(given), expected.reshape(objects.shape))


def test_from_ints_takes_booleans(field):
    assert_canonical(field, field.from_ints(np.array([True, False])), [1, 0])


@pytest.mark.parametrize("values", [1.5, [1, 2.0], np.ones(2), "7", [None], [[1], [2, 3]], 1j])
def test_from_ints_refuses_what_is_not_an_array_of_integers(values):
    with pytest.raises(InvalidInput):
        get_field(7).from_ints(values)


@pytest.mark.parametrize("value", [-1, 256, 2**64 - 1, 10**30])
def test_an_extension_field_refuses_integers_outside_it(value):
    with pytest.raises(InvalidInput, match=r"\[0, 256\)"):
        get_field(256, 0x11B).from_ints([0, value])
