"""The determinant, by blocked elimination on a whole batch at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import isqrt
from typing import ClassVar

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, ceil_div, checkpoint
from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.operands import check_shapes, item_shapes


@dataclass(frozen=True)
class Det(Operation):
    """The determinant of an n×n matrix: a polynomial of degree n in its entries."""

    name: ClassVar[str] = "det"
    operand_count: ClassVar[int] = 1
    takes_stacks: ClassVar[bool] = True

    def paired_axes(self) -> str:
        return ""

    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        check_shapes(self.name, shapes, 1)
        (shape,) = shapes
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InvalidInput(f"det takes items that are square matrices, got shape {shape}")
        n = shape[0]
        width = _panel_width(n)
        # The Schur complements have sides n - width, n - 2·width, ...: Σ side² in closed form.
        k = n // width
        schur = k * n * n - n * width * k * (k + 1) + width**2 * k * (k + 1) * (2 * k + 1) // 6
        return Analysis(
            shape=(),
            degree=max(n, 1),
            products=schur * width,
            steps=schur + n * (n + 1) * min(width, n),
            scratch=3 * n * n + 2 * n + 1,
        )

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        self.analyse(item_shapes(operands))
        rest = operands[0].copy()
        width = _panel_width(rest.shape[1])
        det = np.ones(len(rest), field.dtype)
        while rest.size:
            width = min(width, rest.shape[1])
            det = field.mul(det, _reduce_panel(field, rest, width))
            if width == rest.shape[1]:
                break
            # det [[A, B], [C, D]] = det A · det(D - C·A⁻¹·B), and C·A⁻¹ is now in C's place.
            rest = field.sub(
                rest[:, width:, width:],
                field.matmul(rest[:, width:, :width], rest[:, :width, width:]),
            )
        return det

    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        # Hadamard: |det| is at most the product of the columns' lengths, each at most √n·limit.
        # Expanding det(A + E) column by column bounds errors with the same factor.
        n = shapes[0][0]
        factor: int = n ** (n // 2)
        if n % 2:
            root = isqrt((n << 64) - 1) + 1  # √n·2³², rounded up
            factor = ceil_div(factor * root, 1 << 32)
        return factor * limits[0] ** n

    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        return shapes[0][0] * exponents[0]


def _panel_width(n: int) -> int:
    # Element-wise work is n²·width in the panels and n³/(3·width) in the Schur complements.
    return min(max(isqrt(n), 4), 64)


def _reduce_panel(field: Field, matrices: Array, width: int) -> Array:
    """Turn the first `width` columns [A; C] into [I; C·A⁻¹] in place, swapping rows to pivot.

    Returns det A times the sign of the swaps. An item with no pivot is singular: it gets zero, and
    what remains of it is arbitrary.
    """
    items = np.arange(len(matrices))
    det = np.ones(len(matrices), field.dtype)
    odd = np.zeros(len(matrices), bool)
    for j in range(width):
        checkpoint()
        # Rows above j are rows of the identity, which column operations from here on leave alone.
        rows = matrices[:, j:]
        first = np.argmax(rows[:, :, j] != 0, axis=1)
        if first.any():
            chosen = rows[items, first]
            rows[items, first] = rows[:, 0].copy()
            rows[:, 0] = chosen
            odd ^= first != 0
        panel = rows[:, :, :width]
        pivot = panel[:, 0, j]
        det = field.mul(det, pivot)
        column = field.mul(panel[:, :, j], field.inv(pivot)[:, None])
        panel[...] = field.sub(panel, field.mul(column[:, :, None], panel[:, :1]))
        panel[:, :, j] = column
    return np.where(odd, field.neg(det), det)
