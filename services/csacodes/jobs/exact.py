"""Programs computed exactly by one party on its own plain data, in bounded memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from csacodes.errors import LimitExceeded
from csacodes.field import Array, Field
from csacodes.jobs.layout import Layout, Region
from csacodes.jobs.operand import Operand
from csacodes.numbers import (
    WIDE_LANES,
    Lane,
    Profile,
    primes_for,
    reconstruct,
    release_pages,
    residue_map,
)
from csacodes.numbers.reconstruct import real_and_imaginary
from csacodes.ops import Operation, Program, Shape
from csacodes.ops.expression import cost_of
from csacodes.ops.graph import Untraceable, Vertex, in_order, part_along, twins, value_in
from csacodes.ops.steps import Verb, tracks, view, with_length

_BLOCK_ENTRIES = 1 << 17


def _times_two_to(field: Field, values: Array, exponents: Array) -> Array:
    distinct, places = np.unique(exponents, return_inverse=True)
    table = field.from_ints([pow(2, int(each), field.order) for each in distinct])
    return field.mul(values, np.atleast_1d(table[places.reshape(exponents.shape)]))


@dataclass(frozen=True, eq=False)
class ExactOperand(Operand):
    """Numbers too long for a float: (array + i·imaginary)·2**exponent, with Python integers."""

    imaginary: Array | None = None

    def residue_map(self, layout: Layout, position: int, region: Region) -> Callable[[Lane], Array]:
        def residues_in(lane: Lane) -> Array:
            whole = layout.take(position, self.array, region)
            if self.imaginary is not None:
                whole = whole + lane.root * layout.take(position, self.imaginary, region)
            return _times_two_to(lane.field, lane.field.from_ints(whole), self.profile.exponents)

        return residues_in

    def products(
        self, layout: Layout, position: int, region: Region
    ) -> Callable[[Lane, Array], Array]:
        residues_in = self.residue_map(layout, position, region)
        return lambda lane, vectors: lane.field.matmul(residues_in(lane), vectors)


def whole_numbers(
    lanes: Sequence[Lane], residues: Sequence[Array], bound: int, exponents: Array
) -> list[Array]:
    """The integers that, times 2**exponents, have these residues: real ones, then imaginary."""
    parts = [list(residues)]
    if lanes[0].root:
        lanes, parts = lanes[::2], real_and_imaginary(lanes, residues)
    real_lanes = [Lane(lane.field) for lane in lanes]
    found = []
    for part in parts:
        if exponents.any():
            part = [_times_two_to(f, x, -exponents) for (f, _), x in zip(lanes, part, strict=True)]
        found.append(reconstruct(real_lanes, part, bound, exponents, "integer").astype(object))
    return found


def size_and_error(profile: Profile) -> tuple[Fraction, Fraction]:
    """The most that an entry is in modulus, and the most by which rounding has moved it."""
    unit = Fraction(2) ** int(profile.exponents.max()) * (Fraction(3, 2) if profile.complex else 1)
    return unit * 2**profile.bits, Fraction(0) if profile.exact else unit / 2


def error_of(
    operation: Operation, shapes: Sequence[Shape], inputs: Sequence[tuple[Fraction, Fraction]]
) -> Fraction:
    """The most by which the inputs' errors move a result. `inputs` are from `size_and_error`."""
    if not any(error for _, error in inputs):
        return Fraction(0)
    moved = operation.bound([size + error for size, error in inputs], shapes)
    return moved - operation.bound([size for size, _ in inputs], shapes)


def result_profile(program: Program, shapes: Sequence[Shape], given: Sequence[Profile]) -> Profile:
    """The profile of a program's result.

    It follows from the operands' profiles alone, and so tells no more than they do.
    """
    largest = program.bound([size_and_error(profile)[0] for profile in given], shapes)
    exponent = program.exponent([int(profile.exponents) for profile in given], shapes)
    if abs(exponent) > 1 << 19:
        raise LimitExceeded("the result would have too many digits; lower the degree")
    dtype = "float64"
    if program.complex or any(profile.complex for profile in given):
        dtype = "complex128"
    elif not program.fractional and all(profile.dtype == "integer" for profile in given):
        dtype, exponent = "integer", 0
    bits = math.ceil(largest / Fraction(2) ** exponent).bit_length()
    return Profile(dtype, bits, np.array(exponent, np.int32))


class _Evaluation:
    """A graph, evaluated on plain data in some lanes.

    A value is a list with an array for each group of lanes. Long sums go block by block.
    """

    def __init__(self, lanes: Sequence[Lane], plain: dict[Vertex, Operand], memory: float) -> None:
        self._lanes, self._plain, self._room = lanes, plain, memory
        self._groups = twins(lanes)
        self._values: dict[Vertex, list[Array]] = {}

    def _reserve(self, entries: int) -> None:
        self._room -= 8 * entries
        if self._room < 0:
            raise LimitExceeded(
                "the work that the source does alone needs more than its --memory; raise that, or "
                "take fewer rows or columns"
            )

    def _residues(self, operand: Operand, values: Array) -> list[Array]:
        residues_in = residue_map(
            np.asarray(values)[None], operand.profile.exponents, operand.profile
        )
        return [
            np.concatenate([residues_in(self._lanes[i]) for i in group]) for group in self._groups
        ]

    def _run(self, root: Vertex, given: dict[Vertex, list[Array]]) -> list[Array]:
        values = []
        for place, group in enumerate(self._groups):
            field = self._lanes[group[0]].field
            roots = [self._lanes[i].root for i in group]
            inputs = {each: value[place] for each, value in given.items()}
            values.append(value_in(field, roots, root, inputs))
        return values

    def _block(self, each: Vertex, track: str, span: range) -> list[Array]:
        """The part of the sum `each` that runs over `span` of the axes named `track`."""
        ends: dict[Vertex, tuple[Vertex, int | None]] = {}

        def end(one: Vertex, axis: int | None) -> Vertex | None:
            if axis is not None and one not in self._plain:
                return None
            stand_in = Vertex(
                one.shape if axis is None else with_length(one.shape, axis, len(span))
            )
            ends[stand_in] = one, axis
            return stand_in

        part, given = part_along(each, track, len(span), end), {}
        for stand_in, (one, axis) in ends.items():
            if axis is None:
                given[stand_in] = self.value(one)
        room = self._room
        self._reserve(
            sum(len(self._lanes) * one.size for one in (*ends, part, part))
            + 4 * sum(cost_of(one).scratch for one in in_order([part]) if one.inputs)
        )
        self._room = room
        for stand_in, (one, axis) in ends.items():
            if axis is not None:
                operand = self._plain[one]
                rows = (*[slice(None)] * axis, slice(span.start, span.stop))
                given[stand_in] = self._residues(operand, operand.array[rows])
                release_pages(operand.array)
        return self._run(part, given)

    def _in_blocks(self, each: Vertex) -> list[Array] | None:
        given, kept = tracks(each.step, [one.shape for one in each.inputs], each.shape)
        summed = {}
        for one, names in zip(each.inputs, given, strict=True):
            for name, size in zip(names, one.shape, strict=True):
                if name not in kept:
                    summed[str(name)] = size
        largest = max(one.size for one in in_order([each], self._values.__contains__))
        if not summed or largest <= _BLOCK_ENTRIES:
            return None
        track = max(summed, key=summed.__getitem__)
        length = summed[track]
        step = max(length * _BLOCK_ENTRIES // largest, 1)
        total: list[Array] = []
        fields = [self._lanes[group[0]].field for group in self._groups]
        try:
            for start in range(0, length, step):
                part = self._block(each, track, range(start, min(start + step, length)))
                total = [f.add(a, b) for f, a, b in zip(fields, total, part, strict=False)] or part
        except Untraceable:
            return None
        return total

    def value(self, each: Vertex) -> list[Array]:
        if each in self._values:
            return self._values[each]
        self._reserve(len(self._lanes) * each.size)
        if each in self._plain:
            found = self._residues(self._plain[each], self._plain[each].array)
        elif not (each.verb is Verb.EINSUM and (found := self._in_blocks(each) or [])):
            given = dict(zip(each.inputs, map(self.value, each.inputs), strict=True))
            scratch = 4 * cost_of(each).scratch
            self._reserve(scratch)
            found = self._run(each, given)
            self._reserve(-scratch)
        self._values[each] = found
        return found


def compute_exactly(
    program: Program, operands: Sequence[Operand], memory: float = math.inf
) -> ExactOperand:
    """The exact result. Each operand has one scale, and is rounded as its profile says."""
    shapes = [operand.array.shape for operand in operands]
    profile = result_profile(program, shapes, [operand.profile for operand in operands])
    root, leaves = program.graph(shapes)
    plain = dict(zip(leaves, operands, strict=True))
    for each in in_order([root]):
        if each.verb in (Verb.SLICE, Verb.TRANSPOSE) and each.inputs[0] in plain:
            whole = plain[each.inputs[0]]
            plain[each] = Operand(view(each.step, whole.array), whole.profile)
    lanes = WIDE_LANES.lanes(primes_for(1 << profile.bits), profile.complex)
    # A Python integer takes about 40 bytes besides its digits.
    memory -= root.size * (1 + profile.complex) * (48 + profile.bits // 4)
    residues = []
    for group in _Evaluation(lanes, plain, memory).value(root):
        residues += [np.reshape(each, -1) for each in group]
    parts = whole_numbers(lanes, residues, 1 << profile.bits, profile.exponents)
    real, *imaginary = (part.reshape(root.shape) for part in parts)
    return ExactOperand(real, profile, *imaginary)
