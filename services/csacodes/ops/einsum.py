"""Tensor contractions in NumPy's einsum notation."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from math import prod
from string import ascii_letters
from typing import ClassVar, TypeAlias

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, checkpoint
from csacodes.ops.base import Analysis, Operation, Shape
from csacodes.ops.contraction import Contraction, Pair, Sizes, distinct, plan, volume
from csacodes.ops.operands import MAX_AXES, check_shapes, detached, excerpt, item_shapes

MAX_OPERANDS = 32

#: A batch, with the indices of one item.
_Term: TypeAlias = tuple[Array, str]


@dataclass(frozen=True)
class Einsum(Operation):
    """`numpy.einsum` on one item of each operand. Its degree is the number of operands.

    Unlike in NumPy, an axis of size 1 is not stretched to match another.

    >>> Einsum("ij, jk").subscripts
    'ij,jk->ik'
    """

    name: ClassVar[str] = "einsum"

    subscripts: str

    def __post_init__(self) -> None:
        if not isinstance(self.subscripts, str):
            kind = type(self.subscripts).__name__
            raise InvalidInput(f"subscripts must be a string such as 'ij,jk->ik', got {kind}")
        object.__setattr__(self, "subscripts", _explicit(self.subscripts))

    @property
    def signature(self) -> str:
        return f"{self.name}:{self.subscripts}"

    def paired_axes(self) -> str:
        return self.subscripts

    def analyse(self, shapes: Sequence[Shape]) -> Analysis:
        sizes = self._sizes(shapes)
        way = _plan(self.subscripts, tuple(sizes.items()))
        shape = tuple(sizes[index] for index in _split(self.subscripts)[1])
        return Analysis(shape, len(shapes), way.products, way.steps, way.scratch)

    def result_shape(self, shapes: Sequence[Shape]) -> Shape:
        """The shape that `analyse` gives, without planning the contraction."""
        sizes = self._sizes(shapes)
        return tuple(sizes[index] for index in _split(self.subscripts)[1])

    def apply(self, field: Field, operands: Sequence[Array]) -> Array:
        inputs, output = _split(self.subscripts)
        sizes = self._sizes(item_shapes(operands))
        way = _plan(self.subscripts, tuple(sizes.items()))
        terms = []
        for operand, given, kept in zip(operands, inputs, way.terms, strict=True):
            checkpoint()
            terms.append(_reduced(field, (operand, given), kept))
        if len(way.pairs) == 1 and not way.pairs[0].summed:  # Entry by entry, with no copy.
            return field.mul(_spread(terms[0], output), _spread(terms[1], output))
        for pair in way.pairs:
            checkpoint()
            terms.append(_product(field, terms.pop(pair.right), terms.pop(pair.left), pair, sizes))
        return detached(_ordered(terms[0], output), operands)

    def bound(self, limits: Sequence[Fraction], shapes: Sequence[Shape]) -> Fraction:
        sizes = self._sizes(shapes)
        summed = set(sizes) - set(_split(self.subscripts)[1])
        return prod(limits, start=Fraction(volume(summed, sizes)))

    def exponent(self, exponents: Sequence[int], shapes: Sequence[Shape]) -> int:
        return sum(exponents)

    def _sizes(self, shapes: Sequence[Shape]) -> dict[str, int]:
        """The size of each index."""
        inputs, _ = _split(self.subscripts)
        title = f"einsum {excerpt(self.subscripts)}"
        check_shapes(title, shapes, len(inputs))
        sizes: dict[str, int] = {}
        for position, (term, shape) in enumerate(zip(inputs, shapes, strict=True)):
            if len(term) != len(shape):
                raise InvalidInput(
                    f"{title}: operand {position} has subscripts {term!r} but items of shape "
                    f"{shape}; give one letter to each axis after axis 0, which is the batch"
                )
            for index, size in zip(term, shape, strict=True):
                if sizes.setdefault(index, size) != size:
                    first = next(at for at, other in enumerate(inputs) if index in other)
                    raise InvalidInput(
                        f"{title}: index {index!r} has size {sizes[index]} in operand {first} and "
                        f"size {size} in operand {position}; the sizes must be equal"
                    )
        return sizes


def _split(subscripts: str) -> tuple[list[str], str]:
    inputs, _, output = subscripts.partition("->")
    return inputs.split(","), output


def _explicit(subscripts: str) -> str:
    """Valid subscripts, without spaces and with their output written out."""
    title = f"einsum {excerpt(subscripts)}"
    text = subscripts.replace(" ", "")
    if "..." in text:
        raise InvalidInput(
            f"{title}: an ellipsis is not supported, as axis 0 is already the batch; "
            "write the subscripts of one item"
        )
    if text.count(",") >= MAX_OPERANDS:
        raise InvalidInput(
            f"{title} has {text.count(',') + 1} operands, and the most is {MAX_OPERANDS}; "
            "split it into several jobs"
        )
    inputs, output = _split(text)
    if max(map(len, (*inputs, output))) > MAX_AXES:
        raise InvalidInput(f"{title}: an item may have at most {MAX_AXES} axes; merge some")
    used = "".join(inputs)
    for index in used + output:
        if index not in ascii_letters:
            raise InvalidInput(
                f"{title}: unexpected {index!r}; use the letters a-z and A-Z, as in 'ij,jk->ik'"
            )
    if "->" not in text:
        once = sorted(index for index in used if used.count(index) == 1)
        return _explicit(f"{text}->{''.join(once)}")
    for index in output:
        if index not in used:
            raise InvalidInput(f"{title}: output index {index!r} is in no operand; remove it")
        if output.count(index) > 1:
            raise InvalidInput(f"{title}: output index {index!r} is repeated; write it once")
    return text


@lru_cache(maxsize=128)
def _plan(subscripts: str, sizes: tuple[tuple[str, int], ...]) -> Contraction:
    return plan(*_split(subscripts), dict(sizes))


def _ordered(term: _Term, order: str) -> Array:
    array, indices = term
    return array.transpose(0, *(1 + indices.index(index) for index in order))


def _spread(term: _Term, order: str) -> Array:
    """As `_ordered`, with an axis of length 1 for each index that the term lacks."""
    own = "".join(index for index in order if index in term[1])
    return _ordered(term, own)[:, *(slice(None) if index in own else None for index in order)]


def _reduced(field: Field, term: _Term, kept: str) -> _Term:
    """Take the diagonals of repeated indices, and sum over those that are not kept."""
    array, given = term
    indices = distinct(given)
    if indices != given:
        # With every index in the output, this only makes a view: NumPy does no arithmetic.
        array = np.einsum(f"...{given}->...{indices}", array)
    axes = tuple(1 + axis for axis, index in enumerate(indices) if index not in kept)
    return (field.sum(array, axes) if axes else array), kept


def _product(field: Field, right: _Term, left: _Term, pair: Pair, sizes: Sizes) -> _Term:
    def matrices(term: _Term, rows: str, columns: str) -> Array:
        stack = batch * volume(pair.stacked, sizes)
        array = _ordered(term, pair.stacked + rows + columns)
        return array.reshape(stack, volume(rows, sizes), volume(columns, sizes))

    batch = len(left[0])
    a = matrices(left, pair.rows, pair.summed)
    b = matrices(right, pair.summed, pair.columns)
    product = field.matmul(a, b) if pair.summed else field.mul(a, b)
    return product.reshape(batch, *(sizes[index] for index in pair.result)), pair.result
