"""Random expressions on inputs with random holders: NumPy gives the dtype, fractions the value."""

import os
import random
import warnings
from typing import NamedTuple

import numpy as np
import pytest

import csacodes
from tests.arrays.oracle import assert_rounded_once, determinant, numbers

FIRST = int(os.environ.get("FUZZ_SEED", 0))
SEEDS = range(FIRST, FIRST + 30 * int(os.environ.get("FUZZ_SCALE", 1)))
DTYPES = ["int8", "uint16", "int64", "float32", "float64", "float64", "complex64", "complex128"]


class Value(NamedTuple):
    lazy: csacodes.Array
    plain: np.ndarray
    exact: np.ndarray
    degree: int
    text: str


def entries(rng, shape, dtype):
    if np.dtype(dtype).kind in "iu":
        info = np.iinfo(dtype)
        return rng.integers(info.min, info.max, shape, dtype)
    floats = rng.normal(size=(2, *shape)) * 10.0 ** rng.integers(-2, 2, shape)
    return np.asarray(floats[0] + 1j * floats[1] if "complex" in dtype else floats[0], dtype)


def an_index(choose, shape):
    keys = []
    for size in shape[: choose.randint(0, len(shape))]:
        places = [choose.randrange(-size, size) for _ in range(2)] if size else []
        ends = [choose.choice([None, choose.randint(-size - 1, size + 1)]) for _ in range(2)]
        mask = np.array([choose.random() < 0.7 for _ in range(size)], bool)
        cut = slice(*ends, choose.choice([None, 1, 2, -1, -2]))
        keys.append(choose.choice([slice(None), cut, cut, places, mask, *places[:1]]))
    if choose.random() < 0.2:
        keys.insert(choose.randint(0, len(keys)), None)
    return tuple(keys)


def an_operation(choose, a, b):
    """Its text in `a` and `b`, and its degree. NumPy decides whether it fits them."""
    rank, both, most = a.plain.ndim, a.degree + b.degree, max(a.degree, b.degree)
    axis = choose.randrange(-rank, rank) if rank else None
    axes = choose.choice([None, axis, tuple(choose.sample(range(rank), choose.randint(0, rank)))])
    number = choose.choice(["3", "-7", "0.1", "2.5", "(1+2j)", "np.float32(0.3)", "np.int8(5)"])
    left, right = ("".join(choose.choices("ijk", k=x.plain.ndim)) for x in (a, b))
    kept = "".join(i for i in dict.fromkeys(left + right) if choose.random() < 0.5)
    linear = [
        f"a * {number}", f"{number} - a", f"a / {number}", "-a", "a.T", "a.conj()", "real(a)",
        "imag(a)", f"a.sum({axes})", f"np.sum(a, {axis}, keepdims=True)", f"a.mean({axes})",
        "a.sum(0)", "a - a.mean(0)", "a.ravel()", "a.reshape(-1, 2)", "a.reshape(3, -1, order='F')",
        f"np.trace(a, {choose.randint(-1, 1)})", f"a.diagonal({choose.randint(-2, 2)}, -1, 0)",
        f"np.moveaxis(a, {axis}, 0)", f"np.flip(a, {axis})", "np.squeeze(a)",
        "np.broadcast_to(a, (2, *a.shape))", *[f"a[{an_index(choose, a.plain.shape)}]"] * 4,
    ]  # fmt: skip
    joining = [
        "a + b", "a - b", f"np.concatenate([a, b], {axis})", f"np.stack([b, a], {axis})",
        "np.column_stack([a, b])", "np.vstack([a, b])",
    ]  # fmt: skip
    products = [
        "a * b", "a @ b", "a.T @ b", "np.dot(a, b)", "np.inner(a, b)", "np.outer(a, b)",
        "np.vdot(a, b)", "np.kron(a, b)", "np.tensordot(a, b, (0, 0))", "(a * b).sum(0)",
        f"np.einsum('{left},{right}->{kept}', a, b)", f"np.einsum('{left},{right}', a, b)",
        "np.einsum('i...,i...->...', a, b)",
    ]  # fmt: skip
    squares = ["a**2", "a.T @ a", "power(a, 2)", f"var(a, {axes})"]
    return choose.choice(
        [(text, a.degree) for text in linear]
        + [(text, most) for text in joining] * 2
        + [(text, both) for text in products] * 2
        + [(text, 2 * a.degree) for text in squares] * 2
        + [("det(a)", a.degree * max(a.plain.shape, default=0))] * 2
    )


def exact_det(a):
    found = [determinant(a[index]) for index in np.ndindex(a.shape[:-2])]
    return np.array(found, object).reshape(a.shape[:-2])


def exact_var(a, axes):
    centred = a - a.mean(axes, keepdims=True)
    return numbers(centred, lambda x: x * x.conjugate()).mean(axes)


NUMPY = {"np": np, "array": np.array, "real": np.real, "imag": np.imag}
NUMPY |= {"det": np.linalg.det, "var": np.var, "power": np.linalg.matrix_power}
EXACT = NUMPY | {"det": exact_det, "var": exact_var, "power": lambda a, n: a @ a}
EXACT |= {part: lambda a, p=part: numbers(a, lambda x: getattr(x, p)) for part in ("real", "imag")}


def grow(choose, values):
    a, b = choose.choice(values[-3:]), choose.choice(values)
    text, degree = an_operation(choose, a, b)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", RuntimeWarning)
            plain = np.asarray(eval(text, NUMPY, {"a": a.plain, "b": b.plain}))
    except (ValueError, IndexError, TypeError, OverflowError, RuntimeWarning):
        return
    if degree > 4 or plain.size > 150 or not np.all(np.abs(plain) < 1e30):
        return
    if (not a.plain.size and ("mean" in text or "var" in text)) or (
        not a.plain.ndim and "sum(0)" in text
    ):
        return
    exact = numbers(eval(text, EXACT, {"a": a.exact, "b": b.exact}))
    name = (
        f"{text} where a = ({a.text}) and b = ({b.text})" if "b" in text else f"{text} of {a.text}"
    )
    lazy = eval(text, NUMPY, {"a": a.lazy, "b": b.lazy})
    assert (lazy.shape, lazy.dtype) == (plain.shape, plain.dtype), name
    if plain.dtype.itemsize == 8 * (1 + (plain.dtype.kind == "c")) or all(
        abs(x.real) + abs(x.imag) < 1e30 for x in exact.flat
    ):
        values.append(Value(lazy, plain, exact, degree, name))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_expression_is_exact_and_rounded_once(seed, client, owned, stored):
    choose, rng, values = random.Random(seed), np.random.default_rng(seed), []
    holders = {
        "client": client.array,
        "stored": stored,
        "owned": lambda x: owned(x, choose.randrange(2)),
        "rows apart": lambda x: np.concatenate([owned(x[:2], 0), owned(x[2:], 1)]),
        "columns apart": lambda x: np.concatenate([owned(x[..., :2], 0), owned(x[..., 2:], 1)], -1),
    }
    for _ in range(3):
        shape = choose.choice([(4, 3), (4, 3), (4,), (3, 3), (3,), (4, 3, 3), ()])
        holder = choose.choice([*holders, "rows apart"][: 6 if shape else 3])
        plain = entries(rng, shape, choose.choice(DTYPES))
        if holder == "stored" and plain.dtype.kind in "iu":
            plain = plain.astype(np.int64)
        name = f"{holder} {plain.dtype}{shape}"
        values.append(Value(holders[holder](plain), plain, numbers(plain), 1, name))
    while len(values) < 11:
        grow(choose, values)
    secure = {"secure": 0} if "stored" in str([each.text for each in values[:3]]) else {"secure": 1}
    for wanted in (values[-1:], values[-2:-1], choose.sample(values, 4)):
        print(*(each.text for each in wanted), sep="\n")
        results = client.compute(*(each.lazy for each in wanted), **secure)
        for result, each in zip(results, wanted, strict=True):
            assert each.lazy.explain().endswith(f"{each.plain.dtype} of shape {each.plain.shape}")
            assert_rounded_once(result, each.exact, each.plain.dtype)
