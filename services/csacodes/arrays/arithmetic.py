"""NumPy's functions that work entry by entry."""

import dataclasses
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from csacodes.arrays import building, finishing
from csacodes.arrays.leaves import Finished, inputs_of, plain_array
from csacodes.arrays.naming import paired
from csacodes.arrays.refusals import USE_A_TABLE, NotOffered
from csacodes.arrays.terms import Names, Term, promoted
from csacodes.arrays.unused import checked_columns
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.ops.graph import Vertex
from csacodes.ops.steps import MAX_DEGREE, VIEWS, view


def _side_by_side(a: Term, b: Term) -> tuple[Term, Term, tuple[Names | None, ...]]:
    rank = len(building.common_shape([a.shape, b.shape]))
    (a, b), names = paired([a, b], [range(rank - term.ndim, rank) for term in (a, b)])
    shape = building.common_shape([a.shape, b.shape])
    return a, b, tuple(names[axis] if shape[axis] else None for axis in range(rank))


def _minus(a: Vertex) -> Vertex:
    return building.multiply(building.constant(-1), a)


def own_entries(a: Vertex) -> Array | None:
    """The entries of one of the client's arrays, or of a view of one; otherwise None."""
    checked_columns(a)
    return _viewed_entries(a)


def _viewed_entries(a: Vertex) -> Array | None:
    if a.verb in VIEWS:
        whole = _viewed_entries(a.inputs[0])
        return None if whole is None else np.asarray(view(a.step, whole))
    return plain_array(a)


def add(a: Term, b: Term) -> Term:
    dtype, (a, b, names) = promoted([a, b], np.add), _side_by_side(a, b)
    total = building.add(a.exact, b.exact)
    if dtype.kind == "b":
        total = building.add(total, _minus(building.multiply(a.exact, b.exact)))
    return Term(total, dtype, names)


def subtract(a: Term, b: Term) -> Term:
    dtype, (a, b, names) = promoted([a, b], np.subtract), _side_by_side(a, b)
    return Term(building.add(a.exact, _minus(b.exact)), dtype, names)


def multiply(a: Term, b: Term) -> Term:
    dtype, (a, b, names) = promoted([a, b], np.multiply), _side_by_side(a, b)
    return Term(building.multiply(a.exact, b.exact), dtype, names)


def divide(a: Term, b: Term) -> Term:
    dtype, (a, b, names) = promoted([a, b], np.true_divide), _side_by_side(a, b)
    if b.number:
        real, imaginary = b.number
        if not (size := real**2 + imaginary**2):
            raise InvalidInput("division by zero; only finite numbers work")
        inverse = building.constant(real / size, -imaginary / size)
        return Term(building.multiply(a.exact, inverse), dtype, names)
    if not b.vertex.size:
        return Term(building.multiply(a.exact, b.exact), dtype, names)
    divisors = own_entries(b.exact)
    if divisors is None:
        raise NotOffered(
            "a divisor must be a number or an array that the client holds, as division is no "
            f"polynomial; {USE_A_TABLE}"
        )
    if not divisors.all():
        raise InvalidInput("a divisor is zero; only finite numbers work")
    inverse = Finished(b.shape, "reciprocals", [(b.exact, "")], finishing.reciprocal)
    product, last = building.multiply(a.exact, inverse), None
    if product.size:
        sources = [(a.exact, ""), (b.exact, "")]
        last = Finished(product.shape, "a division", sources, partial(finishing.quotient, dtype))
    return Term(product, dtype, names, as_result=last)


def negative(a: Term) -> Term:
    return Term(_minus(a.exact), promoted([a], np.negative), a.names)


def positive(a: Term) -> Term:
    promoted([a], np.positive)
    return a


def square(a: Term) -> Term:
    return Term(building.power(a.exact, 2), promoted([a], np.square), a.names)


def power(a: Term, exponent: Term) -> Term:
    """The exponent is one number, or a vector of the client's."""
    dtype, (a, exponent, names) = promoted([a, exponent], np.power), _side_by_side(a, exponent)
    given = None if exponent.number else own_entries(exponent.vertex)
    if exponent.number and not exponent.number[1]:
        given = np.array(exponent.number[0])
    powers = [None] if given is None or given.ndim > 1 else given.ravel().tolist()
    if not all(each in range(MAX_DEGREE + 1) for each in powers):
        raise NotOffered(
            f"an exponent must be a whole number from 0 to {MAX_DEGREE}, or a plain vector of "
            f"such, as other powers are no polynomials; {USE_A_TABLE}"
        )
    if not exponent.ndim:
        return Term(building.power(a.exact, int(powers[0] or 0)), dtype, names)
    shape = building.common_shape([a.shape, exponent.shape])
    base, last = building.broadcast(a.exact, shape), len(shape) - 1
    if len(powers) == 1:
        return Term(building.power(base, int(powers[0] or 0)), dtype, names)
    columns = [
        building.power(building.take(base, last, [place]), int(each or 0))
        for place, each in enumerate(powers)
    ]
    return Term(building.concatenate(columns, last), dtype, names)


def conjugate(a: Term) -> Term:
    return Term(building.conjugate(a.exact), a.dtype, a.names) if a.dtype.kind == "c" else a


def _part(a: Term, real: Fraction, imaginary: Fraction) -> Term:
    """Twice the real part of `a` times this number."""
    scaled = building.multiply(building.constant(real, imaginary), a.exact)
    return Term(building.add(scaled, building.conjugate(scaled)), np.finfo(a.dtype).dtype, a.names)


def real(val: Term) -> Term:
    return _part(val, Fraction(1, 2), Fraction(0)) if val.dtype.kind == "c" else val


def imag(val: Term) -> Term:
    return _part(val, Fraction(0), Fraction(-1, 2)) if val.dtype.kind == "c" else zeros_like(val)


def astype(a: Term, dtype: Any, copy: bool = True) -> Term:
    """`numpy.astype`. No value changes: the one rounding comes last, and integers never wrap."""
    try:
        wanted = np.dtype(dtype)
    except TypeError:
        raise InvalidInput(f"{dtype!r:.80} is no dtype") from None
    ranks = {"b": 0, "i": 1, "u": 1, "O": 1, "f": 2, "c": 3}
    if wanted == a.dtype:
        return a
    if ranks.get(wanted.kind, -1) < ranks[a.dtype.kind] or wanted.char in "gG":
        raise NotOffered(f"a cast from {a.dtype} to {wanted} is no polynomial; {USE_A_TABLE}")
    return Term(a.exact, wanted, a.names)


def _filled_like(a: Term, value: int, dtype: Any) -> Term:
    full = Term(building.filled(a.shape, value), np.dtype(bool), a.names)
    return astype(full, a.dtype if dtype is None else dtype)


def zeros_like(a: Term, dtype: Any = None) -> Term:
    return _filled_like(a, 0, dtype)


def ones_like(a: Term, dtype: Any = None) -> Term:
    return _filled_like(a, 1, dtype)


def in_field(a: Term) -> bool:
    return any(held.data.in_field for held in inputs_of(a.vertex))


def with_dtype(a: Term, dtype: np.dtype[Any]) -> Term:
    """The same values with another dtype. The caller must know that they fit its kind."""
    return dataclasses.replace(a, dtype=dtype, as_result=None)
