from fractions import Fraction

import flint
import numpy as np
import pytest
from scipy.linalg import hadamard

from csacodes.errors import InvalidInput
from csacodes.ops import Det


def assert_equals_flint(field, matrices):
    n = matrices.shape[1]
    expected = [int(flint.nmod_mat(n, n, m.ravel().tolist(), field.order).det()) for m in matrices]
    assert field.to_ints(Det().apply(field, [field.from_ints(matrices)])).tolist() == expected


@pytest.mark.parametrize("n", [0, 1, 2, 4, 5, 9, 27])
def test_determinant_equals_that_of_flint_over_the_integers(prime, agrees, n):
    agrees(prime, Det(), [(n, n)], lambda a: int(flint.fmpz_mat(a.tolist()).det()), batch=8)


def test_each_item_pivots_on_its_own(prime, rng):
    matrices = np.stack([rng.permutation(np.eye(13, dtype=int)) for _ in range(30)])
    matrices[10:] += rng.random((20, 13, 13)) < 0.1
    assert_equals_flint(prime.field, matrices)


def test_singular_items_give_zero_and_leave_the_others_alone(prime, rng):
    matrices = rng.integers(prime.field.order, size=(6, 11, 11))
    matrices[0] = 0
    matrices[1, :, 0] = 0
    matrices[2, 10] = matrices[2, 0]
    matrices[3, :, 6] = matrices[3, :, 1]
    assert_equals_flint(prime.field, matrices)


def test_a_matrix_of_many_panels_is_exact(prime, rng):
    assert_equals_flint(prime.field, rng.integers(prime.field.order, size=(1, 130, 130)))


def test_an_empty_batch_has_no_determinants(prime, agrees):
    agrees(prime, Det(), [(3, 3)], None, batch=0)


def test_determinant_in_an_extension_field_equals_that_of_galois(extension, agrees):
    agrees(extension, Det(), [(6, 6)], np.linalg.det)


@pytest.mark.parametrize("n", [1, 2, 4, 16])
def test_hadamard_matrices_reach_the_bound(n):
    det = int(flint.fmpz_mat((3 * hadamard(n)).tolist()).det())
    assert Det().bound([Fraction(3)], [(n, n)]) == abs(det)


@pytest.mark.parametrize("n", [3, 5, 9, 101])
def test_the_bound_for_an_odd_size_is_rounded_up(n):
    assert n**n <= Det().bound([Fraction(1)], [(n, n)]) ** 2 < 2 * n**n


def test_degree_is_the_size_but_at_least_one():
    assert [Det().analyse([(n, n)]).degree for n in (0, 1, 7, 10**12)] == [1, 1, 7, 10**12]


def test_most_work_on_a_large_matrix_runs_on_blas():
    analysis = Det().analyse([(1000, 1000)])
    assert analysis.products == pytest.approx(1000**3 / 3, rel=0.1)
    assert analysis.steps < analysis.products / 5


@pytest.mark.parametrize("shape", [(), (3,), (2, 3), (2, 2, 2)])
def test_items_that_are_not_square_matrices_are_refused(shape):
    with pytest.raises(InvalidInput, match="square"):
        Det().analyse([shape])
