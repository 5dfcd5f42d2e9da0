"""Least squares from the exact normal equations, so that squaring the condition costs nothing."""

import math
import weakref
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from csacodes.arrays.finishing import unless_moved
from csacodes.arrays.known import Exact, Rounded, each, objects, signed_roots
from csacodes.arrays.solving import solve
from csacodes.field import Array, checkpoint

# A column this many roundings away from the others' span draws a warning.
_NEARLY_DEPENDENT = 64
# An eigenvalue of the scaled Gram matrix that is far above the errors of floats, and above the
# square of that many roundings of float32.
_CLEAR = 1e-9
# A warning names the columns that make up more than one part in so many of a dependent one.
_LEAST_PART = 10_000
_NAMED = 20


class _Elimination:
    """Bareiss' fraction-free elimination of a Gram matrix, which finds its rank.

    The next pivot is the column that is farthest in angle from those before. It stops when the sine
    of that angle is at most `tolerance`.
    """

    def __init__(self, gram: Array, tolerance: float = 0) -> None:
        size, norms, rest, before = len(gram), np.diagonal(gram).tolist(), gram.copy(), 1
        #: The columns by the order in which they were taken, and those that were left.
        self.order = list(range(size))
        #: Row k starts at its pivot, which is the leading minor of order k + 1.
        self.rows: Array = np.zeros_like(rest)
        self.rank, self.least_sine, self.stopped_early = 0, 1.0, False
        for k in range(size):
            checkpoint()
            square, is_left, best = max(
                (rest[j, j] / (before * norms[self.order[j]] or 1), rest[j, j] > 0, j)
                for j in range(k, size)
            )
            if not is_left or (tolerance and square <= tolerance**2):
                self.stopped_early = is_left
                break
            self.least_sine, swap = math.sqrt(square), [best, k]
            self.order[k], self.order[best] = self.order[best], self.order[k]
            rest[[k, best]] = rest[swap]
            rest[:, [k, best]], self.rows[:, [k, best]] = rest[:, swap], self.rows[:, swap]
            row = self.rows[k, k:] = rest[k, k:].copy()
            for j in range(k + 1, size):
                rest[j, j:] = (row[0] * rest[j, j:] - row[j - k] * row[j - k :]) // before
                rest[j:, j] = rest[j, j:]
            before, self.rank = row[0], k + 1

    def factor(self, scale: int) -> Array:
        """Floats R, for which RᵀR is the matrix over `scale`. No entry of that may be above 1."""
        size = len(self.order)
        factor, before = np.zeros((size, size)), 1
        for k in range(self.rank):
            row = self.rows[k]
            factor[k] = signed_roots(row * abs(row), row[k] * before * scale, np.dtype(float))
            before = row[k]
        return factor[:, np.argsort(self.order)]


class _Fit(NamedTuple):
    #: Complex problems are solved as real ones of twice the size.
    numerators: Array
    denominator: int
    rank: int
    warnings: list[str]


def _real_form(gram: Exact, sides: Exact, complex: bool) -> tuple[Array, Array]:
    (a, b), (c, d) = ((*x.parts, np.zeros_like(x.parts[0]))[:2] for x in (gram, sides))
    return (np.block([[a, -b], [b, a]]), np.concatenate([c, d])) if complex else (a, c)


def _within(basis: Array, matrix: Array, sides: Array) -> tuple[Array, int]:
    """The combination of the rows of `basis` that solves a system of full rank."""
    numerators, determinant = solve(matrix, sides)
    return basis.T.dot(numerators), determinant


def _is_clearly_regular(gram: Array, rcond: float) -> bool:
    """Whether floats are enough to see that no column comes near to being dependent."""
    norms = np.diagonal(gram)
    if min(norms) <= 0:
        return False
    shifts = objects([1 << norm.bit_length() // 2 for norm in norms])
    least = np.linalg.eigvalsh((gram / np.multiply.outer(shifts, shifts)).astype(float))[0]
    return bool(least > _CLEAR and least * (min(norms) / sum(norms)) > 8 * rcond**2)


class LeastSquares:
    """The four results of one `lstsq`. Its sources are AᴴA, AᴴB, and the squared norms of B."""

    def __init__(
        self, dtype: np.dtype[Any], rounding: float, rcond: float | None, columns: Sequence[str]
    ) -> None:
        """`rounding` is the relative precision of the entries of A, and 0 for integers.

        `columns` are what warnings call those of A.
        """
        self._columns = columns
        self._complex, self._real = dtype.kind == "c", np.finfo(dtype).dtype
        self._rounding, self._rcond = rounding, rcond
        self._fits: weakref.WeakKeyDictionary[Exact, _Fit] = weakref.WeakKeyDictionary()

    def _named(self, gram: Array, basis: list[int], others: list[int]) -> str:
        """The columns `others`, and those of `basis` that have a part in making them."""
        involved = set(others)
        if basis:
            weights, scale = solve(gram[np.ix_(basis, basis)], gram[np.ix_(basis, others)])
            for (row, column), weight in np.ndenumerate(weights):
                part, whole = basis[row], others[column]
                if weight**2 * gram[part, part] * _LEAST_PART**2 > scale**2 * gram[whole, whole]:
                    involved.add(part)
        count = len(self._columns)
        names = [self._columns[place] for place in sorted({each % count for each in involved})]
        return ", ".join(names[:_NAMED]) + (" and more" if len(names) > _NAMED else "")

    def _solve(self, gram: Array, sides: Array) -> _Fit:
        if _is_clearly_regular(gram, self._rcond or 0):
            return _Fit(*solve(gram, sides), len(gram), [])
        tolerance = self._rounding if self._rcond is None else 0
        elimination, warnings = _Elimination(gram, tolerance), []
        rank, order = elimination.rank, elimination.order
        if elimination.stopped_early:
            warnings.append(
                f"among the columns {self._named(gram, order[:rank], order[rank:])}, one differs "
                "from a combination of the others by no more than the rounding of its entries, so "
                "lstsq counts it as dependent; rcond=0 takes the entries as exact"
            )
        elif rank < len(gram):
            warnings.append(
                f"the columns {self._named(gram, order[:rank], order[rank:])} are dependent, so "
                "the data do not settle their coefficients, and lstsq gives the shortest of many "
                "solutions; leave one of them out"
            )
        elif elimination.least_sine < _NEARLY_DEPENDENT * tolerance:
            warnings.append(
                f"among the columns {self._named(gram, order[:-1], order[-1:])}, one is nearly a "
                "combination of the others, so the fit depends on the last digits of the data; "
                "pass rcond= to count it as dependent"
            )
        if self._rcond and rank:
            _, values, directions = np.linalg.svd(elimination.factor(max(np.diagonal(gram))))
            kept = int((values > self._rcond * values[0]).sum())
            if kept < rank:
                basis = each(int, np.rint(np.ldexp(directions[:kept], 64)))
                found = (0 * sides, 1)
                if kept:
                    found = _within(basis, basis.dot(gram).dot(basis.T), basis.dot(sides))
                return _Fit(*found, kept, warnings)
        if rank == len(gram):
            return _Fit(*solve(gram, sides), rank, warnings)
        if not rank:
            return _Fit(0 * sides, 1, 0, warnings)
        # The shortest solution lies in the span of the rows.
        taken = elimination.order[:rank]
        basis = gram[taken]
        return _Fit(*_within(basis, basis.dot(basis.T), sides[taken]), rank, warnings)

    def _fit(self, sources: Sequence[Exact], warnings: list[str]) -> _Fit:
        if sources[0] not in self._fits:
            gram, sides = _real_form(sources[0], sources[1], self._complex)
            left, right = (math.gcd(*matrix.flat) or 1 for matrix in (gram, sides))
            fit = self._solve(gram // left, sides // right)
            scale = Fraction(right * sources[0].denominator, left * sources[1].denominator)
            self._fits[sources[0]] = fit._replace(
                numerators=fit.numerators * scale.numerator,
                denominator=fit.denominator * scale.denominator,
            )
        warnings += self._fits[sources[0]].warnings
        return self._fits[sources[0]]

    def solution(self, sources: Sequence[Exact], warnings: list[str]) -> Exact:
        fit = self._fit(sources, warnings)
        parts = np.split(fit.numerators, 1 + self._complex)
        return Exact(tuple(parts), fit.denominator, unless_moved(sources))

    def residuals(self, sources: Sequence[Exact], warnings: list[str]) -> Exact:
        x, scale, *_ = self._fit(sources, warnings)
        gram, sides = _real_form(sources[0], sources[1], self._complex)
        g, s, n = (source.denominator for source in sources)
        total = (
            (x * gram.dot(x)).sum(0) * s * n
            - 2 * (x * sides).sum(0) * scale * g * n
            + sources[2].parts[0] * scale**2 * g * s
        )
        return Exact((total,), scale**2 * g * s * n, unless_moved(sources))

    def rank(self, sources: Sequence[Exact], warnings: list[str]) -> Exact:
        return Exact((objects(self._fit(sources, warnings).rank // (1 + self._complex)),))

    def singular_values(self, count: int, sources: Sequence[Exact], warnings: list[str]) -> Rounded:
        """From a factor whose entries are correctly rounded, so as accurate as NumPy's."""
        gram, _ = _real_form(sources[0], sources[0], self._complex)
        scale = max(*np.diagonal(gram), 1)
        values = np.linalg.svd(_Elimination(gram).factor(scale), compute_uv=False)
        unit = signed_roots(objects(scale), sources[0].denominator, np.dtype(float))
        values = values[:: 1 + self._complex][:count] * unit
        slack = Fraction(float(values[0])) * len(gram) / 2**50
        return Rounded(values.astype(self._real), slack if sources[0].error == 0 else None)
