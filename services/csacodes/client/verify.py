"""Freivalds' test: a matrix product checked against its inputs at the cost of reading them."""

import math
from collections.abc import Sequence

import numpy as np

from csacodes.field import Array
from csacodes.jobs import Operand, Plan, Region
from csacodes.numbers import pieces, release_pages

#: A wrong result passes one test with a chance of at most 2^-52, and a job gives up after this many
#: have failed, so it accepts a wrong one with a chance below 2^-40.
MAX_REJECTIONS = 1 << 11
_BITS = 52
_CACHED_ENTRIES = 1 << 17


def _times(
    plan: Plan, region: Region, position: int, operand: Operand, vectors: Sequence[Array]
) -> list[Array]:
    """In each lane, the operand's items times their vectors. It reads a few rows at a time."""
    rows, columns = region.window(position)
    shape = (region.stop - region.start, len(rows))
    products = [np.empty((*shape, each.shape[-1]), each.dtype) for each in vectors]
    for items, lines in pieces(shape, max(_CACHED_ENTRIES // len(columns), 1)):
        span, tile = range(region.start, region.stop)[items], list(region.tile)
        tile[position] = rows[lines]
        image = operand.images(plan.layout, position, Region(span.start, span.stop, tuple(tile)))
        for lane, each, product in zip(plan.lanes, vectors, products, strict=True):
            product[items, lines] = lane.field.matmul(image(lane), each[items])
    release_pages(operand.array)
    return products


def is_product(
    plan: Plan, region: Region, operands: Sequence[Operand], images: Sequence[Array]
) -> bool:
    """The random vectors are drawn now, after the result is fixed, and never leave the process."""
    fields, (count, _, columns) = [lane.field for lane in plan.lanes], images[0].shape
    vectors = [f.random((columns, math.ceil(_BITS / math.log2(f.order)))) for f in fields]
    expected = [np.broadcast_to(each, (count, *each.shape)) for each in vectors]
    for position in (1, 0):
        expected = _times(plan, region, position, operands[position], expected)
    return all(
        np.array_equal(wanted, field.matmul(image, each))
        for field, image, each, wanted in zip(fields, images, vectors, expected, strict=True)
    )
