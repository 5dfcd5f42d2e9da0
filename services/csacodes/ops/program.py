"""A whole expression of lazy arrays as one operation."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field
from csacodes.ops.base import Analysis, Shape
from csacodes.ops.expression import Expression
from csacodes.ops.graph import Vertex, check_depth, in_order, twins, vertex
from csacodes.ops.operands import check_shapes
from csacodes.ops.steps import Step, Verb
from csacodes.ops.tree import MAX_VARIABLES

MAX_LINES = 8192
#: The indices of all steps together, so that a program fits in a message.
MAX_NUMBERS = 1 << 19


class Line(NamedTuple):
    step: Step
    #: The places of earlier lines.
    inputs: tuple[int, ...] = ()


@dataclass(frozen=True)
class Program(Expression):
    """A polynomial of arrays, as steps that may use a value many times. The last is the result.

    Unlike the other operations, it says of each operand whether its axis 0 is the batch.
    """

    name: ClassVar[str] = "program"

    lines: tuple[Line, ...]
    batched: tuple[bool, ...]

    def __post_init__(self) -> None:
        numbers = sum(len(line.step.numbers) + len(line.inputs) for line in self.lines)
        if len(self.lines) > MAX_LINES or numbers > MAX_NUMBERS:
            raise LimitExceeded(
                f"an expression has at most {MAX_LINES} steps and {MAX_NUMBERS} indices; use "
                "slices, or compute it in parts"
            )
        if not self.lines or not 1 <= len(self.batched) <= MAX_VARIABLES:
            raise InvalidInput(f"a program has steps, and 1 to {MAX_VARIABLES} operands")
        for place, (step, inputs) in enumerate(self.lines):
            if not all(0 <= given < place for given in inputs):
                raise InvalidInput(f"the inputs of step {place} must be earlier steps")
            if step.verb is Verb.INPUT and (
                inputs or len(step.numbers) != 1 or not 0 <= step.numbers[0] < len(self.batched)
            ):
                raise InvalidInput(f"step {place} names no operand of the program")

    def split(self, position: int, shape: Shape) -> tuple[Shape, Shape]:
        batched = any(self.batched[position : position + 1])
        return super().split(position, shape) if batched else ((), shape)

    @classmethod
    def of(
        cls, root: Vertex, operands: Sequence[Vertex], batched: Sequence[bool] = ()
    ) -> "Program":
        """The program that computes `root` from the vertices in `operands`."""
        numbers = {each: number for number, each in enumerate(operands)}
        order = in_order([root], numbers.__contains__)
        places = {each: place for place, each in enumerate(order)}
        lines = []
        for each in order:
            if each in numbers:
                lines.append(Line(Step(Verb.INPUT, (numbers[each],))))
            else:
                lines.append(Line(each.step, tuple(places[one] for one in each.inputs)))
        return cls(tuple(lines), tuple(batched) or (False,) * len(operands))

    @property
    def signature(self) -> str:
        # Python refuses to write very long integers in decimal.
        text = [(s.verb.value, *map(hex, s.numbers), s.subscripts, i) for s, i in self.lines]
        return f"{self.name}:{hashlib.sha256(repr((text, self.batched)).encode()).hexdigest()[:16]}"

    def _constants(self) -> Iterator[tuple[int, ...]]:
        return (step.numbers for step, _ in self.lines if step.verb is Verb.CONSTANT)

    @property
    def fractional(self) -> bool:
        return self.complex or any(min(numbers[2:], default=0) < 0 for numbers in self._constants())

    @property
    def complex(self) -> bool:
        """Whether a constant is complex, which makes the job so whatever its operands."""
        return any(any(numbers[1:2]) for numbers in self._constants())

    def graph(self, shapes: Sequence[Shape]) -> tuple[Vertex, list[Vertex]]:
        return _graph(self, tuple(map(tuple, shapes)))

    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        found = super().analyse(shapes)
        if any(step.verb is Verb.CONJUGATE for step, _ in self.lines) or self.complex:
            # Two lanes are computed together.
            return replace(found, scratch=2 * (found.scratch + sum(map(prod, shapes))))
        return found

    def apply_lanes(
        self, lanes: Sequence[tuple[Field, int]], operands_in: Callable[[int], Sequence[Array]]
    ) -> Iterator[Array]:
        """The results in each lane: a field, and what stands for i in it."""
        groups = [range(place, place + 1) for place in range(len(lanes))]
        if any(step.verb is Verb.CONJUGATE for step, _ in self.lines):
            groups = twins(lanes)
        for group in groups:
            arrays, *others = map(operands_in, group)
            if others:
                arrays = [np.concatenate(pair) for pair in zip(arrays, *others, strict=True)]
            value = self._value(lanes[group[0]][0], [lanes[i][1] for i in group], arrays)
            yield from np.split(value, len(group))


@lru_cache(maxsize=16)
def _graph(program: Program, shapes: tuple[Shape, ...]) -> tuple[Vertex, list[Vertex]]:
    check_shapes("the program", shapes, len(program.batched))
    if any(0 in shape for shape in shapes):
        raise InvalidInput("a program takes no empty operand")
    operands = [Vertex(shape) for shape in shapes]
    made: list[Vertex] = []
    for step, inputs in program.lines:
        if step.verb is Verb.INPUT:
            made.append(operands[step.numbers[0]])
        else:
            made.append(vertex(step, [made[place] for place in inputs]))
            check_depth(made[-1])
            if not made[-1].size:
                raise InvalidInput(
                    f"a {step.verb.name.lower()} step does not fit: it gives nothing"
                )
    return made[-1], operands
