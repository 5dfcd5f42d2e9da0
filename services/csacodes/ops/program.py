"""A whole expression of lazy arrays as one operation."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from math import prod
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field
from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.det import Det
from csacodes.ops.einsum import Einsum
from csacodes.ops.graph import Vertex, bound_of, degree_of, in_order, twins, value_in, vertex
from csacodes.ops.operands import check_shapes, detached, item_shapes
from csacodes.ops.steps import Step, Verb
from csacodes.ops.tree import MAX_DEGREE, MAX_VARIABLES

MAX_LINES = 8192
#: The indices of all steps together, so that a program fits in a message.
MAX_NUMBERS = 1 << 19

_T = TypeVar("_T")


class Line(NamedTuple):
    step: Step
    #: The places of earlier lines.
    inputs: tuple[int, ...] = ()


@dataclass(frozen=True)
class Program(Operation):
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
        """The vertices of the result and of the operands, for items of these shapes."""
        return _graph(self, tuple(map(tuple, shapes)))

    def _fold(
        self, shapes: Sequence[Shape], given: Sequence[_T], rule: Callable[[Vertex, list[_T]], _T]
    ) -> _T:
        root, operands = self.graph(shapes)
        values = dict(zip(operands, given, strict=True))
        for each in in_order([root]):
            if each not in values:
                values[each] = rule(each, [values[one] for one in each.inputs])
        return values[root]

    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        def degree(each: Vertex, inputs: list[int]) -> int:
            if (found := degree_of(each, inputs)) > MAX_DEGREE:
                raise InvalidInput(f"the degree is at least {found}, and the most is {MAX_DEGREE}")
            return found

        root, _ = self.graph(shapes)
        order = in_order([root])
        uses = Counter(one for each in order for one in each.inputs)
        products = steps = alive = 0
        scratch = root.size
        for each in order:
            if each.verb is Verb.INPUT:
                continue
            cost = cost_of(each)
            products, steps = products + cost.products, steps + cost.steps
            scratch = max(scratch, alive + cost.scratch)
            alive += each.size
            for one in each.inputs:
                uses[one] -= 1
                if not uses[one] and one.verb is not Verb.INPUT:
                    alive -= one.size
        highest = self._fold(shapes, [1] * len(shapes), degree)
        if any(step.verb is Verb.CONJUGATE for step, _ in self.lines) or self.complex:
            scratch = 2 * (scratch + sum(map(prod, shapes)))  # Two lanes are computed together.
        return Analysis(root.shape, max(highest, 1), products, steps, scratch)

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        return next(self.apply_lanes([(field, 0)], lambda lane: operands))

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
            root, leaves = self.graph(item_shapes(arrays))
            given, roots = dict(zip(leaves, arrays, strict=True)), [lanes[i][1] for i in group]
            value = value_in(lanes[group[0]][0], roots, root, given, len(arrays[0]) // len(group))
            yield from np.split(
                np.require(detached(value, arrays), requirements=("C", "W")), len(group)
            )

    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        return self._fold(shapes, limits, bound_of)

    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        def rule(each: Vertex, inputs: list[int]) -> int:
            if each.verb is Verb.CONSTANT:
                return each.step.numbers[2]
            return -degree_of(each, [-exponent for exponent in inputs])

        return self._fold(shapes, exponents, rule)


def cost_of(each: Vertex) -> Analysis:
    """What one step costs. Its degree is left at 1."""
    shapes = [one.shape for one in each.inputs]
    if each.verb is Verb.EINSUM:
        cost = Einsum(each.step.subscripts).analyse(shapes)
        return Analysis(each.shape, 1, cost.products, cost.steps, cost.scratch)
    if each.verb is Verb.DET:
        cost, count = Det().analyse([shapes[0][-2:]]), each.size
        return Analysis(
            each.shape, 1, count * cost.products, count * cost.steps, count * cost.scratch
        )
    passes = 2 * each.step.numbers[0].bit_length() if each.verb is Verb.POWER else len(shapes)
    return Analysis(each.shape, 1, 0, passes * each.size, min(passes + 1, 3) * each.size)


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
    return made[-1], operands
