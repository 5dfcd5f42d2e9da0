"""How large an input is and how finely it is cut: all that is needed to bound a result."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.field import Array, checkpoint
from csacodes.numbers.arrays import pieces, release_pages

DTYPES = ("integer", "float16", "float32", "float64", "complex64", "complex128")
MAX_PRECISION = 1000
# With these, rounding an input costs less than one rounding of NumPy's own product.
_GUARD_BITS = 3
_PIECE = 1 << 18
_NO_BIT = 5000


@dataclass(frozen=True)
class Scaling:
    """What the caller asks about an input's numbers."""

    precision: int | None = None
    #: A promise about every |entry|, which makes the profile independent of the data.
    bound: int | float | None = None
    #: The axis that a matrix product sums over. Each line along it gets a scale of its own.
    axis: int | None = None

    def __post_init__(self) -> None:
        precision, bound = self.precision, self.bound
        if precision is not None:
            if not isinstance(precision, Integral) or not 2 <= precision <= MAX_PRECISION:
                raise InvalidInput(
                    f"precision must be from 2 to {MAX_PRECISION} bits, not {precision!r}"
                )
            object.__setattr__(self, "precision", int(precision))
        if bound is not None:
            if isinstance(bound, bool) or not isinstance(bound, Real) or not 0 < bound < math.inf:
                raise InvalidInput(f"bound must be a positive, finite number, not {bound!r}")
            exact = int(bound) if isinstance(bound, Integral) else float(bound)
            object.__setattr__(self, "bound", exact)
        if self.axis not in (None, -1, -2):
            raise InvalidInput(f"a product sums over axis -1 or -2, not {self.axis}")


@dataclass(frozen=True, eq=False)
class Profile:
    """Each entry, once rounded, is 2**exponent times an integer of at most 2**bits.

    That holds for the real and the imaginary part alike.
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


def _refuse(name: str, piece: tuple[slice, ...], bad: Array, problem: str) -> NoReturn:
    inside = np.unravel_index(bad.argmax(), bad.shape)
    where = tuple(int(span.start + i) for span, i in zip(piece, inside, strict=False))
    raise InvalidInput(f"{name} at {where} is {problem}")


def _beyond(bound: float) -> str:
    return f"beyond the declared bound of {bound}; raise the bound"


def _measure_integers(array: Array, bound: float | None, name: str) -> Profile:
    largest = 1
    for count, piece in enumerate(pieces(array.shape, _PIECE)):
        block = array[piece]
        largest = max(largest, int(block.max()), -int(block.min()))
        if bound is not None and (int(block.max()) > bound or int(block.min()) < -bound):
            _refuse(name, piece, abs(block.astype(object)) > bound, _beyond(bound))
        _rest(array, count)
    if bound is not None:
        largest = max(math.floor(bound), 1)
    return Profile("integer", (largest - 1).bit_length(), np.zeros((), np.int32))


def _rest(array: Array, count: int) -> None:
    checkpoint()
    if count % 8 == 7:
        release_pages(array)


def _lowest_bits(values: Array) -> Array:
    """The exponent of the lowest set bit of each float."""
    fraction, exponent = np.frexp(values)
    mantissa = (fraction * 2.0**53).astype(np.int64)
    _, lowest = np.frexp((mantissa & -mantissa).astype(np.float64))
    return np.where(mantissa == 0, _NO_BIT, exponent + lowest - 54)


def _measure_floats(array: Array, scaling: Scaling, name: str) -> Profile:
    dtype, bound, precision = array.dtype.name, scaling.bound, scaling.precision
    if precision is None and (scaling.axis is not None or bound is not None):
        precision = np.finfo(array.dtype).nmant + 1 + _GUARD_BITS
    if bound is not None:
        bound = min(bound, float(np.finfo(np.float64).max))
    shared = range(array.ndim)
    if scaling.axis is not None and bound is None:
        shared = range(array.ndim)[max(scaling.axis, -array.ndim) :][:1]
    shape = tuple(1 if axis in shared else size for axis, size in enumerate(array.shape))
    top, low = np.full(shape, -_NO_BIT, np.int32), np.full(shape, _NO_BIT, np.int32)
    width, enough = 0, precision or math.inf
    for count, piece in enumerate(pieces(array.shape, _PIECE)):
        block = array[piece]
        line = tuple(slice(None) if axis in shared else span for axis, span in enumerate(piece))
        for part in (block.real, block.imag) if block.dtype.kind == "c" else (block,):
            size = np.abs(part, dtype=np.float64)
            largest = size.max(tuple(shared), keepdims=True)
            if not np.isfinite(largest).all():
                _refuse(
                    name, piece, ~np.isfinite(size), "NaN or infinite; only finite numbers work"
                )
            if bound is not None:
                if float(largest.max()) > bound:
                    _refuse(name, piece, size > bound, _beyond(bound))
                continue
            top[line] = np.maximum(top[line], np.where(largest, np.frexp(largest)[1], -_NO_BIT))
            if width <= enough:
                low[line] = np.minimum(
                    low[line], _lowest_bits(size).min(tuple(shared), keepdims=True)
                )
                width = max(width, int((top[line] - low[line]).max()))
        _rest(array, count)
    if bound is not None:
        bits = int(enough)
        return Profile(dtype, bits, np.array(math.frexp(bound)[1] - bits, np.int32), exact=False)
    bits = int(min(width, enough))
    zero = top == -_NO_BIT
    top[zero] = 0 if zero.all() else top[~zero].min()
    exponents = top - np.int32(bits)
    return Profile(
        dtype, bits, exponents.reshape(()) if top.size == 1 else exponents, bits == width
    )


def measure(array: Array, scaling: Scaling, name: str) -> Profile:
    """Read `array` once, in bounded memory. Refuses NaN, infinity and data beyond a bound.

    Floats are kept exactly, unless a precision applies: the caller's, or the dtype's own for a
    matrix product or a declared bound. It counts from the largest entry of each line of a product,
    and otherwise from that of the array.
    """
    once = [slice(0, 1) if stride == 0 else slice(None) for stride in array.strides]
    distinct = array[tuple(once)] if array.ndim else array[None]
    if array.dtype.kind in "fc":
        profile = _measure_floats(distinct, scaling, name)
    else:
        profile = _measure_integers(distinct, scaling.bound, name)
    release_pages(array)
    return profile
