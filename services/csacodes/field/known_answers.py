"""Questions that a build of the core must answer as Python's integers do, before it is used."""

from collections.abc import Iterable

import numpy as np

from csacodes.field.base import Grid
from csacodes.field.core import DONE, PACKED, Core, Remainders

_PRIME, _BYTE_PRIME = 4194301, 251
# Enough to reach both the vector loop of each function and its tail.
_COUNT = 75


def _centred(values: Iterable[int], p: int = _PRIME) -> list[int]:
    return [(value + p // 2) % p - p // 2 for value in values]


def _packed(values: Iterable[int]) -> bytes:
    return b"".join(value.to_bytes(3, "little", signed=True) for value in _centred(values))


def _passes_are_right(core: Core) -> bool:
    p, numbers = _PRIME, [(-3) ** (k % 34) << (k % 5) * 20 for k in range(_COUNT)]
    floats, grid, expected = np.array(numbers, float) / 8, Grid(-3, 140), _centred(numbers)
    elements, sums = np.array(expected, float), np.full(_COUNT, float(2**53 - 1))
    unpacked, noise = np.empty((2, _COUNT))
    largest = core.unpack(np.frombuffer(_packed(numbers), np.uint8), unpacked)
    core.reduce(p, sums)
    # The first draw is past the last whole multiple of p.
    kept = core.uniform(p, b"\xff\xff\x7f" + _packed(numbers[1:]), noise)
    shares = core.shares(p, np.array([[8, -5]]), floats[None], elements[None], grid)
    product = core.times(p, floats[None], grid, np.full((_COUNT, 1), 8))
    symbols = np.frombuffer(_packed(numbers), PACKED)
    square = core.times(p, symbols[None], None, elements[:, None])
    small = core.shares(_BYTE_PRIME, np.array([[8]]), floats[None], np.empty((0, _COUNT)), grid)
    limbs = np.array([[1, -(p % 2**16), 0], [0, -(p >> 16), 0]])
    constants = Remainders(np.array([p]), np.ones((1, 1)), -2, limbs, 0.5)
    status, quarters = core.nearest(constants, [elements], np.full(_COUNT, -2), to_odd=False)
    top, lowest_bit = core.extent(floats[None, :, None])
    return (
        core.pack(elements) == _packed(numbers)
        and (largest, unpacked.tolist()) == (max(map(abs, expected)), expected)
        and sums.tolist() == _centred([2**53 - 1] * _COUNT)
        and noise[:kept].tolist() == expected[1:]
        and shares == [_packed(-4 * number for number in numbers)]
        and np.frombuffer(small[0], np.int8).tolist() == _centred(numbers, _BYTE_PRIME)
        and product[0].tolist() == _centred([sum(numbers)])
        and square[0].tolist() == _centred([sum(number**2 for number in numbers)])
        and (status, quarters.tolist()) == (DONE, [value / 4 for value in expected])
        and (8 * top.item(), 8 * lowest_bit.item()) == (max(map(abs, numbers)), 1)
    )


def _byte_product_is_right(core: Core) -> bool:
    """The first row and column have the largest sums, on which a saturating instruction fails."""
    p, half = _BYTE_PRIME, _BYTE_PRIME // 2
    a, b = (np.arange(2 * 35 * _COUNT) ** 2 // 7 % p - half).reshape(2, 35, _COUNT)
    a[0], b[0] = half, -1
    out = np.empty((35, 35), np.int8)
    core.byte_product(p, a.astype(np.int8), b.T.astype(np.int8, order="C"), out)
    return out.ravel().tolist() == _centred((a @ b.T).ravel().tolist(), p)


def knows_its_answers(core: Core) -> bool:
    return _passes_are_right(core) and (not core.multiplies_bytes or _byte_product_is_right(core))
