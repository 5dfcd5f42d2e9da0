"""Freivalds' test: a matrix product checked against its inputs at the cost of reading them."""

import math
from collections.abc import Sequence

import numpy as np

from csacodes.field import Array
from csacodes.jobs import Operand, Plan, Region
from csacodes.numbers import release_pages

#: A wrong result passes one test with a chance of at most 2^-52, and a job gives up after this many
#: have failed, so it accepts a wrong one with a chance below 2^-40.
MAX_REJECTIONS = 1 << 11
_BITS = 52


def is_product(
    plan: Plan, region: Region, operands: Sequence[Operand], images: Sequence[Array]
) -> bool:
    """The random vectors are drawn now, after the result is fixed, and never leave the process."""
    left, right = (operand.images(plan.layout, i, region) for i, operand in enumerate(operands))
    try:
        for lane, product in zip(plan.lanes, images, strict=True):
            field = lane.field
            vectors = field.random((product.shape[-1], math.ceil(_BITS / math.log2(field.order))))
            expected = field.matmul(left(lane), field.matmul(right(lane), vectors))
            if not np.array_equal(expected, field.matmul(product, vectors)):
                return False
        return True
    finally:
        for operand in operands:
            release_pages(operand.array)
