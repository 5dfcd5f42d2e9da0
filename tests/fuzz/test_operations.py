"""Expressions and subscripts: any text is refused, or is an operation that keeps its word."""

import math
from fractions import Fraction
from string import ascii_letters

import numpy as np
import pytest

from csacodes.field import get_field
from csacodes.ops import Einsum, parse, variables
from csacodes.wire.messages import operation_from, operation_to
from tests.fuzz.harness import fuzz
from tests.fuzz.mutators import mutate_text

FIELD = get_field(101)
ATOMS = [*"xxxyyz", "0", "2", "-3", "0.5", "1e-300", "1e308", "0x10", "9" * 300]
FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "{} @ {}", "({})", "({})", "-{}", "+{}", "({}).T"),
    *("({})**0", "({})**2", "({})**64", "sum({})", "sum({}, axis=-1)", "({}).sum((0, 1))"),
    *("sum({}, ())", "trace({})"),
]
PYTHON = [
    *("x", "y", " + ", "-", "*", "**", "@", "/", "^", "~", "(", ")", "[0]", ",", ".", ".T", "="),
    *("sum(", "trace(", "np.", "axis=", "None", "True", "1j", "4096", "...", ":=", "<", "*x"),
    *(" if x else ", "lambda: ", " for x in y", "not ", "await ", "yield ", "f'{x}'", "**x"),
]


def expression(chance, depth):
    if depth == 0 or chance.random() < 0.15:
        return chance.choice(ATOMS)
    form = chance.choice(FORMS)
    return form.format(*(expression(chance, depth - 1) for _ in range(form.count("{}"))))


def long_expression(chance):
    """One form around itself, to near or past the limits on depth, nodes and length."""
    text, form = "x", chance.choice([*FORMS, "{}.T", "{}**1", "y**{}"])
    for _ in range(chance.choice([20, 190, 510, 2100, 8000])):
        text = form.format(text, "y")
    return text


def run(operation, shapes):
    """The result on small integers, once its shape and size are seen to be those promised."""
    analysis = operation.analyse(shapes)
    assert operation_from(operation_to(operation)) == operation
    assert operation.bound([Fraction(3)] * len(shapes), shapes) >= 0
    operation.exponent([0] * len(shapes), shapes)
    if max(analysis.scratch, *map(math.prod, shapes)) > 10_000:
        return None, None
    operands = [np.arange(math.prod(shape)).reshape(shape) % 3 for shape in shapes]
    result = operation.apply(FIELD, [FIELD.from_ints(operand[None]) for operand in operands])
    assert result.shape == (1, *analysis.shape)
    return operands, FIELD.to_ints(result)[0]


@pytest.mark.filterwarnings("ignore::SyntaxWarning")  # Python's own, for text such as "1if".
def test_expressions():
    def make(chance):
        if chance.random() < 0.01:
            text = long_expression(chance)
        else:
            text = expression(chance, chance.randint(1, 5))
        if chance.random() < 0.7:
            text = mutate_text(chance, text, PYTHON)
        return text, chance.choices([(2, 2), (2, 2), (2, 2), (2,), (), (0, 2), (3, 1, 2)], k=3)

    def check(case):
        text, shapes = case
        names = variables(text)
        polynomial = parse(text, names)
        # Policies compare signatures, so one must never stand for two polynomials.
        written = polynomial.signature.removeprefix("evaluate:")
        if len(written) < 300:
            again = parse(written, [f"x{i}" for i in range(len(names))])
            assert again.signature == polynomial.signature
            assert [n.kind for n in again.nodes] == [n.kind for n in polynomial.nodes]
        run(polynomial, [shapes[i % 3] for i in range(len(names))])

    fuzz(600, make, check)


def test_subscripts():
    def make(chance):
        letters, count, axes = "ijkl", chance.randint(1, 4), 3
        if chance.random() < 0.005:
            letters, count, axes = ascii_letters, chance.choice([8, 32, 33]), 31
        terms = ["".join(chance.choices(letters, k=chance.randint(0, axes))) for _ in range(count)]
        text, used = ",".join(terms), sorted(set("".join(terms)))
        if chance.random() < 0.7:
            text += "->" + "".join(chance.sample(used, chance.randint(0, len(used))))
        if chance.random() < 0.6:
            text = mutate_text(chance, text, [*"ijkZ,-> ", "->", "...", "ii"])
        return text, chance.choices([0, 1, 1, 2, 2, 2, 3, 3], k=5)

    def check(case):
        text, sizes = case
        einsum = Einsum(text)
        assert Einsum(einsum.subscripts) == einsum
        terms = einsum.subscripts.partition("->")[0].split(",")
        operands, result = run(einsum, [tuple(sizes[ord(i) % 5] for i in term) for term in terms])
        if operands and len(terms) < 8 and len(set(text)) < 10:
            assert np.array_equal(result, np.einsum(text.replace(" ", ""), *operands) % FIELD.order)

    fuzz(500, make, check)
