"""A vertex with what NumPy and pandas know of an array: its dtype, and its labels."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from csacodes.arrays import building
from csacodes.arrays.leaves import Empty, Held, inputs_of
from csacodes.arrays.refusals import COMPUTE_FIRST, BadIndex, NotOffered
from csacodes.arrays.remarks import ASKED, Remark
from csacodes.errors import InvalidInput
from csacodes.numbers import AxisLabels
from csacodes.ops import Shape
from csacodes.ops.graph import Untraceable, Vertex, check_depth
from csacodes.ops.steps import Step


@dataclass(frozen=True, eq=False)
class Names:
    """The labels of one axis."""

    labels: AxisLabels
    #: The labels from which these were taken.
    origin: AxisLabels
    of_columns: bool
    #: Whether they were taken by position.
    cut: bool = False
    #: Whether the rows were sorted to match others, and so are not in the first input's order.
    shuffled: bool = False
    #: For such rows, where those of the first input now are; None if the client cannot see that.
    back: tuple[int, ...] | None = None

    def taken(self, places: Sequence[int], cut: bool, step: Step) -> "Names":
        """`step` takes the `places`."""
        if (names := self.labels.names) is None:
            return self.blurred((step.verb, step.numbers[1:]), cut)
        labels = AxisLabels([names[place] for place in places])
        return dataclasses.replace(self, labels=labels, cut=cut, back=None)

    def blurred(self, how: object, cut: bool = False) -> "Names":
        """Labels that only match those that came from the same ones in the same way."""
        digest = hashlib.sha256(self.labels.order_digest + repr(how).encode()).digest()
        return dataclasses.replace(self, labels=AxisLabels.hidden(digest, b""), cut=cut, back=None)


@dataclass(frozen=True, eq=False)
class Term:
    vertex: Vertex
    dtype: np.dtype[Any]
    #: For each axis; or empty, if none has labels.
    names: tuple[Names | None, ...] = ()
    #: Its value, if it is a number that was written in the expression.
    number: tuple[Fraction, Fraction] | None = None
    #: Set for a Python number, which as in NumPy does not widen a dtype.
    weak: type | None = None
    #: The function that made it, if it is irrational and so exists only once it is rounded.
    rounded_by: str = ""
    #: A cheaper way to it, if nothing more is done to it.
    as_result: Vertex | None = None
    remarks: tuple[Remark, ...] = ()

    def __post_init__(self) -> None:
        check_depth(self.vertex)
        object.__setattr__(self, "names", tuple(self.names) or (None,) * self.ndim)

    @property
    def shape(self) -> Shape:
        return self.vertex.shape

    @property
    def ndim(self) -> int:
        return len(self.vertex.shape)

    @property
    def exact(self) -> Vertex:
        """The vertex, for arithmetic."""
        if self.rounded_by:
            raise NotOffered(
                f"what {self.rounded_by} gives is irrational, so nothing exact can be made of it; "
                f"{COMPUTE_FIRST}"
            )
        return self.vertex

    @property
    def title(self) -> str:
        return " and ".join(dict.fromkeys(held.data.title for held in inputs_of(self.vertex)))

    def viewed(self, vertex: Vertex, names: Sequence[Names | None] = ()) -> "Term":
        """The term for some of its entries, in any arrangement."""
        return Term(vertex, self.dtype, tuple(names), rounded_by=self.rounded_by)

    def taken(self, axis: int, places: Sequence[int], cut: bool = True) -> "Term":
        """Some places on an axis. With `cut` they were chosen by position, and else by label."""
        if places == range(self.shape[axis]):
            return self
        whole = self.settled(axis) if cut else self
        vertex, names = building.take(whole.vertex, axis, places), list(whole.names)
        if vertex is not whole.vertex and (own := names[axis]):
            names[axis] = own.taken(places, cut, vertex.step)
        return self.viewed(vertex, names)

    def is_level(self, axis: int) -> bool:
        """Whether it is the same all along the axis, so that no order of that axis can be wrong."""

        def end(each: Vertex, place: int | None) -> Vertex | None:
            return each if place is not None and building.repeats_along(each, place) else None

        try:
            building.replaced_along(self.vertex, axis, self.shape[axis], end)
        except Untraceable:
            return False
        return True

    def settled(self, *axes: int) -> "Term":
        """The same, with these axes in the order of the first input. Positions count from that."""
        vertex, names = self.vertex, list(self.names)
        for axis in axes:
            own = names[axis]
            if not own or not own.shuffled or self.is_level(axis):
                continue
            if own.back is None:
                raise InvalidInput(
                    f"the rows of {self.title} were put in the order of their labels, which stay "
                    "private, so the order of the result would be unknown, and a position or an "
                    "array that has no labels cannot be matched to them; sum over those rows, or "
                    "save the tables in one order"
                )
            vertex = building.take(vertex, axis, own.back)
            names[axis] = dataclasses.replace(
                own.taken(own.back, False, vertex.step), shuffled=False
            )
        if vertex is self.vertex:
            return self
        return dataclasses.replace(self, vertex=vertex, names=tuple(names), as_result=None)

    def without_labels(self) -> "Term":
        whole = self.settled(*range(self.ndim))
        return dataclasses.replace(whole, names=(), remarks=(*self.remarks, ASKED))

    def axes(self, axis: Any) -> tuple[int, ...]:
        """From NumPy's forms of an `axis` argument, where None is all."""
        try:
            return normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        except (ValueError, TypeError) as error:
            raise BadIndex(f"axis={axis!r:.80} does not fit shape {self.shape}: {error}") from None

    def axis(self, axis: Any) -> int:
        if not isinstance(axis, int | np.integer):
            raise BadIndex(f"an axis is one integer here, not {axis!r:.80}")
        return self.axes(axis)[0]


def input_term(held: Held, with_labels: bool) -> Term:
    data, rank = held.data, len(held.shape)
    names: list[Names | None] = [None] * rank
    for axis, labels in data.labels.items():
        names[axis] = Names(labels, labels, of_columns=axis == -1 and rank > 1)
    term = Term(held if held.size else Empty(held.shape), data.dtype, tuple(names))
    return term if with_labels else term.without_labels()


def is_number(value: Any) -> bool:
    numpy = isinstance(value, np.generic) and value.dtype.kind in "biufc"
    return numpy or isinstance(value, int | float | complex | Fraction)


def number_term(value: Any) -> Term:
    """A constant of the expression."""
    weak = None
    if not isinstance(value, np.generic | bool):
        weak = next((kind for kind in (int, complex) if isinstance(value, kind)), float)
    dtype = np.dtype(weak or type(value))
    if dtype.char in "gG":
        raise InvalidInput("a constant has at most double precision")
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, Rational) and not all(map(math.isfinite, (value.real, value.imag))):
        raise InvalidInput(f"a constant is {value}; only finite numbers work")
    number = Fraction(value.real), Fraction(value.imag)
    return Term(building.constant(*number), dtype, number=number, weak=weak)


def numeric(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Python integers count as int64 where NumPy chooses a dtype."""
    return np.dtype(np.int64) if dtype.hasobject else dtype


def promoted(terms: Sequence[Term], ufunc: np.ufunc | None = None) -> np.dtype[Any]:
    """NumPy's dtype for the terms together, or for the result of `ufunc` on them."""
    if ufunc is None:
        dtype = np.result_type(*(numeric(term.dtype) for term in terms))
    else:
        given = [term.weak or numeric(term.dtype) for term in terms]
        try:
            dtype = ufunc.resolve_dtypes((*given, None))[-1]
        except TypeError:
            raise NotOffered(
                f"as in NumPy, {ufunc.__name__} takes no booleans; use astype(int) first"
            ) from None
    if any(term.dtype.hasobject for term in terms) and all(t.dtype.kind not in "fc" for t in terms):
        return dtype if ufunc is np.true_divide else np.dtype(object)
    return dtype
