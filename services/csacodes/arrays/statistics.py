"""NumPy's statistics. The client learns exact moments, and finishes from them."""

import dataclasses
import math
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from csacodes.arrays import arithmetic, building, finishing, products, shaping
from csacodes.arrays.least_squares import LeastSquares
from csacodes.arrays.leaves import Finished, Source
from csacodes.arrays.naming import paired
from csacodes.arrays.terms import Term, is_number, number_term, numeric, promoted
from csacodes.errors import InvalidInput


def _inexact(a: Term, dtype: Any) -> Term:
    if dtype is None:
        dtype = a.dtype if a.dtype.kind in "fc" else np.float64
    if np.dtype(dtype).kind not in "fc":
        raise InvalidInput(f"a statistic is a float or a complex number, and no {np.dtype(dtype)}")
    return arithmetic.astype(a, dtype)


def _over(a: Term, count: int, ddof: Any = 0) -> Term:
    if not is_number(ddof) or isinstance(ddof, complex) or not count > max(ddof, 0):
        raise InvalidInput(
            f"there are {count} observations, too few with ddof={ddof!r:.40}; NumPy would give NaN"
        )
    return arithmetic.divide(a, number_term(count - Fraction(np.asarray(ddof).item())))


def _learned(a: Term, what: str) -> Term:
    """The same value, which the client is to learn."""
    if not a.vertex.size:
        return a
    return a.viewed(Finished(a.shape, "", [(a.exact, what)], finishing.itself), a.names)


def _count(a: Term, axis: Any) -> int:
    return math.prod(a.shape[place] for place in a.axes(axis))


def mean(a: Term, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Term:
    return _over(products.total(_inexact(a, dtype), axis, keepdims=keepdims), _count(a, axis))


def _squares(a: Term, axis: Any) -> Term:
    """The sums of the squared moduli."""
    kept = [place for place in range(a.ndim) if place not in a.axes(axis)]
    return products.contract([arithmetic.conjugate(a), a], [range(a.ndim)] * 2, kept)


def var(
    a: Term,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: Any = 0,
    keepdims: bool = False,
    correction: Any = None,
) -> Term:
    a, count = _inexact(a, dtype), _count(a, axis)
    sums = _learned(products.total(a, axis), f"the sums of {a.title}")
    squares = _learned(_squares(a, axis), f"the sums of squares of {a.title}")
    spread = arithmetic.subtract(squares, _over(_squares(sums, ()), count))
    result = _over(spread, count, ddof if correction is None else correction)
    result = arithmetic.with_dtype(result, np.finfo(a.dtype).dtype)
    return shaping.expand_dims(result, a.axes(axis)) if keepdims else result


def _irrational(a: Term, name: str, finish: Any) -> Term:
    if not a.vertex.size:
        return a
    vertex = Finished(a.shape, name, [(a.exact, "")], partial(finish, a.dtype))
    return Term(vertex, a.dtype, a.names, rounded_by=name)


def std(
    a: Term,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: Any = 0,
    keepdims: bool = False,
    correction: Any = None,
) -> Term:
    variance = var(a, axis, dtype, ddof=ddof, keepdims=keepdims, correction=correction)
    return _irrational(variance, "std", finishing.square_root)


def _covariances(m: Term, y: Term | None, rowvar: bool, ddof: Any, dtype: Any) -> Term:
    given = [m] if y is None else [m, y]
    tables = []
    for each in given:
        if each.ndim > 2:
            raise InvalidInput(f"variables come in a vector or a matrix, not in shape {each.shape}")
        by_row = rowvar or each.ndim < 2 or (each is not m and each.shape[0] == 1)
        tables.append(shaping.transpose(shaping.atleast_2d(each)) if by_row else each)
    table = shaping.concatenate(tables, 1)
    wide = np.result_type(numeric(table.dtype), np.float64)
    table = _inexact(table, wide if dtype is None else dtype)
    sums = _learned(products.total(table, 0), f"the sums of {table.title}")
    gram = products.contract([table, arithmetic.conjugate(table)], ["ni", "nj"], "ij")
    gram = _learned(gram, f"the sums of products of {table.title}")
    centre = _over(products.outer(sums, arithmetic.conjugate(sums)), table.shape[0])
    return _over(arithmetic.subtract(gram, centre), table.shape[0], ddof)


def cov(
    m: Term,
    y: Term | None = None,
    rowvar: bool = True,
    bias: bool = False,
    ddof: Any = None,
    *,
    dtype: Any = None,
) -> Term:
    ddof = int(not bias) if ddof is None else ddof
    return shaping.squeeze(_covariances(m, y, rowvar, ddof, dtype))


def corrcoef(x: Term, y: Term | None = None, rowvar: bool = True, *, dtype: Any = None) -> Term:
    matrix = _covariances(x, y, rowvar, 1, dtype)
    return shaping.squeeze(_irrational(matrix, "corrcoef", finishing.correlations))


def _column_titles(a: Term) -> list[str]:
    """Their names, or for those that have none, their places as in `a[:, 2]`."""
    names = (a.names[1].labels.names if a.names[1] else None) or [""] * a.shape[1]
    return [
        f"[:, {place}]" if name in ("", f"({place})") else f"{name!r:.60}"
        for place, name in enumerate(names)
    ]


def lstsq(a: Term, b: Term, rcond: Any = None) -> tuple[Term, Term, Term, Term]:
    """`numpy.linalg.lstsq`, with residuals at any rank, as a shape cannot depend on the data."""
    if a.ndim != 2 or b.ndim not in (1, 2) or a.shape[0] != b.shape[0]:
        raise InvalidInput(
            f"lstsq takes a matrix, and a vector or a matrix of as many rows; not shapes {a.shape} "
            f"and {b.shape}"
        )
    if rcond is not None and (np.asarray(rcond).dtype.kind not in "iuf" or np.isnan(rcond)):
        raise InvalidInput(f"rcond is a number, not {rcond!r:.80}")
    rounding = float(np.finfo(a.dtype).eps) if a.dtype.kind in "fc" else 0.0
    dtype = np.result_type(promoted([_inexact(a, None), _inexact(b, None)]), np.float32)
    real, (rows, columns) = np.finfo(dtype).dtype, a.shape
    sides = b if b.ndim == 2 else shaping.expand_dims(b, 1)
    (a, sides), _ = paired([a, sides], ["ni", "nj"])
    a, sides = arithmetic.astype(a, dtype), arithmetic.astype(sides, dtype)
    left, count = arithmetic.conjugate(a), min(rows, columns)
    gram, cross = (products.contract([left, each], ["ni", "nj"], "ij") for each in (a, sides))
    norms = _squares(sides, 0)
    sources: list[Source] = [
        (gram.exact, f"the sums of products of {a.title}"),
        (cross.exact, f"the sums of their products with {b.title}"),
        (norms.exact, f"the sums of squares of {b.title}"),
    ]
    if not cross.vertex.size:
        sources[1] = (building.filled((columns, 1), 0), "")
    rcond = None if rcond is None or rcond < 0 else float(rcond)
    fit = LeastSquares(dtype, rounding, rcond, _column_titles(a))

    def part(shape: tuple[int, ...], finish: Any, needs: int, kind: Any) -> Term:
        if 0 in shape or not count:
            return Term(building.filled(shape, 0), np.dtype(kind))
        return Term(Finished(shape, "lstsq", sources[:needs], finish), np.dtype(kind))

    x = part(cross.shape, fit.solution, 2, dtype)
    x = x.viewed(x.vertex, cross.names)
    residuals = part(norms.shape if rows > columns else (0,), fit.residuals, 3, real)
    if rows and not columns:
        residuals = arithmetic.with_dtype(norms, real)
    singular = part((count,), partial(fit.singular_values, count), 1, real)
    return (
        x if b.ndim == 2 else shaping.squeeze(x, 1),
        residuals,
        part((), fit.rank, 2, np.int32),
        dataclasses.replace(singular, rounded_by="lstsq as singular values"),
    )
