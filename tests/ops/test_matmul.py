import numpy as np
import pytest

from csacodes.errors import InvalidInput
from csacodes.field import get_field
from csacodes.ops import Analysis, Matmul


@pytest.mark.parametrize("shapes", [[(3, 4), (4, 5)], [(1, 1), (1, 1)], [(2, 0), (0, 3)]])
def test_product_equals_that_of_integers(prime, agrees, shapes):
    agrees(prime, Matmul(), shapes, np.matmul)


def test_product_in_an_extension_field_equals_that_of_galois(extension, agrees):
    agrees(extension, Matmul(), [(2, 3), (3, 2)], lambda a, b: (a[:, :, None] * b).sum(axis=1))


def test_analysis_counts_multiply_adds():
    assert Matmul().analyse([(2, 3), (3, 5)]) == Analysis((2, 5), 2, 30, 0, 10)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(2, 2)], "takes 2 operands, got 1"),
        ([(2,), (2, 2)], "matrices"),
        ([(2, 3), (4, 2)], "3 columns and the second 4 rows"),
        ([(-1, 2), (2, 2)], "negative size"),
    ],
)
def test_wrong_shapes_are_refused(shapes, message):
    with pytest.raises(InvalidInput, match=message):
        Matmul().analyse(shapes)


def test_a_batch_of_one_is_not_stretched_to_match_another():
    field = get_field(7)
    operands = [field.from_ints(np.ones((batch, 2, 2), int)) for batch in (1, 3)]
    with pytest.raises(InvalidInput, match=r"lengths must be equal; got \[1, 3\]"):
        Matmul().apply(field, operands)
