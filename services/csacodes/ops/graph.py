"""Steps joined in a graph whose shapes are known, and the graph's value in a field."""

import weakref
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from math import prod
from string import ascii_letters

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array, Field, checkpoint
from csacodes.ops.base import Shape
from csacodes.ops.det import Det
from csacodes.ops.einsum import Einsum
from csacodes.ops.steps import Step, Verb, for_stack, resized, shape_of, tracks, view

MAX_DEPTH = 256
_MAX_BOUND_BITS = 1 << 19

#: A name for each axis, as the letters of an einsum are.
Indices = Sequence[Hashable]


class Vertex:
    """A step and its inputs. Made with a shape alone, it is a leaf: a value from outside."""

    def __init__(
        self, shape: Shape, step: Step | None = None, inputs: Sequence["Vertex"] = ()
    ) -> None:
        self.shape, self.step, self.inputs = shape, step or Step(Verb.INPUT), tuple(inputs)
        self.verb, self.size = self.step.verb, prod(shape)
        self.depth: int = 1 + max((each.depth for each in inputs), default=0)
        self._leaves: frozenset[Vertex] = frozenset().union(*(each.leaves for each in inputs))

    @property
    def leaves(self) -> frozenset["Vertex"]:
        """The values from outside on which it depends."""
        return frozenset([self]) if self.verb is Verb.INPUT else self._leaves


_made: weakref.WeakValueDictionary[tuple[Step, tuple[Vertex, ...]], Vertex]
_made = weakref.WeakValueDictionary()


def vertex(step: Step, inputs: Sequence[Vertex] = ()) -> Vertex:
    """The same step on the same inputs gives the same vertex, so that it is computed once."""
    key = (step, tuple(inputs))
    found = _made.get(key)
    if found is None:
        found = _made[key] = Vertex(shape_of(step, [each.shape for each in inputs]), step, inputs)
    return found


def check_depth(each: Vertex) -> None:
    """The graphs of lazy arrays are walked by recursion."""
    if each.depth > MAX_DEPTH:
        raise LimitExceeded(f"operations are nested more than {MAX_DEPTH} deep; use fewer")


def index_sizes(operands: Sequence[tuple[Vertex, Indices]]) -> dict[Hashable, int]:
    """The length of each index of an einsum. An axis of length 1 is stretched to match others."""
    sizes: dict[Hashable, int] = {}
    for a, indices in operands:
        for index, size in zip(indices, a.shape, strict=True):
            if sizes.setdefault(index, size) == 1:
                sizes[index] = size
            elif size not in (1, sizes[index]):
                shapes = " and ".join(str(each.shape) for each, _ in operands)
                raise InvalidInput(
                    f"shapes {shapes} do not fit: an axis of length {sizes[index]} meets one of "
                    f"length {size}"
                )
    return sizes


def contracted(operands: Sequence[tuple[Vertex, Indices]], output: Indices) -> Vertex:
    """An einsum whose indices are any names."""
    sizes = index_sizes(operands)
    inputs, terms = [], []
    for a, indices in operands:
        kept = [i for i, size in zip(indices, a.shape, strict=True) if size == sizes[i]]
        if (shape := tuple(sizes[index] for index in kept)) != a.shape:
            a = a.inputs[0] if a.verb is Verb.RESHAPE else a
            a = a if a.shape == shape else vertex(Step(Verb.RESHAPE, shape), [a])
        if a.verb is Verb.TRANSPOSE:  # So that an array and its transpose are one operand.
            a, kept = a.inputs[0], [kept[place] for place in np.argsort(a.step.numbers)]
        inputs.append(a)
        terms.append(kept)
    if len(inputs) == 1 and len(terms[0]) == len(output):
        axes = tuple(terms[0].index(index) for index in output)
        return (
            inputs[0] if list(axes) == sorted(axes) else vertex(Step(Verb.TRANSPOSE, axes), inputs)
        )
    if len(sizes) > len(ascii_letters):
        raise InvalidInput(f"a product may have at most {len(ascii_letters)} different axes")
    used = dict.fromkeys(index for term in terms for index in term)
    letters = dict(zip(used, ascii_letters, strict=False))
    *left, right = ("".join(letters[index] for index in term) for term in (*terms, output))
    return vertex(Step(Verb.EINSUM, subscripts=f"{','.join(left)}->{right}"), inputs)


def in_order(
    roots: Iterable[Vertex], stop: Callable[[Vertex], bool] = lambda each: False
) -> list[Vertex]:
    """Each vertex once, after its inputs. Those of a vertex at which to `stop` are left out."""
    order: dict[Vertex, None] = {}
    todo = [(root, False) for root in reversed(list(roots))]
    while todo:
        each, ready = todo.pop()
        if each in order:
            continue
        if ready or stop(each):
            order[each] = None
        else:
            todo += [(each, True), *((given, False) for given in reversed(each.inputs))]
    return list(order)


class Untraceable(Exception):
    """A part of the result along an axis needs more than that part of the inputs."""


def part_along(
    root: Vertex, track: int | str, length: int, end: Callable[[Vertex, int | None], Vertex | None]
) -> Vertex:
    """The graph that computes a part of `length` along the axes that `tracks` names `track`.

    `end` is given each vertex on the way, and its axis on the track or None. It returns what stands
    for that vertex, or None to go on to its inputs.
    """
    done: dict[tuple[Vertex, int | None], Vertex] = {}

    def rebuild(each: Vertex, name: int | str | None, axis: int | None) -> Vertex:
        given, result = tracks(each.step, [one.shape for one in each.inputs], each.shape)
        name = name if axis is None else result[axis]
        if name is None or not each.inputs or any(names.count(name) > 1 for names in given):
            raise Untraceable
        inputs = []
        for one, names in zip(each.inputs, given, strict=True):
            key = (one, names.index(name) if name in names else None)
            if key not in done:
                done[key] = end(*key) or (one if key[1] is None else rebuild(one, None, key[1]))
            inputs.append(done[key])
        place = result.index(name) if name in result else None
        return vertex(resized(each.step, place, length), inputs)

    return rebuild(root, track, None)


def degree_of(each: Vertex, degrees: Sequence[int]) -> int:
    """From those of its inputs. A leaf has degree 1. It holds for exponents of two as well."""
    match each.verb:
        case Verb.INPUT:
            return 1
        case Verb.EINSUM:
            return sum(degrees)
        case Verb.POWER:
            return degrees[0] * each.step.numbers[0]
        case Verb.DET:
            return degrees[0] * each.inputs[0].shape[-1]
    return max(degrees, default=0)


def _check_digits(number: Fraction, power: int = 1) -> None:
    if max(number.numerator, number.denominator).bit_length() * power > _MAX_BOUND_BITS:
        raise LimitExceeded(
            "the result would have too many digits; lower the degree, or pass precision= for floats"
        )


def bound_of(each: Vertex, limits: Sequence[Fraction]) -> Fraction:
    """The most that an entry can be in modulus, from the same of its inputs."""
    shapes = [one.shape for one in each.inputs]
    for limit in limits:
        _check_digits(limit, degree_of(each, [1] * len(limits)))
    match each.verb:
        case Verb.CONSTANT:
            real, imaginary, exponent = each.step.numbers
            return (abs(real) + abs(imaginary)) * Fraction(2) ** exponent
        case Verb.ADD:
            return sum(limits, Fraction(0))
        case Verb.EINSUM:
            return Einsum(each.step.subscripts).bound(limits, shapes)
        case Verb.POWER:
            return limits[0] ** each.step.numbers[0]
        case Verb.DET:
            return Det().bound(limits, [shapes[0][-2:]])
    return max(limits)


def _constant(field: Field, roots: Sequence[int], step: Step) -> Array:
    real, imaginary, exponent = step.numbers
    p = field.characteristic
    if (exponent < 0 and p == 2) or (imaginary and not roots[0]):
        raise InvalidInput(f"a fraction or a complex constant has no place in {field!r}")
    return field.from_ints([(real + imaginary * root) * pow(2, exponent, p) % p for root in roots])


def _with_axes(array: Array, count: int) -> Array:
    return np.expand_dims(array, tuple(range(1, 2 + count - array.ndim)))


def _sum(field: Field, terms: list[Array], signs: Sequence[int]) -> Array:
    signs = signs or [1] * len(terms)
    total = terms[0] if signs[0] > 0 else field.neg(terms[0])
    for term, sign in zip(terms[1:], signs[1:], strict=True):
        total = field.add(total, term) if sign > 0 else field.sub(total, term)
    return total


def _compute(field: Field, roots: Sequence[int], each: Vertex, inputs: list[Array]) -> Array:
    step, first = each.step, inputs[0]
    match each.verb:
        case Verb.ADD:
            return _sum(field, [_with_axes(one, len(each.shape)) for one in inputs], step.numbers)
        case Verb.EINSUM:
            return Einsum(step.subscripts).apply(field, inputs)
        case Verb.POWER:
            return field.power(first, step.numbers[0])
        case Verb.CONJUGATE:
            return np.roll(first, len(first) // len(roots), axis=0)
        case Verb.DET:
            flat = Det().apply(field, [first.reshape(-1, *first.shape[-2:])])
            return flat.reshape(first.shape[:-2])
        case Verb.CONCATENATE:
            return np.concatenate(inputs, 1 + step.numbers[0])
        case Verb.BROADCAST:
            first = _with_axes(first, len(each.shape))
    return view(for_stack(step, len(first)), first)


def value_in(
    field: Field, roots: Sequence[int], root: Vertex, given: Mapping[Vertex, Array], batch: int = 1
) -> Array:
    """The value of `root` from those that are `given`, in one lane or in a complex pair of them.

    `roots` has what stands for i in each lane. Axis 0 of every array has the `batch` in the first
    lane, and then that in the second. So a conjugate is the two halves exchanged.
    """
    order = in_order([root], given.__contains__)
    uses = Counter(one for each in order if each not in given for one in each.inputs)
    values = dict(given)
    for each in order:
        checkpoint()
        if each in given:
            continue
        if each.verb is Verb.CONSTANT:
            values[each] = np.repeat(_constant(field, roots, each.step), batch)
            continue
        values[each] = _compute(field, roots, each, [values[one] for one in each.inputs])
        for one in each.inputs:
            uses[one] -= 1
            if not uses[one]:
                del values[one]
    return values[root]


def twins(lanes: Sequence[tuple[Field, int]]) -> list[range]:
    """The places of lanes that are computed together: each alone, or complex ones in pairs."""
    if not any(root for _, root in lanes):
        return [range(place, place + 1) for place in range(len(lanes))]
    pairs = list(zip(lanes[::2], lanes[1::2], strict=False))
    if len(lanes) % 2 or any(f != g or (a + b) % f.order for (f, a), (g, b) in pairs):
        raise InvalidInput("complex lanes come in pairs, with one field and opposite roots")
    return [range(place, place + 2) for place in range(0, len(lanes), 2)]
