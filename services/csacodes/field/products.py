"""Cutting a matrix product of any shape into tiles that a field's kernel can multiply."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field.base import Array
from csacodes.field.blocks import BLOCK, blocks, blockwise
from csacodes.field.cancel import checkpoint

#: `kernel(a, b, out)` writes its result to `out`.
Kernel = Callable[[Array, Array, Array], None]

# With an inner dimension up to this, a product is bound by memory, not by arithmetic, and its
# tiles are sized so that the reduction finds them in the cache.
_THIN_DEPTH = 64
_THIN_TILE = 2 * BLOCK


@dataclass(frozen=True)
class Multiplier:
    """Matrix products from a field's kernels. `add` and `sub` may write over an operand."""

    #: Multiplies stacks of non-empty matrices, with an inner dimension of at most `depth`.
    product: Kernel
    add: Kernel
    sub: Kernel
    depth: int
    #: The side of the largest square tile. It bounds scratch memory and the time between
    #: checkpoints.
    side: int
    #: A product with no dimension below this takes a step of Strassen-Winograd.
    strassen_from: int

    def matmul(self, a: Array, b: Array) -> Array:
        out = np.empty(_result_shape(a.shape, b.shape), a.dtype)
        if not (a.size and b.size):
            out.fill(0)
        elif a.shape[-1] <= self.depth and max(a.size, b.size, out.size) <= BLOCK:
            checkpoint()
            self.product(a, b, out)
        else:
            self._stack(a, b, out)
        return out

    def _stack(self, a: Array, b: Array, out: Array) -> None:
        """Take large matrices one at a time, and small ones many at a time."""
        batch = out.shape[:-2]
        (m, k), n = a.shape[-2:], b.shape[-1]
        if batch:
            a, b = np.broadcast_to(a, (*batch, m, k)), np.broadcast_to(b, (*batch, k, n))
        together = BLOCK // max(m * k, k * n, m * n)
        if together > 1 and k <= self.depth:
            for index in blocks(batch, together):
                checkpoint()
                self.product(a[index], b[index], out[index])
        else:
            for index in np.ndindex(batch):
                self._matrix(a[index], b[index], out[index])

    def _matrix(self, a: Array, b: Array, out: Array) -> None:
        if min(*a.shape, b.shape[1]) >= self.strassen_from:
            self._peeled(a, b, out)
        else:
            self._tiled(a, b, out)

    def _tiled(self, a: Array, b: Array, out: Array) -> None:
        (m, k), n = a.shape, b.shape[1]
        depth = _even_step(k, self.depth)
        area = self.side**2 if depth > _THIN_DEPTH else min(self.side**2, _THIN_TILE)
        # A tile is square where it can be. No operand of it is more than twice its area.
        longest = max(2 * area // depth, math.isqrt(area))
        rows = _even_step(m, min(max(math.isqrt(area), area // n), longest))
        columns = _even_step(n, min(area // rows, longest))
        for i in range(0, m, rows):
            for j in range(0, n, columns):
                left, right = a[i : i + rows], b[:, j : j + columns]
                tile = out[i : i + rows, j : j + columns]
                checkpoint()
                self.product(left[:, :depth], right[:depth], tile)
                for h in range(depth, k, depth):
                    checkpoint()
                    term = np.empty(tile.shape, tile.dtype)
                    self.product(left[:, h : h + depth], right[h : h + depth], term)
                    blockwise(self.add, tile, tile, term)

    def _peeled(self, a: Array, b: Array, out: Array) -> None:
        """Strassen-Winograd on the even part, and plain products for an odd row or column."""
        m, k, n = (size & ~1 for size in (*a.shape, b.shape[1]))
        even = out[:m, :n]
        self._winograd(a[:m, :k], b[:k, :n], even)
        if k < a.shape[1]:
            blockwise(self._add_outer, even, even, a[:m, k:], b[k:, :n])
        if m < a.shape[0]:
            self._tiled(a[m:], b, out[m:])
        if n < b.shape[1]:
            self._tiled(a[:m], b[:, n:], out[:m, n:])

    def _add_outer(self, total: Array, column: Array, row: Array, out: Array) -> None:
        term = np.empty(np.atleast_2d(out).shape, out.dtype)
        self.product(np.atleast_2d(column)[:, :1], np.atleast_2d(row)[:1], term)
        self.add(total, term.reshape(out.shape), out)

    def _winograd(self, a: Array, b: Array, out: Array) -> None:
        """Seven half-size products, with the quarters of `out` and two more as scratch.

        Every sum is reduced to a field element, so the recursion adds no bound of its own.
        """
        a11, a12, a21, a22 = _quarters(a)
        b11, b12, b21, b22 = _quarters(b)
        c11, c12, c21, c22 = _quarters(out)
        shared = np.empty(max(a11.size, c11.size), out.dtype)
        s, p1 = shared[: a11.size].reshape(a11.shape), shared[: c11.size].reshape(c11.shape)
        t = np.empty(b11.shape, out.dtype)

        def add(x: Array, y: Array, into: Array) -> Array:
            return blockwise(self.add, into, x, y)

        def sub(x: Array, y: Array, into: Array) -> Array:
            return blockwise(self.sub, into, x, y)

        self._matrix(sub(a11, a21, s), sub(b22, b12, t), c21)  # P7
        self._matrix(add(a21, a22, s), sub(b12, b11, t), c22)  # P5
        self._matrix(sub(s, a11, s), sub(b22, t, t), c12)  # P6
        self._matrix(sub(a12, s, s), b22, c11)  # P3
        self._matrix(a11, b11, p1)
        add(p1, c12, c12)  # P1 + P6
        add(c12, c21, c21)  # P1 + P6 + P7
        add(c12, c22, c12)  # P1 + P6 + P5
        add(c21, c22, c22)  # P1 + P6 + P7 + P5
        add(c12, c11, c12)  # P1 + P6 + P5 + P3
        self._matrix(a22, sub(t, b21, t), c11)  # P4
        sub(c21, c11, c21)  # P1 + P6 + P7 - P4
        self._matrix(a12, b21, c11)  # P2
        add(p1, c11, c11)  # P1 + P2


def _result_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    if len(a) < 2 or len(b) < 2 or a[-1] != b[-2]:
        raise InvalidInput(f"matmul needs shapes (..., m, k) and (..., k, n), not {a} and {b}")
    try:
        batch = a[:-2] if a[:-2] == b[:-2] else np.broadcast_shapes(a[:-2], b[:-2])
    except ValueError:
        raise InvalidInput(f"the leading axes of shapes {a} and {b} do not broadcast") from None
    return (*batch, a[-2], b[-1])


def _even_step(length: int, limit: int) -> int:
    """The step of at most `limit` that cuts `length` into the fewest, most equal parts."""
    parts = -(-length // limit)
    return -(-length // parts)


def _quarters(x: Array) -> tuple[Array, Array, Array, Array]:
    i, j = x.shape[0] // 2, x.shape[1] // 2
    return x[:i, :j], x[:i, j:], x[i:, :j], x[i:, j:]
