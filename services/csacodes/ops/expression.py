"""An operation that is a graph of steps: its one analysis of shape, degree, cost and bound."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field
from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.det import Det
from csacodes.ops.einsum import Einsum
from csacodes.ops.graph import Vertex, bound_of, degree_of, in_order, value_in
from csacodes.ops.operands import detached, item_shapes
from csacodes.ops.steps import MAX_DEGREE, Verb

_T = TypeVar("_T")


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
    if each.verb is Verb.TRANSPOSE:
        return Analysis(each.shape, 1, 0, 0, 0)
    if each.verb is Verb.ADD and len(shapes) <= 2:
        return Analysis(each.shape, 1, 0, each.size, each.size)
    passes = 2 * each.step.numbers[0].bit_length() if each.verb is Verb.POWER else len(shapes)
    return Analysis(each.shape, 1, 0, passes * each.size, min(passes + 1, 3) * each.size)


def _degree(each: Vertex, inputs: list[int]) -> int:
    if (found := degree_of(each, inputs)) > MAX_DEGREE:
        raise InvalidInput(f"the degree is at least {found}, and the most is {MAX_DEGREE}")
    return found


def _exponent(each: Vertex, inputs: list[int]) -> int:
    if each.verb is Verb.CONSTANT:
        return each.step.numbers[2]
    return -degree_of(each, [-exponent for exponent in inputs])


class Expression(Operation):
    """Its subclasses differ only in how they are written down: as text, or as a list of steps."""

    @abstractmethod
    def graph(self, shapes: Sequence[Shape]) -> tuple[Vertex, list[Vertex]]:
        """The vertices of the result and of the operands, for items of these shapes."""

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
        root, _ = self.graph(shapes)
        order = in_order([root])
        uses = Counter(one for each in order for one in each.inputs)
        products = steps = alive = 0
        scratch = root.size
        # A transpose is a view, which keeps alive what its input holds.
        held = dict.fromkeys(order, 0)
        for each in order:
            if each.verb is Verb.INPUT:
                continue
            cost = cost_of(each)
            products, steps = products + cost.products, steps + cost.steps
            scratch = max(scratch, alive + cost.scratch)
            held[each] = held[each.inputs[0]] if each.verb is Verb.TRANSPOSE else each.size
            alive += held[each]
            for one in each.inputs:
                uses[one] -= 1
                alive -= 0 if uses[one] else held[one]
        degree = self._fold(shapes, [1] * len(shapes), _degree)
        return Analysis(root.shape, max(degree, 1), products, steps, scratch)

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        return self._value(field, [0], operands)

    def _value(self, field: Field, roots: Sequence[int], operands: Sequence[Array]) -> Array:
        """As `value_in`."""
        root, leaves = self.graph(item_shapes(operands))
        given = dict(zip(leaves, operands, strict=True))
        value = value_in(field, roots, root, given, len(operands[0]) // len(roots))
        return np.require(detached(value, operands), requirements=("C", "W"))

    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        return self._fold(shapes, list(map(Fraction, limits)), bound_of)

    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        return self._fold(shapes, exponents, _exponent)
