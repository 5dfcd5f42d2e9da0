"""NumPy's sums and products."""

import operator
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import reduce
from itertools import pairwise
from string import ascii_lowercase, ascii_uppercase
from typing import Any

import numpy as np

from csacodes.arrays import arithmetic, building, finishing, shaping
from csacodes.arrays.leaves import Finished, inputs_of
from csacodes.arrays.naming import paired
from csacodes.arrays.refusals import COMPUTE_FIRST, NotOffered
from csacodes.arrays.terms import Names, Term, numeric, promoted
from csacodes.errors import InvalidInput
from csacodes.ops.graph import Indices
from csacodes.ops.steps import MAX_DEGREE

_LETTERS = ascii_uppercase + ascii_lowercase


def contract(terms: Sequence[Term], indices: Sequence[Indices], output: Indices) -> Term:
    """An einsum whose indices are any names. Booleans give whether any product is true."""
    dtype = promoted(terms)
    terms, names = paired(terms, indices)
    vertex = building.einsum(list(zip([t.exact for t in terms], indices, strict=True)), output)
    if dtype.kind == "b" and set(names) - set(output) and vertex.size:
        sources = [(vertex, "how many products of booleans are true")]
        vertex = Finished(vertex.shape, "a test for zero", sources, finishing.is_not_zero)
    kept = [
        names[index] if size else None for index, size in zip(output, vertex.shape, strict=True)
    ]
    return Term(vertex, dtype, tuple(kept))


def _check_meeting(a: Term, b: Term, pairs: Sequence[tuple[int, int]]) -> None:
    if any(a.shape[left] != b.shape[right] for left, right in pairs):
        raise InvalidInput(
            f"cannot multiply shapes {a.shape} and {b.shape}: the axes that are summed over must "
            "have equal lengths"
        )


def _tensordot(a: Term, b: Term, left: Sequence[int], right: Sequence[int]) -> Term:
    _check_meeting(a, b, list(zip(left, right, strict=True)))
    ours = list(range(a.ndim))
    theirs = [left[right.index(axis)] if axis in right else a.ndim + axis for axis in range(b.ndim)]
    return contract([a, b], [ours, theirs], [i for i in ours + theirs if i not in left])


def tensordot(a: Term, b: Term, axes: Any = 2) -> Term:
    if not np.iterable(axes):
        axes = range(-operator.index(axes), 0), range(operator.index(axes))
    sides = list(axes)
    if len(sides) != 2 or len(a.axes(sides[0])) != len(b.axes(sides[1])):
        raise InvalidInput("axes is a count, or two lists of axes that are equally long")
    return _tensordot(a, b, a.axes(sides[0]), b.axes(sides[1]))


def dot(a: Term, b: Term) -> Term:
    if not a.ndim or not b.ndim:
        return _tensordot(a, b, [], [])
    return _tensordot(a, b, [a.ndim - 1], [max(b.ndim - 2, 0)])


def inner(a: Term, b: Term) -> Term:
    return _tensordot(a, b, [a.ndim - 1], [b.ndim - 1]) if a.ndim and b.ndim else dot(a, b)


def vdot(a: Term, b: Term) -> Term:
    if a.shape != b.shape:
        a, b = shaping.ravel(a), shaping.ravel(b)
    return _tensordot(arithmetic.conjugate(a), b, range(a.ndim), range(a.ndim))


def outer(a: Term, b: Term) -> Term:
    return _tensordot(shaping.ravel(a), shaping.ravel(b), [], [])


def kron(a: Term, b: Term) -> Term:
    rank = max(a.ndim, b.ndim)
    a, b = shaping.with_axes(a, rank), shaping.with_axes(b, rank)
    product = contract([a, b], [range(0, 2 * rank, 2), range(1, 2 * rank, 2)], range(2 * rank))
    return shaping.reshape(product, [m * n for m, n in zip(a.shape, b.shape, strict=True)])


def matmul(a: Term, b: Term) -> Term:
    if not a.ndim or not b.ndim:
        raise InvalidInput(f"@ takes no scalars, got shapes {a.shape} and {b.shape}; scale with *")
    _check_meeting(a, b, [(-1, max(b.ndim - 2, 0))])
    stack = range(-len(building.common_shape([a.shape[:-2], b.shape[:-2]])), 0)
    rows = ["row"] if a.ndim > 1 else []
    columns = ["column"] if b.ndim > 1 else []
    ours, theirs = (range(-len(term.shape[:-2]), 0) for term in (a, b))
    indices: list[Indices] = [[*ours, *rows, "inner"], [*theirs, "inner", *columns]]
    return contract([a, b], indices, [*stack, *rows, *columns])


def multi_dot(arrays: Sequence[Term]) -> Term:
    ends = [arrays[0].ndim, arrays[-1].ndim] if len(arrays) > 1 else [0]
    if len(arrays) != 2 and (set(ends) - {1, 2} or any(a.ndim != 2 for a in arrays[1:-1])):
        raise InvalidInput(
            "multi_dot takes two or more matrices; the first and last may be vectors"
        )
    if len(arrays) == 2 or len(arrays) > 16:
        return reduce(dot, arrays)
    for a, b in pairwise(arrays):
        _check_meeting(a, b, [(-1, 0)])
    # As one einsum, so that the cheapest order is found.
    indices = [[place, place + 1] for place in range(len(arrays))]
    indices[0], indices[-1] = indices[0][2 - ends[0] :], indices[-1][: ends[1]]
    return contract(arrays, indices, [0] * (ends[0] - 1) + [len(arrays)] * (ends[1] - 1))


def _check_square(a: Term, name: str) -> None:
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise InvalidInput(f"{name} takes square matrices, not an array of shape {a.shape}")


def matrix_power(a: Term, n: Any) -> Term:
    _check_square(a, "matrix_power")
    if not isinstance(n, int | np.integer) or n < 0:
        raise NotOffered(
            f"n must be a whole number, 0 or more, as an inverse is no polynomial; {COMPUTE_FIRST}"
        )
    if n > MAX_DEGREE and inputs_of(a.vertex):
        raise InvalidInput(f"the degree is at least {n}, and the most is {MAX_DEGREE}; lower n")
    if n == 0:
        size = a.shape[-1]
        pair = building.concatenate([building.filled((1,), value) for value in (0, 1)], 0)
        flat = building.take(pair, 0, np.eye(size, dtype=int).ravel().tolist())
        ones = building.broadcast(building.reshape(flat, (size, size)), a.shape)
        return Term(ones, a.dtype, (*a.names[:-2], None, None))
    if n == 1:
        return a
    half = matrix_power(a, n // 2)
    return matmul(matmul(half, half), a) if n % 2 else matmul(half, half)


def det(a: Term) -> Term:
    _check_square(a, "det")
    a = a.settled(a.ndim - 2, a.ndim - 1)
    dtype = a.dtype
    if dtype.kind not in "fcO" and not arithmetic.in_field(a):
        dtype = np.dtype(np.float64)
    return Term(building.det(a.exact), dtype, a.names[:-2])


def _from_sublist(sublist: Any) -> str:
    try:
        if all(each is Ellipsis or 0 <= operator.index(each) < len(_LETTERS) for each in sublist):
            return "".join("..." if each is Ellipsis else _LETTERS[each] for each in sublist)
    except TypeError:
        pass
    raise InvalidInput(f"a list of subscripts holds ... and integers from 0 to {len(_LETTERS) - 1}")


def einsum_arguments(arguments: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """The subscripts and the operands, from either form of the call."""
    if isinstance(arguments[0], str | bytes):
        text = arguments[0]
        return text if isinstance(text, str) else text.decode("latin-1"), arguments[1:]
    subscripts = ",".join(map(_from_sublist, arguments[1::2]))
    if len(arguments) % 2:
        return f"{subscripts}->{_from_sublist(arguments[-1])}", arguments[:-1:2]
    return subscripts, arguments[::2]


def _indices(text: str, rank: int) -> list[Hashable]:
    """The axes of an ellipsis are numbered from its end, so that they broadcast."""
    head, dots, tail = text.partition("...")
    hidden = rank - len(head) - len(tail)
    if not re.fullmatch("[A-Za-z]*", head + tail) or hidden < 0 or (hidden and not dots):
        raise InvalidInput(
            f"the subscripts {text!r:.80} do not fit an array of {rank} axes; give each axis a "
            "letter, or use one ellipsis"
        )
    return [*head, *range(-hidden, 0), *tail]


def einsum(subscripts: str, operands: Sequence[Term], dtype: Any = None) -> Term:
    left, arrow, right = subscripts.replace(" ", "").partition("->")
    texts = left.split(",")
    if len(texts) != len(operands):
        raise InvalidInput(f"{subscripts!r:.80} has {len(texts)} operands, not {len(operands)}")
    indices = [_indices(text, term.ndim) for text, term in zip(texts, operands, strict=True)]
    for own, term in zip(indices, operands, strict=True):
        if len(set(zip(own, term.shape, strict=True))) > len(set(own)):
            raise InvalidInput(
                f"a repeated subscript needs equal lengths, not those of {term.shape}"
            )
    counts = Counter(index for own in indices for index in own)
    hidden = sum(isinstance(index, int) for index in counts)
    if not arrow:
        right = "..." + "".join(sorted(i for i in counts if isinstance(i, str) and counts[i] == 1))
    output = _indices(right, len(right.replace("...", "")) + hidden)
    if len(set(output)) < len(output) or not set(output) <= set(counts):
        raise InvalidInput("each subscript of the output must be there once, and in an operand")
    if dtype is not None:
        operands = [arithmetic.astype(term, dtype) for term in operands]
    return contract(operands, indices, output)


def total(a: Term, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Term:
    if dtype is None:
        dtype = a.dtype if a.dtype.hasobject else np.zeros(1, numeric(a.dtype)).sum().dtype
    gone = a.axes(axis)
    kept = [place for place in range(a.ndim) if place not in gone]
    summed = contract([arithmetic.astype(a, dtype)], [range(a.ndim)], kept)
    return shaping.expand_dims(summed, gone) if keepdims else summed


def _have_the_same_labels(first: Names, second: Names) -> bool:
    ours, theirs = first.labels, second.labels
    return ours.same_order(theirs) or ours.set_digest == theirs.set_digest != b""


def diagonal(a: Term, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Term:
    first, second = a.axes((axis1, axis2))
    starts = max(-operator.index(offset), 0), max(operator.index(offset), 0)
    length = max(min(a.shape[first] - starts[0], a.shape[second] - starts[1]), 0)
    indices = [first if axis == second else axis for axis in range(a.ndim)]
    rows, columns, along = a.names[first], a.names[second], None
    if not offset and rows and columns and _have_the_same_labels(rows, columns):
        [a], met = paired([a], [indices])
        along = met[first]
    else:  # Labels of two kinds, such as people and their measures, leave it to position.
        a = a.settled(first, second)
    names = [*(a.names[axis] for axis in range(a.ndim) if axis not in (first, second)), along]
    vertex = a.exact
    for axis, start in zip((first, second), starts, strict=True):
        vertex = building.take(vertex, axis, range(start, start + length))
    output = [*(index for index in indices if index != first), first]
    return Term(building.einsum([(vertex, indices)], output), a.dtype, tuple(names))


def trace(a: Term, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None) -> Term:
    return total(diagonal(a, offset, axis1, axis2), -1, dtype)
