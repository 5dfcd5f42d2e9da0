"""Residues back to numbers, by the Chinese remainder theorem."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from csacodes.errors import DecodingFailed, InvalidInput
from csacodes.field import Array, Field, checkpoint
from csacodes.numbers.lanes import Lane, powers_of_two

_LIMB = 16
_BLOCK_ENTRIES = 1 << 16
_OUT_OF_RANGE = (
    "the decoded result is larger than the inputs allow, so more workers lied than `byzantine` "
    "covers; raise it"
)


@lru_cache(maxsize=32)
def _constants(primes: tuple[int, ...]) -> tuple[int, list[int], Array]:
    """P, each (P/p)^-1 mod p, and the limbs of each P/p and of −P as columns."""
    product = math.prod(primes)
    count = max(product.bit_length() // _LIMB + 1, 4)
    parts = [product // prime for prime in primes]
    limbs = np.array(
        [np.frombuffer(part.to_bytes(2 * count, "little"), "<u2") for part in (*parts, product)],
        np.float64,
    ).T
    limbs[:, -1] *= -1
    return product, [pow(part, -1, p) for part, p in zip(parts, primes, strict=True)], limbs


def _limbs(fields: Sequence[Field], rows: Sequence[Array], bound: int, centred: bool) -> Array:
    """The base-2^16 digits, lowest first, of the integers that have these residues."""
    primes = tuple(field.order for field in fields)
    product, inverses, table = _constants(primes)
    terms = np.empty((len(fields) + 1, len(rows[0])))
    for term, field, row, inverse in zip(terms, fields, rows, inverses, strict=False):
        term[:] = field.mul(row, field.from_ints([inverse]))
    # x/P = Σ term/p − an integer. The float sum errs by far less than primes_for's margin.
    ratio = (1 / np.array(primes)) @ terms[:-1]
    np.rint(ratio, out=terms[-1])
    if np.abs(ratio - terms[-1]).max() > bound / product + 2.0**-28:
        raise DecodingFailed(_OUT_OF_RANGE)
    # At most 2^11 + 1 products below 2^21 · 2^16: exact in float64.
    digits: Array = table @ terms
    for low, high in itertools.pairwise(digits):
        carry = (np.rint if centred else np.floor)(low * 2.0**-_LIMB)
        high += carry
        low -= carry * 2.0**_LIMB
    return digits


def _integers(fields: Sequence[Field], rows: Sequence[Array], bound: int) -> Array:
    if len(fields) == 1:
        if max(rows[0].max(), -rows[0].min()) > bound:
            raise DecodingFailed(_OUT_OF_RANGE)
        return rows[0].astype(np.int64)
    digits = _limbs(fields, rows, bound, centred=False)
    words = digits.T.astype(np.int32).astype("<i2", order="C")  # Two's complement.
    if (words[:, 4:] == words[:, 3:4] >> 15).all():
        return np.ascontiguousarray(words[:, :4]).view("<i8")[:, 0]
    data, size = words.tobytes(), 2 * len(digits)
    starts = range(0, len(data), size)
    return np.array(
        [int.from_bytes(data[i : i + size], "little", signed=True) for i in starts], object
    )


def _floats(fields: Sequence[Field], rows: Sequence[Array], bound: int, exponents: Array) -> Array:
    """Summing centred digits from the lowest is exact if the result fits, and else within 1 ulp."""
    digits = _limbs(fields, rows, bound, centred=True)

    def total(shift: int) -> Array:
        value = np.zeros(digits.shape[1])
        for place, digit in enumerate(digits):
            value += np.ldexp(digit, exponents + np.int32(_LIMB * place - shift))
        return value

    value = total(0)
    if not (finite := np.isfinite(value)).all():
        # A centred top digit may overflow where the whole does not.
        value = np.where(finite, value, total(2) * 4)
    return value


def _real_and_imaginary(lanes: Sequence[Lane], rows: Sequence[Array]) -> list[list[Array]]:
    real, imaginary = [], []
    for (field, root), plus, minus in zip(lanes[::2], rows[::2], rows[1::2], strict=True):
        half, half_root = field.from_ints([[pow(k, -1, field.order)] for k in (2, 2 * root)])
        real.append(field.mul(field.add(plus, minus), half))
        imaginary.append(field.mul(field.sub(plus, minus), half_root))
    return [real, imaginary]


def reconstruct(
    lanes: Sequence[Lane], images: Sequence[Array], bound: int, exponents: Array, dtype: str
) -> Array:
    """The numbers, 2**exponents times integers up to ±bound, that have `images` in the lanes.

    Integers come as int64 if all fit, and else as Python integers.
    """
    shape, flat = images[0].shape, [image.ravel() for image in images]
    fields = [lane.field for lane in (lanes[::2] if lanes[0].root else lanes)]
    width = max(_BLOCK_ENTRIES // len(fields), 64)
    result = np.empty(len(flat[0]), np.int64 if dtype == "integer" else dtype)
    if dtype != "integer":
        lowest, highest = int(exponents.min()), int(exponents.max())
        tables = [powers_of_two(field, -lowest, highest - lowest + 1, -1) for field in fields]
        exponents = np.broadcast_to(exponents, shape).ravel()
    for start in range(0, len(result), width):
        checkpoint()
        span = slice(start, start + width)
        rows = [image[span] for image in flat]
        if dtype == "integer":
            block = _integers(fields, rows, bound)
            if block.dtype == object and result.dtype != object:
                result = result.astype(object)
            result[span] = block
            continue
        parts = _real_and_imaginary(lanes, rows) if lanes[0].root else [rows]
        index = (exponents[span] - lowest).astype(np.intp)
        for number, part in enumerate(parts):
            whole = [f.mul(row, t[index]) for f, row, t in zip(fields, part, tables, strict=True)]
            with np.errstate(all="ignore"):
                target = result.imag if number else result.real
                target[span] = _floats(fields, whole, bound, exponents[span])
        if not np.isfinite(result[span]).all():
            raise InvalidInput(
                f"the result is too large for {dtype}; use a wider dtype or scale the inputs down"
            )
    return result.reshape(shape)
