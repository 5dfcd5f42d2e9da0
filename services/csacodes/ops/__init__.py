"""What a worker computes: polynomial maps over a finite field, applied to a batch."""

from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.det import Det
from csacodes.ops.einsum import Einsum
from csacodes.ops.matmul import Matmul
from csacodes.ops.parser import parse, variables
from csacodes.ops.polynomial import Polynomial
from csacodes.ops.program import Program
from csacodes.ops.tree import Kind, Node

#: Every operation, by its name. The wire and policies know these, and refuse any other.
OPERATIONS: dict[str, type[Operation]] = {
    kind.name: kind for kind in (Matmul, Det, Einsum, Polynomial, Program)
}

__all__ = [
    "OPERATIONS",
    "Analysis",
    "Det",
    "Einsum",
    "Kind",
    "Matmul",
    "Node",
    "Operation",
    "Polynomial",
    "Program",
    "Shape",
    "parse",
    "variables",
]
