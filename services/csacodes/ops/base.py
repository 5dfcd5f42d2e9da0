"""What an operation tells the rest of the system about itself."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, TypeAlias

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field

Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Analysis:
    """An operation on one item of each operand, as the planner and the limits see it."""

    shape: Shape
    #: The total degree in the operands' entries; at least 1.
    degree: int
    #: Multiply-adds that run on BLAS.
    products: int
    #: Entries that pass through element-wise field arithmetic, which is far slower.
    steps: int
    #: The most entries alive at once besides the operands, the result included.
    scratch: int


class Operation(ABC):
    """A polynomial map from one item of each operand to one result.

    Instances are frozen and hashable, and validate themselves when made, as they may come from the
    network. `shapes` are always those of one item, without the batch axis.
    """

    name: ClassVar[str]
    #: How many operands it takes, if that is fixed. Policies then allow it by its name alone.
    operand_count: ClassVar[int | None] = None
    #: Whether its operands are stacks of matrices, as in `numpy.linalg`. Else axis 0 is the batch.
    takes_stacks: ClassVar[bool] = False

    @property
    def signature(self) -> str:
        """A canonical text for policies and reports: the name, or `name:detail`."""
        return self.name

    @property
    def fractional(self) -> bool:
        """Whether it has float constants, which make the result a float whatever the operands."""
        return False

    def split(self, position: int, shape: Shape) -> tuple[Shape, Shape]:
        """The batch axes of a whole operand, and the shape of one of its items."""
        if not self.takes_stacks:
            return shape[:1], shape[1:]
        if len(shape) < 2:
            raise InvalidInput(f"{self.name} needs matrices, not an operand of shape {shape}")
        return shape[:-2], shape[-2:]

    def paired_axes(self) -> str:
        """Which axes of the items meet, as einsum's subscripts say it; empty if none do.

        Labels are paired along them. There is no default, so that no operation can forget it.
        """
        raise NotImplementedError(f"{self.name} must say which axes of its operands meet")

    @abstractmethod
    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        """Check the number and shapes of the operands, without allocating. Raises InvalidInput."""

    @abstractmethod
    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        """The results for a batch. Every operand, and the result, has the same axis 0."""

    @abstractmethod
    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        """The most that |result| can be, where each |entry| of operand i is at most limits[i].

        It also bounds errors: moving entries by at most d[i] moves the result by at most
        bound(limits + d) - bound(limits).
        """

    @abstractmethod
    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        """An E such that results are multiples of 2**E if operand i is of 2**exponents[i]."""
