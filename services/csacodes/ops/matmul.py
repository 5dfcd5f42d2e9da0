"""The matrix product."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, checkpoint
from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.operands import check_shapes, item_shapes


@dataclass(frozen=True)
class Matmul(Operation):
    """The product of two matrices."""

    name: ClassVar[str] = "matmul"
    operand_count: ClassVar[int] = 2
    takes_stacks: ClassVar[bool] = True

    def split(self, position: int, shape: Shape) -> tuple[Shape, Shape]:
        if len(shape) == 1:
            return (), ((1, *shape) if position == 0 else (*shape, 1))
        return super().split(position, shape)

    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        check_shapes(self.name, shapes, 2)
        a, b = shapes
        if len(a) != 2 or len(b) != 2:
            raise InvalidInput(
                f"matmul takes items that are matrices, got shapes {a} and {b}; "
                "reshape them to two axes, or use einsum"
            )
        if a[1] != b[0]:
            raise InvalidInput(
                f"cannot multiply shapes {a} and {b}: the first has {a[1]} columns and the "
                f"second {b[0]} rows, and these must be equal"
            )
        size = a[0] * b[1]
        return Analysis((a[0], b[1]), degree=2, products=size * a[1], steps=0, scratch=size)

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        self.analyse(item_shapes(operands))
        checkpoint()
        return field.matmul(operands[0], operands[1])

    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        return shapes[0][1] * limits[0] * limits[1]

    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        return exponents[0] + exponents[1]
