"""How large an input is and how finely it is cut: all that is needed to bound a result."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.field import Array, checkpoint, kernel
from csacodes.numbers.arrays import pieces, release_pages
from csacodes.numbers.scaling import ColumnBounds, Limit, Scaling, top_exponent

DTYPES = ("integer", "float16", "float32", "float64", "complex64", "complex128")
_PIECE = 1 << 16
_NO_BIT = 5000
_COARSE_BITS = 32

_Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Profile:
    """The size and the scale of an input's numbers.

    Each entry, once rounded, is 2**exponent times an integer of at most 2**bits. That holds for
    the real and the imaginary part alike.
    """

    dtype: str
    bits: int
    #: It broadcasts against the input, and has as many axes or none.
    exponents: NDArray[np.int32]
    #: Whether rounding changes nothing.
    exact: bool = True

    @property
    def complex(self) -> bool:
        return self.dtype.startswith("complex")

    def reordered(self, axis: int, positions: Sequence[int]) -> "Profile":
        """The profile of the input once the entries along `axis` are taken from `positions`."""
        if not self.exponents.ndim or self.exponents.shape[axis] == 1:
            return self
        return dataclasses.replace(self, exponents=self.exponents.take(positions, axis))

    def coarsened(self) -> "Profile":
        """An exact profile with one scale, widened at both ends to tell less about the data."""
        assert self.exact
        low = int(self.exponents) // _COARSE_BITS
        top = math.ceil((int(self.exponents) + self.bits) / _COARSE_BITS)
        if self.dtype != "integer":
            low, top = min(low, -3), max(top, 1)  # Then most tables look alike.
        bits = max(top - low, 1) * _COARSE_BITS
        return Profile(self.dtype, bits, np.array(low * _COARSE_BITS, np.int32))


def blocks_of(array: Array, used: Array | None = None) -> Iterator[tuple[_Box, Array]]:
    """The array in pieces that fit the cache, each with its place.

    `used` broadcasts against the array. Where it is false, the pieces hold zeros.
    """
    for count, piece in enumerate(pieces(array.shape, _PIECE)):
        block = array[piece]
        if used is not None:
            kept = np.broadcast_to(used, array.shape)[piece]
            block = np.where(kept, block, np.zeros((), block.dtype))
        yield piece, block
        checkpoint()
        if count % 32 == 31:
            release_pages(array)
    release_pages(array)


def sizes_of(block: Array) -> list[Array]:
    """The absolute values of floats, or of the two parts of complex numbers."""
    parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
    return [np.abs(part, dtype=np.float64) for part in parts]


def _refuse(name: str, piece: _Box, bad: Array, problem: str) -> NoReturn:
    inside = np.unravel_index(bad.argmax(), bad.shape)
    where = tuple(int(span.start + i) for span, i in zip(piece, inside, strict=False))
    raise InvalidInput(f"{name} at {where} is {problem}")


def _check_finite(name: str, piece: _Box, size: Array, largest: Array) -> None:
    if not np.isfinite(largest).all():
        _refuse(name, piece, ~np.isfinite(size), "NaN or infinite; only finite numbers work")


def _refuse_first_not_finite(array: Array, name: str, used: Array | None) -> NoReturn:
    for piece, block in blocks_of(array, used):
        for size in sizes_of(block):
            _check_finite(name, piece, size, size)
    raise InvalidInput(f"{name} changed while it was read; leave it alone until the job ends")


def _check_bound(array: Array, bound: Limit | ColumnBounds, name: str, used: Array | None) -> None:
    """Compared as Python numbers, since NumPy would round a large integer on either side."""
    for piece, block in blocks_of(array, used):
        others, limits = tuple(range(array.ndim)), np.array(bound, object)
        if isinstance(bound, ColumnBounds):
            others = tuple(axis for axis in others if axis != array.ndim + bound.axis)
            limits = np.array(bound.limits[piece[bound.axis]], object)
            limits = limits[:, None] if bound.axis == -2 else limits
        parts = sizes_of(block) if block.dtype.kind in "fc" else [block]
        for part in parts:
            most, least = part.max(others, keepdims=True), part.min(others, keepdims=True)
            if part.dtype.kind == "f":
                _check_finite(name, piece, part, most)
            if (most.astype(object) > limits).any() or (-least.astype(object) > limits).any():
                beyond = abs(part.astype(object)) > limits
                limit = np.broadcast_to(limits, beyond.shape)[beyond][0]
                _refuse(name, piece, beyond, f"beyond the declared bound of {limit}; raise it")


def _integer_profile(largest: int) -> Profile:
    return Profile("integer", (max(largest, 1) - 1).bit_length(), np.zeros((), np.int32))


def declared_profile(dtype: np.dtype[np.generic], scaling: Scaling) -> Profile:
    """The profile of any data that keeps to the scaling's bound."""
    scaling = scaling.with_one_bound(dtype)
    assert isinstance(scaling.bound, int | float)
    if dtype.kind not in "fc":
        return _integer_profile(math.floor(scaling.bound))
    assert scaling.precision
    exponent = top_exponent(scaling.bound) - scaling.precision
    return Profile(dtype.name, scaling.precision, np.array(exponent, np.int32), exact=False)


def _lowest_bit(size: Array, axes: tuple[int, ...]) -> Array:
    """The value of the lowest bit that is set in any of the floats along `axes`; 0 for none."""
    raw, one = size.view(np.uint64), np.uint64(1)
    lowest = size - (raw & (raw - one)).view(np.float64)
    np.copyto(lowest, size, where=raw << np.uint64(12) == 0)  # A power of two is its only bit.
    # Floats are ordered as their bits are, and taking one away makes zero the largest.
    least: Array = ((lowest.view(np.uint64) - one).min(axes, keepdims=True) + one).view(np.float64)
    return least


def _extents(block: Array, axes: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """The largest magnitude and the lowest bit along consecutive `axes`, for each real part."""
    core = kernel().core
    if not core:
        with np.errstate(invalid="ignore"):
            return iter(
                [(s.max(axes, keepdims=True), _lowest_bit(s, axes)) for s in sizes_of(block)]
            )
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(block.shape))
    outer, inner = math.prod(shape[: axes[0]]), math.prod(shape[axes[0] :])
    parts = (block.real, block.imag) if block.dtype.kind == "c" else (block,)
    found = (core.extent(part.reshape(outer, -1, inner)) for part in parts)
    return ((top.reshape(shape), np.where(top, low, 0).reshape(shape)) for top, low in found)


def _measure_floats(array: Array, scaling: Scaling, name: str, used: Array | None) -> Profile:
    # A transposed matrix is read in the order in which it lies.
    turned = array.ndim > 1 and array.mT.flags.c_contiguous and not array.flags.c_contiguous
    lying, shared = array.mT if turned else array, tuple(range(array.ndim))
    if scaling.axis is not None:
        axis = -3 - scaling.axis if turned else max(scaling.axis, -array.ndim)
        shared = (shared[axis],)
    shape = tuple(1 if axis in shared else size for axis, size in enumerate(lying.shape))
    top, low = np.full(shape, -_NO_BIT, np.int32), np.full(shape, _NO_BIT, np.int32)
    for piece, block in blocks_of(lying, used[:, None] if turned and used is not None else used):
        line = tuple(slice(None) if axis in shared else span for axis, span in enumerate(piece))
        for largest, lowest in _extents(block, shared):
            if not np.isfinite(largest).all():
                _refuse_first_not_finite(array, name, used)
            top[line] = np.maximum(top[line], np.where(largest, np.frexp(largest)[1], -_NO_BIT))
            low[line] = np.minimum(low[line], np.where(lowest, np.frexp(lowest)[1] - 1, _NO_BIT))
    width = int((top - low).max(initial=0))
    bits = min(width, scaling.precision or width)
    zero = top == -_NO_BIT
    top[zero] = 0 if zero.all() else top[~zero].min()
    exponents = (top.mT if turned else top) - np.int32(bits)
    return Profile(
        array.dtype.name, bits, exponents.reshape(()) if top.size == 1 else exponents, bits == width
    )


def without_repeats(array: Array, kept_axis: int | None = None) -> Array:
    """One entry of each axis that is only broadcast. The result has at least one axis."""
    once = [slice(0, 1) if stride == 0 else slice(None) for stride in array.strides]
    if kept_axis is not None:
        once[kept_axis] = slice(None)
    return array[tuple(once)] if array.ndim else array[None]


def measure(array: Array, scaling: Scaling, name: str, used: Array | None = None) -> Profile:
    """Read `array` once, in bounded memory. Refuses NaN, infinity and data beyond a bound.

    Floats are kept exactly unless the scaling has a precision or a bound. Precision counts from the
    bound; without one, from the largest entry of each line of a product, or else of the array.
    `used` says for each column of a table whether it counts. The profile holds only for those.
    """
    bound, distinct = scaling.bound, array
    if used is None:
        distinct = without_repeats(array, bound.axis if isinstance(bound, ColumnBounds) else None)
    if bound is not None:
        _check_bound(distinct, bound, name, used)
        return declared_profile(array.dtype, scaling)
    if array.dtype.kind in "fc":
        return _measure_floats(distinct, scaling, name, used)
    sizes = (max(int(block.max()), -int(block.min())) for _, block in blocks_of(distinct, used))
    return _integer_profile(max(sizes, default=1))
