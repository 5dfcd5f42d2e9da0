"""What one party works out alone, against Python's integers and fractions."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

import csacodes
from csacodes.arrays import building
from csacodes.arrays.known import nearest, objects, signed_roots
from csacodes.arrays.solving import solve
from csacodes.field import default_primes
from csacodes.jobs import Operand
from csacodes.jobs.exact import compute_exactly
from csacodes.jobs.moments import ONES, moments, moments_error
from csacodes.numbers import Scaling, measure
from csacodes.ops import Program
from csacodes.ops.graph import Vertex
from tests.arrays import oracle
from tests.support import assert_same, exact

_rng = np.random.default_rng(15)
TABLES = {
    "normal": _rng.normal(size=(1100, 3)),
    "mixed units": _rng.normal(size=(300, 3)) * [1e-30, 1, 1e30],
    "the whole range": _rng.normal(size=(20, 3)) * [1e-320, 1, 1e300],
    "subnormal": _rng.normal(size=(20, 3)) * 1e-320,
    "huge": _rng.normal(size=(20, 3)) * 1e300,
    "float16": _rng.normal(size=(50, 3)).astype(np.float16),
    "largest digits": np.full((2100, 3), 1 - 2.0**-22) * [1, -1, 1 - 2.0**-30],
    "int64": _rng.choice([-(2**63), 2**63 - 1, -1, 2**21], (1100, 3)),
    "uint64": _rng.integers(0, 2**64, (50, 3), np.uint64),
    "int8": _rng.integers(-128, 128, (50, 3), np.int8),
    "bool": _rng.random((50, 3)) < 0.5,
    "long": np.array([[10**40, -(10**30), 3], [5, 2**63, -(2**84)]], object),
    "zeros": np.zeros((5, 3)),
    "by columns": np.asfortranarray(_rng.normal(size=(40, 3))).astype(">f8"),
}
ALL = [(i, j) for i in range(ONES, 3) for j in range(ONES, 3)]


def value_of(operand):
    return operand.array * Fraction(2) ** int(operand.profile.exponents)


def sums_of(table, pairs):
    columns = np.column_stack([table, np.ones(len(table), object)]).T
    return [[columns[i] @ columns[j] for i, j in pairs]]


@pytest.mark.parametrize("name", TABLES)
def test_moments_are_exact(name):
    table = TABLES[name]
    operand, expected = Operand(table, measure(table, Scaling(), name)), sums_of(exact(table), ALL)
    for pairs in (ALL, [(2, 0), (0, 0), (ONES, 2)], [(1, ONES)], [(ONES, ONES)]):
        found = moments(operand, np.array(pairs))
        assert_same(value_of(found), [[expected[0][ALL.index(pair)] for pair in pairs]])
        assert max(map(abs, found.array.flat)) <= 2**found.profile.bits


def test_more_sums_than_int64_holds_stay_exact():
    rows, value = 1 << 22, 2**21 - 1
    table = np.broadcast_to(np.int32(value), (rows,))
    found = moments(Operand(table, measure(table, Scaling(), "")), np.array([[0, 0]]))
    assert found.array.tolist() == [[rows * value**2]]


def test_moments_under_a_bound_are_those_of_the_rounded_table():
    table = TABLES["normal"][:200]
    profile = measure(table, Scaling(10, 7), "")
    found = value_of(moments(Operand(table, profile), np.array(ALL)))
    assert_same(found, sums_of(exact(np.rint(table * 128) / 128), ALL))
    assert 0 < abs(found - sums_of(exact(table), ALL)).max() <= moments_error(200, profile)


def test_a_long_sum_is_worked_out_in_blocks(rng):
    table, x = rng.integers(-1000, 1000, (1_000_000, 2)), Vertex((1_000_000, 2))
    shifted = building.add(building.take(x, 0, range(1, len(table))), building.constant(7))
    cubes = building.einsum([(building.power(shifted, 3), "ij")], "j")
    operand = Operand(table, measure(table, Scaling(), ""))
    tracemalloc.start()
    found = compute_exactly(Program.of(cubes, [x]), [operand], memory=32 << 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(found.array, ((table[1:] + 7) ** 3).sum(0))
    assert peak < table.nbytes
    with pytest.raises(csacodes.LimitExceeded, match="--memory"):
        compute_exactly(Program.of(building.power(x, 2), [x]), [operand], memory=32 << 20)


def test_a_solve_does_without_primes_that_divide_a_pivot(rng):
    first, second = default_primes(2)
    a = exact(rng.integers(-(10**9), 10**9, (9, 5)))
    for matrix in (a.T @ a, objects([[first * second, 3], [3, 10**20]])):
        sides = exact(rng.integers(-(10**18), 10**18, (len(matrix), 2)))
        numerators, determinant = solve(matrix, sides)
        assert_same(numerators / Fraction(determinant), oracle.solve(matrix, sides))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_a_quotient_or_root_beside_a_tie_is_rounded_once(dtype):
    dtype = np.dtype(dtype)
    above, unit = np.nextafter(dtype.type(1), dtype.type(2)), 3 << 200
    tie = unit + (unit >> np.finfo(dtype).nmant + 1)
    near = objects([tie - 1, tie, tie + 1])
    assert nearest((near,), unit, dtype).tolist() == [1, 1, above]
    assert signed_roots(-near * near, unit**2, dtype).tolist() == [-1, -1, -above]
    with pytest.raises(csacodes.InvalidInput, match="too large"):
        nearest((objects([2 ** np.finfo(dtype).maxexp]),), 1, dtype)
