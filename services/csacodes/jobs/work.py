"""What a source is asked to do to a data set before it is shared, and the jobs that pool it."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.jobs.columns import columns_used
from csacodes.jobs.moments import ONES
from csacodes.numbers import Labels
from csacodes.ops import Operation, Program, Shape, parse
from csacodes.ops.graph import Vertex, vertex
from csacodes.ops.steps import Step, Verb


@dataclass(frozen=True, eq=False)
class Work:
    """What a source works out on its own data set before it shares.

    It has a `program` or `moments`, and only the outcome is shared.
    """

    #: Of the data set as it was described, which the work was written for.
    fingerprint: bytes
    #: Whether the rows are first sorted by their labels.
    sort_rows: bool = False
    #: With the data set as its one operand.
    program: Program | None = None
    #: Pairs of columns, as `moments` takes them.
    moments: Array | None = None

    @property
    def selected_columns(self) -> tuple[int, ...] | None:
        """The columns, if the program does nothing but pick some of a table's."""
        match self.program.lines if self.program else ():
            case [(Step(Verb.INPUT), ()), (Step(Verb.TAKE, [1, *columns]), (0,))]:
                return tuple(columns)
        return None

    def check_fits(self, table: Array, labels: Labels) -> None:
        """Refuse a data set other than the one that the work was written for."""
        dtype = table.dtype.name if table.dtype.kind in "fc" else "integer"
        if self.fingerprint != fingerprint(table.shape, dtype, labels):
            raise InvalidInput(
                "the shape, the dtype or the labels have changed; call client.array on it again"
            )
        if self.moments is not None:
            if table.ndim not in (1, 2) or not table.size or table.dtype.kind == "c":
                raise InvalidInput("moments are those of a table of real numbers")
            if self.moments.min() < ONES or self.moments.max() >= math.prod(table.shape[1:]):
                raise InvalidInput("the moments name a column that the table does not have")

    def columns_used(self, shape: Shape) -> Array | None:
        """Whether it uses each column of a table that it fits; None if it uses all."""
        if len(shape) != 2:
            return None
        if self.program:
            root, [table] = self.program.graph([shape])
            return columns_used(root).get(table)
        assert self.moments is not None
        used = np.isin(np.arange(shape[1]), self.moments)
        return None if used.all() else used


def fingerprint(shape: Shape, dtype: str, labels: Labels) -> bytes:
    """A digest that changes if the shape does, the profile's dtype, or a label."""
    orders = sorted((axis, each.order_digest.hex()) for axis, each in labels.items())
    return hashlib.sha256(json.dumps([shape, dtype, orders]).encode()).digest()


def pooled_sum(owners: int) -> Operation:
    """The job that adds the moments of owners who hold rows apart."""
    names = [f"x{number}" for number in range(owners)]
    return parse(" + ".join(names), names)


def joint_moments(shapes: Sequence[Shape]) -> Program:
    """The job for owners who hold columns apart: the Gram matrix of ones and all their columns."""
    tables = [Vertex(shape) for shape in shapes]
    ones = vertex(Step(Verb.BROADCAST, (shapes[0][0], 1)), [vertex(Step(Verb.CONSTANT, (1, 0, 0)))])
    joined = vertex(Step(Verb.CONCATENATE, (1,)), [ones, *tables])
    return Program.of(vertex(Step(Verb.EINSUM, subscripts="ij,ik->jk"), [joined, joined]), tables)
