from functools import partial
from itertools import product
from math import prod

import numpy as np
import pytest

from csacodes.errors import InvalidInput
from csacodes.ops import Einsum, Matmul

SIZES = {"i": 2, "j": 3, "k": 4, "l": 2, "B": 3, "u": 1, "z": 0}
CASES = [
    "ij,jk->ik", "ij, jk, kl -> li", "ij,jk,ki", "ji", "ij->ij", "ii", "ii->i", "iji->ji", "ij->",
    "i,j", "i,i,i->i", "ij,ij,jk->ki", "Bij,Bjk->Bki", "iB", "", ",", ",ij->ji", "iij,jkk->k",
    "ij,kl->", "iu,uj", "iz,zj", "zi,ij", "z,i->i", "ijk,kjl,B->Bli",
]  # fmt: skip


def shapes_of(subscripts):
    terms = subscripts.replace(" ", "").split("->")[0].split(",")
    return [tuple(SIZES[index] for index in term) for term in terms]


def by_definition(subscripts, *items):
    """The sum, over every value of every index, of the product of the entries."""
    inputs, output = Einsum(subscripts).subscripts.split("->")
    indices = sorted(set(inputs) - {","})
    result = np.zeros([SIZES[index] for index in output], object)
    for values in product(*(range(SIZES[index]) for index in indices)):
        at = dict(zip(indices, values, strict=True)).get
        terms = zip(items, inputs.split(","), strict=True)
        result[tuple(map(at, output))] += prod(item[tuple(map(at, term))] for item, term in terms)
    return result


@pytest.mark.parametrize("subscripts", CASES)
def test_contraction_equals_its_definition(prime, agrees, subscripts):
    agrees(prime, Einsum(subscripts), shapes_of(subscripts), partial(by_definition, subscripts))


@pytest.mark.parametrize("subscripts", CASES)
def test_subscripts_mean_what_they_do_in_numpy(rng, subscripts):
    items = [rng.integers(9, size=shape) for shape in shapes_of(subscripts)]
    expected = np.einsum(subscripts, *items)
    np.testing.assert_array_equal(by_definition(subscripts, *items), expected)


def test_random_contractions_equal_their_definition(prime, agrees, rng):
    for _ in range(60):
        terms = ["".join(rng.choice(list("ijklu"), rng.integers(4))) for _ in range(5)]
        terms = terms[: rng.integers(1, 6)]
        output = rng.permutation(sorted(set("".join(terms))))[: rng.integers(4)]
        subscripts = f"{','.join(terms)}->{''.join(output)}"
        reference = partial(by_definition, subscripts)
        agrees(prime, Einsum(subscripts), shapes_of(subscripts), reference, batch=2)


def test_contraction_in_an_extension_field_equals_that_of_galois(extension, agrees):
    def reference(a, b, c):
        return (a.diagonal()[:, None] * b * c).sum(axis=1)

    agrees(extension, Einsum("ii,ij,j->i"), [(2, 2), (2, 3), (3,)], reference)


def test_a_chain_of_32_matrices_is_exact(prime, agrees):
    letters = "abcdefghijklmnopqrstuvwxyzABCDEFG"
    chain = Einsum(",".join(letters[at : at + 2] for at in range(32)) + "->aG")
    assert chain.analyse([(2, 2)] * 32).degree == 32
    agrees(prime, chain, [(2, 2)] * 32, lambda *items: np.linalg.multi_dot(items))


def test_an_empty_batch_has_no_results(prime, agrees):
    agrees(prime, Einsum("ij,jk,k"), shapes_of("ij,jk,k"), None, batch=0)


def test_equal_contractions_are_equal_however_written():
    assert {Einsum("ij, jk"), Einsum("ij,jk -> ik")} == {Einsum("ij,jk->ik")}
    assert Einsum("ij, jk").signature == "einsum:ij,jk->ik"


def test_a_chain_is_contracted_from_its_vector():
    analysis = Einsum("ij,jk,kl,l->i").analyse([(100, 100)] * 3 + [(100,)])
    assert (analysis.products, analysis.scratch) == (3 * 100**2, 200)


def test_a_matrix_product_costs_the_same_as_matmul():
    shapes = [(5, 6), (6, 7)]
    assert Einsum("ij,jk").analyse(shapes) == Matmul().analyse(shapes)


@pytest.mark.parametrize(
    ("subscripts", "message"),
    [
        ("...ij,...jk", "axis 0 is already the batch"),
        ("i1", "unexpected '1'"),
        ("i->i->i", "unexpected '-'"),
        ("i,j->i,j", "unexpected ','"),
        ("ij->k", "'k' is in no operand"),
        ("ij->ii", "'i' is repeated"),
        ("i," * 32 + "i", "33 operands"),
        ("i" * 1000, "at most 30 axes"),
        ("abcdefghijklmnop,ABCDEFGHIJKLMNOP", "at most 30 axes"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_subscripts_are_refused(subscripts, message):
    with pytest.raises(InvalidInput, match=message):
        Einsum(subscripts)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(2, 3)], "takes 2 operands, got 1"),
        ([(2, 3), (3,)], "operand 1 has subscripts 'jk'"),
        ([(2, 3), (1, 4)], "'j' has size 3 in operand 0 and size 1 in operand 1"),
    ],
)
def test_shapes_that_do_not_fit_the_subscripts_are_refused(shapes, message):
    with pytest.raises(InvalidInput, match=message):
        Einsum("ij,jk").analyse(shapes)
