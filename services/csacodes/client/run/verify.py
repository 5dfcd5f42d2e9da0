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
_CACHED_ENTRIES = 1 << 16
_TALL = 8


def _part(region: Region, items: slice, axis: int, lines: slice) -> Region:
    span, tile = range(region.start, region.stop)[items], list(region.tile)
    tile[axis] = tile[axis][lines]
    return Region(span.start, span.stop, tuple(tile))


def _times(
    plan: Plan, region: Region, position: int, operand: Operand, vectors: Sequence[Array]
) -> list[Array]:
    """The operand's items times their vectors, in each lane. It reads a few rows at a time."""
    rows, columns = region.window(position)
    shape = (region.stop - region.start, len(rows))
    results = [np.empty((*shape, each.shape[-1]), each.dtype) for each in vectors]
    for items, lines in pieces(shape, max(_CACHED_ENTRIES // len(columns), 1)):
        part = _part(region, items, position, lines)
        times = operand.products(plan.layout, position, part)
        for lane, each, result in zip(plan.lanes, vectors, results, strict=True):
            result[items, lines] = times(lane, each[items])
    return results


def _along_inner(
    plan: Plan, region: Region, operands: Sequence[Operand], vectors: Sequence[Array]
) -> list[Array]:
    """Both operands times the vectors, a piece of the inner dimension at a time.

    A tall table is then read in the order in which it lies, and for x.T @ x only once.
    """
    rows, inner, columns = map(len, region.tile)
    count = region.stop - region.start
    totals = [np.zeros((count, rows, each.shape[-1]), each.dtype) for each in vectors]
    for items, lines in pieces((count, inner), max(_CACHED_ENTRIES // max(rows, columns), 1)):
        part = _part(region, items, 1, lines)
        left, right = (each.residue_map(plan.layout, i, part) for i, each in enumerate(operands))
        for lane, each, total in zip(plan.lanes, vectors, totals, strict=True):
            field, b = lane.field, right(lane)
            a = left(lane) if plan.transposed is None else b.mT
            term = field.matmul(a, field.matmul(b, each[items]))
            total[items] = field.add(total[items], term)
    return totals


def is_product(
    plan: Plan, region: Region, operands: Sequence[Operand], residues: Sequence[Array]
) -> bool:
    """The random vectors are drawn now, after the result is fixed, and never leave the process."""
    fields, (count, rows, columns) = [lane.field for lane in plan.lanes], residues[0].shape
    vectors = [f.random((columns, math.ceil(_BITS / math.log2(f.order)))) for f in fields]
    expected = [np.broadcast_to(each, (count, *each.shape)) for each in vectors]
    if plan.transposed is not None or len(region.tile[1]) > _TALL * max(rows, columns):
        expected = _along_inner(plan, region, operands, expected)
    else:
        for position in (1, 0):
            expected = _times(plan, region, position, operands[position], expected)
    for operand in operands:
        release_pages(operand.array)
    return all(
        np.array_equal(wanted, field.matmul(result, each))
        for field, result, each, wanted in zip(fields, residues, vectors, expected, strict=True)
    )
