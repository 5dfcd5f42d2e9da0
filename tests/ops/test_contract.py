"""What `Operation` promises of every operation, checked in exact rational arithmetic."""

from fractions import Fraction
from importlib import import_module

import flint
import numpy as np
import pytest

from csacodes.errors import Cancelled
from csacodes.field import get_field
from csacodes.ops import Det, Einsum, Matmul, parse

exact = np.frompyfunc(Fraction, 1, 1)


def det(a):
    entries = [flint.fmpq(x.numerator, x.denominator) for x in a.ravel()]
    return Fraction(str(flint.fmpq_mat(*a.shape, entries).det()))


def evaluate(expression):
    return parse(expression, ["x", "y"])


CASES = [
    (Matmul(), [(2, 3), (3, 2)], np.matmul),
    (Einsum("ij,jk,k"), [(2, 3), (3, 2), (2,)], lambda a, b, c: a @ b @ c),
    (Einsum("ii,jk->k"), [(2, 2), (3, 2)], lambda a, b: np.trace(a) * b.sum(axis=0)),
    (Det(), [(2, 2)], det),
    (Det(), [(3, 3)], det),
    (evaluate("x.T @ (x @ y - 3)"), [(3, 2), (2,)], lambda x, y: x.T @ (x @ y - 3)),
    (evaluate("sum(-x * y, 0)**3"), [(3, 1), (2,)], lambda x, y: (-x * y).sum(0) ** 3),
    (evaluate("trace(x) - y**0"), [(2, 3), (2,)], lambda x, y: np.trace(x) - y**0),
    (evaluate("0.1 * x**2 + y"), [(2,), (2,)], lambda x, y: Fraction(0.1) * x**2 + y),
]
every_operation = pytest.mark.parametrize(
    ("operation", "shapes", "reference"), CASES, ids=[case[0].signature for case in CASES]
)


def corners(rng, limits, shapes):
    """Operands whose entries are all at their limits, with random signs or all positive."""
    signs = [1] if rng.random() < 0.2 else [-1, 1]
    return [exact(rng.choice(signs, s)) * limit for limit, s in zip(limits, shapes, strict=True)]


def some_limits(rng, count):
    return np.array([Fraction(int(n), 8) for n in rng.integers(40, size=count)])


@every_operation
def test_results_are_within_the_bound(rng, operation, shapes, reference):
    for _ in range(60):
        limits = some_limits(rng, len(shapes))
        result = reference(*corners(rng, limits, shapes))
        assert np.max(abs(result)) <= operation.bound(limits, shapes)


@every_operation
def test_errors_are_within_the_difference_of_bounds(rng, operation, shapes, reference):
    for _ in range(60):
        limits, moves = some_limits(rng, len(shapes)), some_limits(rng, len(shapes)) / 7
        operands = corners(rng, limits, shapes)
        moved = map(np.add, operands, corners(rng, moves, shapes))
        allowed = operation.bound(limits + moves, shapes) - operation.bound(limits, shapes)
        assert np.max(abs(reference(*moved) - reference(*operands))) <= allowed


@every_operation
def test_results_are_multiples_of_the_exponent(rng, operation, shapes, reference):
    odd = False
    for _ in range(30):
        exponents = rng.integers(-9, 9, size=len(shapes)).tolist()
        operands = [
            exact(rng.integers(-9, 9, size=shape)) * Fraction(2) ** exponent
            for shape, exponent in zip(shapes, exponents, strict=True)
        ]
        unit = Fraction(2) ** operation.exponent(exponents, shapes)
        multiples = np.ravel(reference(*operands) / unit)
        assert all(multiple.denominator == 1 for multiple in multiples)
        odd |= any(multiple % 2 for multiple in multiples)
    assert odd, "a larger exponent would do"


@every_operation
def test_cancellation_stops_the_work(monkeypatch, operation, shapes, reference):
    def cancelled():
        raise Cancelled

    module = "csacodes.ops.graph" if hasattr(operation, "graph") else type(operation).__module__
    monkeypatch.setattr(import_module(module), "checkpoint", cancelled)
    field = get_field(7)
    with pytest.raises(Cancelled):
        operation.apply(field, [field.from_ints(np.ones((1, *shape), int)) for shape in shapes])
