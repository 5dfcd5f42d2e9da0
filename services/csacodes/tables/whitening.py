"""The inverse of an exact Gram matrix, as accurate as floats are, however ill-conditioned it is.

The matrix is turned, exactly, to the eigenvectors that floats find for it, and scaled to a diagonal
of about 1. After a round or two it is close to the identity, and floats invert it well.
"""

import math
from collections.abc import Sequence

import numpy as np

from csacodes.arrays.known import each, objects
from csacodes.arrays.solving import exact_product
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.tables.pool import listed

_WELL_CONDITIONED = 1e-3
_MOST_ROUNDS = 8
# A combination of columns that is this much shorter than its parts, in squares, is zero but for
# the rounding of their entries.
_DEPENDENT, _NEARLY_DEPENDENT = 1e-27, 1e-13
# A message names the columns that make up more than this part of such a combination.
_LEAST_PART = 1e-4


class Dependent(InvalidInput):
    """Some columns of a model are combinations of others."""


def _floats(above: Array, below: Array | int) -> Array:
    return each(int.__truediv__, above, below).astype(np.float64)


def _lengths(gram: Array) -> Array:
    """Powers of two near the roots of the diagonal."""
    return objects([1 << (entry.bit_length() // 2) for entry in np.diagonal(gram)])


class Whitening:
    """The matrix `gram / unit`, whose rows are called `names`. `unit` is a power of two.

    Attributes:
        warnings: One if some columns are nearly dependent.
    """

    def __init__(self, gram: Array, unit: int, names: Sequence[str]) -> None:
        self._names, self._norms, self.warnings = names, np.diagonal(gram), list[str]()
        if zero := [name for name, norm in zip(names, self._norms, strict=True) if not norm]:
            raise Dependent(
                f"the columns {listed(zero)} are zero in every row that is used, so they are "
                "dependent and have no coefficients; leave them out, or join levels"
            )
        self._turn: Array | None = None
        for _ in range(_MOST_ROUNDS):
            lengths = _lengths(gram)
            scaled = _floats(gram, np.multiply.outer(lengths, lengths))
            values, vectors = np.linalg.eigh(scaled)
            if values[0] > _WELL_CONDITIONED:
                break
            turn = each(int, np.ldexp(vectors, 60)) * (max(lengths) // lengths)[:, None]
            gram = exact_product(turn.T, exact_product(gram, turn))
            self._turn = turn if self._turn is None else exact_product(self._turn, turn)
            self._check_independent(np.diagonal(gram))
        else:
            raise Dependent(f"the columns {listed(names)} are dependent; leave some out")
        self._lengths, self._unit = lengths, unit
        turn = np.eye(len(gram), dtype=int).astype(object) if self._turn is None else self._turn
        half = unit.bit_length() // 2
        self._back = _floats(turn << half, lengths[None, :])
        #: What is left of `unit` after the square of 2**half: 1, or a half.
        self._rest, self._half = unit / 4**half, half
        self._inverse_root = vectors / np.sqrt(values)

    def _check_independent(self, squares: Array) -> None:
        assert self._turn is not None
        parts = self._turn * self._turn * self._norms[:, None]
        whole = parts.sum(axis=0)
        shortness = _floats(squares, whole)

        def named(limit: float) -> str:
            short = shortness < limit
            shares = _floats(parts[:, short], whole[short]).max(axis=1)
            return listed(
                [n for n, s in zip(self._names, shares, strict=True) if s > _LEAST_PART**2]
            )

        if shortness.min() < _DEPENDENT:
            raise Dependent(
                f"the columns {named(_DEPENDENT)} are dependent in the rows that are used, so the "
                "data do not settle their coefficients; leave one of them out"
            )
        if shortness.min() < _NEARLY_DEPENDENT:
            self.warnings = [
                f"the columns {named(_NEARLY_DEPENDENT)} are nearly dependent, so the fit depends "
                "on the last digits of the data; centre them, or leave one out"
            ]

    def _turned(self, matrix: Array) -> Array:
        return matrix if self._turn is None else exact_product(self._turn.T, matrix)

    @property
    def root(self) -> Array:
        """A matrix R for which R·Rᵀ is the inverse."""
        found: Array = self._back @ self._inverse_root * math.sqrt(self._rest)
        return found

    def solve(self, side: Array) -> Array:
        """The inverse times a vector of integers over the same unit."""
        turned = _floats(self._turned(side[:, None])[:, 0], self._lengths << self._half)
        found: Array = self._back @ (self._inverse_root @ (self._inverse_root.T @ turned))
        return found

    def sandwich(self, meat: Array, unit: int) -> Array:
        """The matrix `meat / unit`, with the inverse on both sides."""
        turned = self._turned(self._turned(meat).T) * self._unit
        middle = _floats(turned, np.multiply.outer(self._lengths, self._lengths) * unit)
        side = self._back @ self._inverse_root @ self._inverse_root.T
        found: Array = side @ middle @ side.T * self._rest
        return found
