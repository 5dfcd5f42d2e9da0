import tracemalloc

import numpy as np
import pytest

from csacodes.errors import InvalidInput
from csacodes.field import default_primes, get_field
from csacodes.ops import Polynomial, parse

# Sizes equal to the batch's 3 would let an item's axis broadcast with the batch unnoticed.
SHAPES = {"s": (), "v": (3,), "a": (3, 3), "b": (3, 2), "t": (2, 3, 3), "c": (3, 1), "e": (3, 0)}
EXPRESSIONS = [
    "a", "b.T", "+s", "t.T", "-a**2", "a**0", "s + v * a - t", "c * v", "1 - s", "2**70 * v - -3",
    "b.T @ (a @ v - v)", "v @ v", "v @ b", "t @ v", "v @ t", "t @ b", "a @ t", "t @ t", "e @ e.T",
    "sum(t)", "sum(s)", "sum(e, axis=1)", "t.sum(-1)", "sum(t, (0, 2))", "t.sum(axis=None)",
    "sum(a, axis=())", "trace(a @ a)", "b.trace()", "trace(t)", "(a - trace(a))**5 + 7",
    "s * (2 + 3)**2",
]  # fmt: skip


def in_numpy(expression, *items):
    """Python's own reading of the expression, on arrays of Python integers."""
    scope = dict(zip(SHAPES, items, strict=True))
    return eval(expression, {"sum": np.sum, "trace": np.trace}, scope)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expression_means_what_it_does_in_numpy(prime, agrees, expression):
    polynomial = parse(expression, list(SHAPES))
    agrees(prime, polynomial, list(SHAPES.values()), lambda *items: in_numpy(expression, *items))


@pytest.mark.parametrize("expression", [*EXPRESSIONS, "a - (v - s) * 0.1", "(-a)**2 @ (a * a).T"])
def test_signature_parses_back_to_the_same_tree(expression):
    polynomial = parse(expression, list(SHAPES))
    text = polynomial.signature.removeprefix("evaluate:")
    assert parse(text, [f"x{i}" for i in range(len(SHAPES))]) == polynomial


def test_names_and_spacing_are_no_part_of_the_identity():
    one, other = parse("(p)@q+1", ["p", "q"]), parse("u @ w + 1", ["u", "w"])
    assert {one, other} == {Polynomial(one.nodes)}
    assert one.signature == "evaluate:x0 @ x1 + 1"


def test_an_empty_batch_has_no_results(prime, agrees):
    agrees(prime, parse("sum(x @ x) + 1", ["x"]), [(2, 2)], None, batch=0)


def test_constants_lie_in_the_prime_subfield_of_an_extension_field(extension, agrees):
    def reference(x, y):
        two = extension.lift(2)  # In characteristic 3 it is 5, and 1/2 as well.
        return two * x**4 - (x * y).sum(axis=1) + two

    polynomial = parse("5 * x**4 - x @ y + 0.5", ["x", "y"])
    agrees(extension, polynomial, [(2, 2), (2,)], reference)


def test_a_float_constant_is_the_dyadic_rational_that_it_is(prime, agrees):
    numerator, denominator = (0.1).as_integer_ratio()
    tenth = numerator * pow(denominator, -1, prime.field.order)
    polynomial = parse("0.1 * x + 1e300 + 0.0", ["x"])
    agrees(prime, polynomial, [(2,)], lambda x: tenth * x + int(1e300))
    assert polynomial.fractional
    assert not parse("2 * x", ["x"]).fractional


def test_a_float_constant_is_refused_in_characteristic_two():
    field = get_field(2)
    with pytest.raises(InvalidInput, match="characteristic 2"):
        parse("2.0 * x", ["x"]).apply(field, [field.from_ints([1])])


@pytest.mark.parametrize(
    ("expression", "degree"),
    [("x + 1", 1), ("x**0", 1), ("3 * x @ x - x", 2), ("trace(x**2 @ x)**3", 9), ("x * x**0", 1)],
)
def test_degree_is_that_of_the_highest_term(expression, degree):
    assert parse(expression, ["x"]).analyse([(2, 2)]).degree == degree


def test_analysis_separates_products_from_element_wise_steps():
    analysis = parse("x.T @ (x @ w - y)", ["x", "w", "y"]).analyse([(100, 7), (7,), (100,)])
    assert (analysis.shape, analysis.products, analysis.steps) == ((7,), 1400, 100)
    assert analysis.scratch == 200


def test_a_long_sum_keeps_few_intermediates_alive():
    field = get_field(default_primes(1)[0])
    x = field.from_ints(np.ones((1, 10_000), int))
    polynomial = parse(" + ".join(["x * x"] * 300), ["x"])
    assert polynomial.analyse([(10_000,)]).scratch == 30_000
    tracemalloc.start()
    try:
        result = polynomial.apply(field, [x])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (field.to_ints(result) == 300).all()
    assert peak < 20 * x.nbytes


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("1 + (a + b) * 2", r"in 'a \+ b': shapes \(3, 3\) and \(3, 2\) do not broadcast"),
        ("s + b @ a", "in 'b @ a': .* inner sizes 2 and 3"),
        ("t @ (t * c).T.T @ t.T", "sizes before the last two"),
        ("2 @ a", "in '2 @ a': @ takes no scalars"),
        ("trace(v)", r"in 'trace\(v\)': trace needs two axes"),
        ("sum(v, axis=1)", "axis 1 is out of range"),
        ("sum(a, axis=(1, -1))", "an axis twice"),
    ],
)
def test_a_shape_error_shows_the_sub_expression(expression, message):
    with pytest.raises(InvalidInput, match=message):
        parse(expression, list(SHAPES)).analyse(list(SHAPES.values()))


def test_too_few_operands_are_refused():
    with pytest.raises(InvalidInput, match="takes 2 operands, got 1"):
        parse("x + y", ["x", "y"]).analyse([()])
