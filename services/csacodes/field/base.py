"""What every finite field offers to the codes, the operations and the wire."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from csacodes.floatmode import standard_mode

Array: TypeAlias = NDArray[Any]


class Grid(NamedTuple):
    """Where some floats lie: each is 2**exponent times an integer of at most 2**bits."""

    exponent: int
    bits: int

    @property
    def fits_a_float(self) -> bool:
        """Whether float64 holds those integers, and the factor that makes them."""
        return abs(self.exponent) <= 1022 and self.bits <= 1022


class Field(ABC):
    """Exact arithmetic on plain NumPy arrays of `dtype`.

    Each element has one representation, so `==` compares elements; zero is 0 and one is 1.
    Methods broadcast as NumPy does, take any strides, and never modify their arguments.
    """

    order: int
    characteristic: int
    #: The irreducible polynomial in galois' integer form; 0 for a prime field.
    polynomial: int
    dtype: np.dtype[Any]
    #: Bytes of one element on the wire: the fewest that hold every element.
    symbol_bytes: int

    def __init_subclass__(cls) -> None:
        """Reductions round to nearest, so every field is made and used in the standard mode."""
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(cls, name, standard_mode(member))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Field):
            return NotImplemented
        return (self.order, self.polynomial) == (other.order, other.polynomial)

    def __hash__(self) -> int:
        return hash((self.order, self.polynomial))

    @abstractmethod
    def from_ints(self, values: ArrayLike) -> Array:
        """Elements from integers of any dtype or size.

        A prime field reduces them. An extension field takes them in galois' integer form and
        raises InvalidInput for any outside [0, order).
        """

    @abstractmethod
    def to_ints(self, a: Array) -> NDArray[np.int64]:
        """The elements as integers in [0, order)."""

    @abstractmethod
    def add(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def sub(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def neg(self, a: Array) -> Array: ...

    @abstractmethod
    def mul(self, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def inv(self, a: Array) -> Array:
        """The inverse of each entry, with zero mapped to zero."""

    @abstractmethod
    def power(self, a: Array, exponent: int) -> Array:
        """Each entry to a non-negative power, with 0**0 = 1."""

    @abstractmethod
    def sum(self, a: Array, axis: int | tuple[int, ...]) -> Array: ...

    @abstractmethod
    def prod(self, a: Array, axis: int) -> Array: ...

    @abstractmethod
    def matmul(self, a: Array, b: Array) -> Array:
        """`numpy.matmul` for operands of two or more axes."""

    @abstractmethod
    def random(self, shape: tuple[int, ...]) -> Array:
        """Exactly uniform elements from a cryptographic generator."""

    @abstractmethod
    def pack(self, a: Array) -> bytes:
        """The entries in C order, `symbol_bytes` each, little-endian.

        A prime field writes the centred residue in two's complement; an extension field writes
        galois' integer form, unsigned.
        """

    def combine(self, matrix: Array, rows: Sequence[Array]) -> Array:
        """The product of `matrix` with rows that lie apart."""
        return self.matmul(matrix, np.stack(rows))

    def shares(self, matrix: Array, rows: Array, noise: Array) -> list[bytes]:
        """Each row of the product of `matrix` with `rows` and then `noise`, packed."""
        both = np.concatenate([rows, noise]) if len(noise) else rows
        return [self.pack(share) for share in self.matmul(matrix, both)]

    @abstractmethod
    def unpack(self, data: bytes | memoryview, out: Array | None = None) -> Array:
        """The flat inverse of `pack`. InvalidInput for a part of a symbol or one out of range."""
