"""Residues back to numbers, by the Chinese remainder theorem."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from csacodes.errors import DecodingFailed, Error, InvalidInput
from csacodes.field import Array, CompiledField, Field, checkpoint, core
from csacodes.numbers.lanes import Lane, powers_of_two
from csacodes.numbers.rounding import DIGIT_BITS, LEADING_DIGITS, nearest_floats

_BLOCK_ENTRIES = 1 << 16
_OUT_OF_RANGE = (
    "the decoded result is larger than the inputs allow, so more workers lied than `byzantine` "
    "covers; raise it"
)


class RoundingUnproved(Error):
    """An entry is so near to halfway between two floats that the bits left out could decide it."""


def _digits_of(number: int, count: int) -> Array:
    return np.frombuffer(number.to_bytes(2 * count, "little"), "<u2").astype(np.float64)


@lru_cache(maxsize=32)
def _constants(primes: tuple[int, ...]) -> tuple[int, list[int], Array]:
    """P, each (P/p)^-1 mod p, and the limbs of each P/p and of −P as columns."""
    product = math.prod(primes)
    count = max(product.bit_length() // DIGIT_BITS + 1, LEADING_DIGITS)
    parts = [product // prime for prime in primes]
    limbs = np.array([_digits_of(part, count) for part in (*parts, product)]).T
    limbs[:, -1] *= -1
    return product, [pow(part, -1, p) for part, p in zip(parts, primes, strict=True)], limbs


def _largest_ratio(bound: int, product: int) -> float:
    return bound / product + 1 / 2**28


def _limbs(fields: Sequence[Field], rows: Sequence[Array], bound: int) -> Array:
    """The integers that have these residues, in base 2^16, lowest first and not yet carried."""
    primes = tuple(field.order for field in fields)
    product, inverses, table = _constants(primes)
    terms = np.empty((len(fields) + 1, len(rows[0])))
    for term, field, row, inverse in zip(terms, fields, rows, inverses, strict=False):
        term[:] = field.mul(row, field.from_ints([inverse]))
    # x/P = Σ term/p − an integer. The float sum errs by far less than primes_for's margin.
    ratio = (1 / np.array(primes)) @ terms[:-1]
    np.rint(ratio, out=terms[-1])
    if np.abs(ratio - terms[-1]).max() > _largest_ratio(bound, product):
        raise DecodingFailed(_OUT_OF_RANGE)
    # At most 2^11 + 1 products below 2^21 · 2^16: exact in float64.
    limbs: Array = table @ terms
    return limbs


def _carried(digits: Array, centred: bool) -> Array:
    for low, high in itertools.pairwise(digits):
        carry = (np.rint if centred else np.floor)(low * 2.0**-DIGIT_BITS)
        high += carry
        low -= carry * 2.0**DIGIT_BITS
    return digits


def _integers(fields: Sequence[Field], rows: Sequence[Array], bound: int) -> Array:
    if len(fields) == 1:
        if max(rows[0].max(), -rows[0].min()) > bound:
            raise DecodingFailed(_OUT_OF_RANGE)
        return rows[0].astype(np.int64)
    digits = _carried(_limbs(fields, rows, bound), centred=False)
    words = digits.T.astype(np.int32).astype("<i2", order="C")  # Two's complement.
    if (words[:, 4:] == words[:, 3:4] >> 15).all():
        return np.ascontiguousarray(words[:, :4]).view("<i8")[:, 0]
    data, size = words.tobytes(), 2 * len(digits)
    starts = range(0, len(data), size)
    return np.array(
        [int.from_bytes(data[i : i + size], "little", signed=True) for i in starts], object
    )


class _Floats:
    """Makes floats from residues, for exponents from `lowest` to `highest`."""

    def __init__(
        self, fields: Sequence[Field], bound: int, lowest: int, highest: int, dtype: str
    ) -> None:
        self._fields, self._bound, self._lowest, self._dtype = fields, bound, lowest, dtype
        self._scales = [powers_of_two(f, -lowest, highest - lowest + 1, -1) for f in fields]
        self._primes = tuple(field.order for field in fields)
        self._product, inverses, self._table = _constants(self._primes)
        self._core = None
        if isinstance(fields[0], CompiledField) and len(fields) <= core.MAX_PRIMES:
            self._core = fields[0].core
            triples = zip(fields, self._scales, inverses, strict=True)
            self._factors = np.stack([f.mul(scales, f.from_ints([i])) for f, scales, i in triples])

    def _compiled(self, rows: Sequence[Array], exponents: Array, shift: Array) -> Array | None:
        if not self._core:
            return None
        limbs = np.column_stack([self._table, shift])
        limit = _largest_ratio(self._bound, self._product)
        constants = core.Remainders(
            np.array(self._primes), self._factors, self._lowest, limbs, limit
        )
        narrow = np.finfo(self._dtype).dtype
        status, values = self._core.nearest(constants, rows, exponents, narrow != np.float64)
        if status == core.OUT_OF_RANGE:
            raise DecodingFailed(_OUT_OF_RANGE)
        with np.errstate(over="ignore", under="ignore"):
            return values.astype(narrow, copy=False) if status == core.DONE else None

    def _nearest(self, rows: Sequence[Array], exponents: Array, shift: Array) -> Array:
        """The floats nearest to these integers times 2**exponents.

        `shift` has the digits of a number that is added to each integer first.
        """
        if (values := self._compiled(rows, exponents, shift)) is not None:
            return values
        index = (exponents - self._lowest).astype(np.intp)
        triples = zip(self._fields, rows, self._scales, strict=True)
        whole = [field.mul(row, scales[index]) for field, row, scales in triples]
        limbs = _limbs(self._fields, whole, self._bound) + shift[:, None]
        return nearest_floats(_carried(limbs, centred=True), exponents, self._dtype)

    def rounded(self, rows: Sequence[Array], exponents: Array, doubt: int) -> Array:
        # Rounding never falls as its argument grows, so ends that agree decide all between them.
        margin = _digits_of(doubt, len(self._table))
        most = self._nearest(rows, exponents, margin)
        if doubt and not np.array_equal(most, self._nearest(rows, exponents, -margin)):
            raise RoundingUnproved
        return most


def real_and_imaginary(lanes: Sequence[Lane], rows: Sequence[Array]) -> list[list[Array]]:
    """The residues of both parts for each prime, from the residues in its two lanes."""
    real, imaginary = [], []
    for (field, root), plus, minus in zip(lanes[::2], rows[::2], rows[1::2], strict=True):
        half, half_root = field.from_ints([[pow(k, -1, field.order)] for k in (2, 2 * root)])
        real.append(field.mul(field.add(plus, minus), half))
        imaginary.append(field.mul(field.sub(plus, minus), half_root))
    return [real, imaginary]


def reconstruct(
    lanes: Sequence[Lane],
    residues: Sequence[Array],
    bound: int,
    exponents: Array,
    dtype: str,
    doubt: int = 0,
) -> Array:
    """The numbers, 2**exponents times integers up to ±bound, that have `residues` in the lanes.

    Integers come as int64 if all fit, and else as Python integers. Floats are correctly rounded.
    If the true integers may be up to `doubt` away, it is they that are correctly rounded, or
    RoundingUnproved is raised.
    """
    if doubt > bound:
        raise RoundingUnproved
    shape, flat = residues[0].shape, [each.ravel() for each in residues]
    lanes_per_prime = 2 if lanes[0].root else 1
    fields = [lane.field for lane in lanes[::lanes_per_prime]]
    width = max(_BLOCK_ENTRIES // len(fields), 64)
    result = np.empty(len(flat[0]), np.int64 if dtype == "integer" else dtype)
    if dtype != "integer":
        floats = _Floats(fields, bound, int(exponents.min()), int(exponents.max()), dtype)
        exponents = np.broadcast_to(exponents, shape).ravel()
    for start in range(0, len(result), width):
        checkpoint()
        span = slice(start, start + width)
        rows = [each[span] for each in flat]
        if dtype == "integer":
            block = _integers(fields, rows, bound)
            if block.dtype == object and result.dtype != object:
                result = result.astype(object)
            result[span] = block
            continue
        parts = real_and_imaginary(lanes, rows) if lanes[0].root else [rows]
        for number, part in enumerate(parts):
            target = result.imag if number else result.real
            target[span] = floats.rounded(part, exponents[span], doubt)
        if not np.isfinite(result[span]).all():
            raise InvalidInput(
                f"the result is too large for {dtype}; use a wider dtype or scale the inputs down"
            )
    return result.reshape(shape)
