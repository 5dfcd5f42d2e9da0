"""The whole `Field` interface, built on a few kernels that each handle one block."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike

from csacodes.errors import InvalidInput
from csacodes.field.base import Array, Field
from csacodes.field.blocks import BLOCK, blockwise
from csacodes.field.noise import uniform_below
from csacodes.field.products import Kernel, Multiplier
from csacodes.field.symbols import pack_symbols, unpack_symbols

# Up to this many entries are inverted one by one.
_FEW = 32
# A product with at most this many entries is too small to keep a tile busy.
_FEW_DOT_PRODUCTS = 256


class BlockedField(Field):
    """A field whose elements are the `order` consecutive integers from `lowest` to `highest`.

    A kernel writes to its last argument, which may be one of its operands.
    """

    def __init__(
        self, order: int, lowest: int, dtype: type, *, depth: int, side: int, strassen_from: int
    ) -> None:
        self.order = order
        self.lowest = lowest
        self.highest = lowest + order - 1
        self.dtype = np.dtype(dtype)
        self.symbol_bytes = ((order - 1).bit_length() + 7) // 8
        self.multiplier = Multiplier(
            self._product, self._add, self._sub, self._mul, depth, side, strassen_from
        )

    @abstractmethod
    def _from_ints(self, values: Array, out: Array) -> None:
        """Elements from booleans, machine integers or an object array of Python integers."""

    @abstractmethod
    def _add(self, a: Array, b: Array, out: Array) -> None: ...

    @abstractmethod
    def _sub(self, a: Array, b: Array, out: Array) -> None: ...

    @abstractmethod
    def _mul(self, a: Array, b: Array, out: Array) -> None: ...

    @abstractmethod
    def _product(self, a: Array, b: Array, out: Array) -> None:
        """One tile of a matrix product, as `Multiplier.product` describes."""

    @abstractmethod
    def _inv_few(self, a: Array) -> Array:
        """The inverses of a few non-zero elements on one axis."""

    def from_ints(self, values: ArrayLike) -> Array:
        integers = _integer_array(values)
        return blockwise(self._from_ints, np.empty(integers.shape, self.dtype), integers)

    def to_ints(self, a: Array) -> Array:
        return blockwise(self._to_ints, np.empty(np.shape(a), np.int64), np.asarray(a))

    def _to_ints(self, a: Array, out: Array) -> None:
        out[...] = a
        if self.lowest:
            out += (out >> 63) & self.order

    def _elementwise(self, kernel: Kernel, a: Array, b: Array) -> Array:
        a, b = np.asarray(a, self.dtype), np.asarray(b, self.dtype)
        shape = a.shape if a.shape == b.shape else np.broadcast(a, b).shape
        return blockwise(kernel, np.empty(shape, self.dtype), a, b)

    def add(self, a: Array, b: Array) -> Array:
        return self._elementwise(self._add, a, b)

    def sub(self, a: Array, b: Array) -> Array:
        return self._elementwise(self._sub, a, b)

    def neg(self, a: Array) -> Array:
        return self.sub(np.zeros((), self.dtype), a)

    def mul(self, a: Array, b: Array) -> Array:
        return self._elementwise(self._mul, a, b)

    def inv(self, a: Array) -> Array:
        flat = np.asarray(a, self.dtype).reshape(-1)
        zero = flat == 0
        inverses = self._inv_many(flat + zero)
        inverses[zero] = 0
        return inverses.reshape(np.shape(a))

    def _inv_many(self, a: Array) -> Array:
        """Montgomery's trick, three products an entry: 1/x = y/(xy) and 1/y = x/(xy)."""
        if a.size <= _FEW:
            return self._inv_few(a)
        pairs = np.concatenate([a, np.ones(a.size % 2, a.dtype)]).reshape(2, -1)
        joint = self._inv_many(self.mul(pairs[0], pairs[1]))
        return self.mul(pairs[::-1], joint).reshape(-1)[: a.size]

    def power(self, a: Array, exponent: int) -> Array:
        if exponent < 0:
            raise InvalidInput(f"the exponent must not be negative, not {exponent}")
        if exponent == 0:
            return np.ones(np.shape(a), self.dtype)
        # The non-zero elements are a group of order - 1, and the exponent stays positive for 0.
        exponent = (int(exponent) - 1) % (self.order - 1) + 1
        result = np.array(a, self.dtype)
        for bit in bin(exponent)[3:]:
            result = self.mul(result, result)
            if bit == "1":
                result = self.mul(result, a)
        return result

    def sum(self, a: Array, axis: int | tuple[int, ...]) -> Array:
        return self._fold(self.add, 0, a, axis)

    def prod(self, a: Array, axis: int) -> Array:
        return self._fold(self.mul, 1, a, axis)

    def _fold(
        self,
        combine: Callable[[Array, Array], Array],
        identity: int,
        a: Array,
        axis: int | tuple[int, ...],
    ) -> Array:
        """Combine the entries along the axes, halving their number with each call."""
        a = np.asarray(a, self.dtype)
        axes = normalize_axis_tuple(axis, a.ndim)
        kept = [i for i in range(a.ndim) if i not in axes]
        shape = [a.shape[i] for i in kept]
        if not a.size:
            return np.full(shape, identity, self.dtype)
        terms = a.transpose(*axes, *kept).reshape(-1, *shape)
        while (half := len(terms) // 2) > 0:
            folded = combine(terms[:half], terms[half : 2 * half])
            if len(terms) % 2:
                folded[:1] = combine(folded[:1], terms[-1:])
            terms = folded
        return terms[0, ...].copy()

    def matmul(self, a: Array, b: Array) -> Array:
        a, b = np.asarray(a, self.dtype), np.asarray(b, self.dtype)
        if (
            a.ndim == b.ndim >= 2
            and a.shape[-1] == b.shape[-2] >= 8 * self.multiplier.depth
            and a.shape[-2] * b.shape[-1] <= _FEW_DOT_PRODUCTS
        ):
            return self._long_matmul(a, b)
        return self.multiplier.matmul(a, b)

    def _long_matmul(self, a: Array, b: Array) -> Array:
        """Turn a long inner dimension into a stack of short ones, and add up the products."""
        depth = self.multiplier.depth
        parts = a.shape[-1] // depth
        cut = parts * depth
        rest = self.multiplier.matmul(a[..., cut:], b[..., cut:, :])
        left = a[..., :cut].reshape(*a.shape[:-1], parts, depth).swapaxes(-2, -3)
        right = b[..., :cut, :].reshape(*b.shape[:-2], parts, depth, b.shape[-1])
        return self.add(self.sum(self.multiplier.matmul(left, right), -3), rest)

    def random(self, shape: tuple[int, ...]) -> Array:
        out = np.empty(math.prod(shape), self.dtype)
        for start in range(0, out.size, 4 * BLOCK):
            block = out[start : start + 4 * BLOCK]
            block[:] = uniform_below(self.order, block.size) + self.lowest
        return out.reshape(shape)

    def pack(self, a: Array) -> bytes:
        return pack_symbols(np.asarray(a), self.symbol_bytes)

    def unpack(self, data: bytes | memoryview, out: Array | None = None) -> Array:
        symbols = unpack_symbols(data, self.symbol_bytes, signed=self.lowest < 0)
        if out is None:
            out = np.empty(symbols.size, self.dtype)
        elif out.shape != symbols.shape or out.dtype != self.dtype:
            raise InvalidInput(
                f"{symbols.size} symbols of {self} do not fill an array of shape {out.shape} "
                f"and dtype {out.dtype}"
            )
        if symbols.size and not self._holds(symbols):
            raise InvalidInput(f"a symbol of {self} is outside [{self.lowest}, {self.highest}]")
        out[:] = symbols
        return out

    def _holds(self, integers: Array) -> bool:
        """Whether each of one or more integers is an element as it stands."""
        return self.lowest <= int(integers.min()) and int(integers.max()) <= self.highest


def _integer_array(values: ArrayLike) -> Array:
    """An array of booleans, machine integers or Python integers, with no value rounded."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InvalidInput(f"field elements must form a regular array: {error}") from None
    if array.dtype.kind in "biu":
        return array
    if array.dtype.kind != "O" and isinstance(values, np.ndarray) and array.size:
        raise InvalidInput(f"field elements must be integers, not {array.dtype}")
    # Start again from `values`: NumPy turns a list such as [-1, 2**63] into floats.
    entries = np.asarray(values, object).reshape(-1).tolist()
    for kind in set(map(type, entries)):
        if not issubclass(kind, int | np.integer | np.bool_):
            raise InvalidInput(f"field elements must be integers, not {kind.__name__}")
    return np.array(list(map(int, entries)), object).reshape(array.shape)
