"""Plain items to the bytes of every worker's share, a piece at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from csacodes.codes import Scheme, split
from csacodes.field import Array, CompiledField, Field, Grid, checkpoint
from csacodes.jobs import Manifest, Operand, Plan, Region
from csacodes.jobs.exact import ExactOperand
from csacodes.numbers import on_grid, pieces, release_pages, residue_map
from csacodes.wire.chunks import CHUNK_BYTES, SMALL_BYTES

_CODED_ENTRIES = 1 << 21
_STORED_ENTRIES = 1 << 20

#: The next bytes for each worker; empty for those that get none.
Pieces = Iterator[list[bytes]]


def _coded(
    field: Field,
    matrix: Array,
    rows: Array,
    workers: Sequence[bool],
    plain: bool = False,
    grid: Grid | None = None,
) -> Pieces:
    """`matrix` times `rows`, with fresh noise for each of its further columns.

    `rows` are elements, or `plain` integers or floats on `grid`, converted a piece at a time.
    """
    noise_rows = matrix.shape[1] - len(rows)
    width = min(CHUNK_BYTES // field.symbol_bytes, _CODED_ENTRIES // len(matrix))
    # Pieces of one size leave no small one at the end, which would be copied to join the next.
    width = math.ceil(rows.shape[1] / math.ceil(rows.shape[1] / width)) if rows.shape[1] else 1
    for start in range(0, rows.shape[1], width):
        checkpoint()
        block = rows[:, start : start + width]
        noise = field.random((noise_rows, block.shape[1]))
        if isinstance(field, CompiledField) and (grid or block.dtype == np.int64):
            shares = field.shares(matrix, block, noise, grid)
        else:
            shares = field.shares(matrix, field.from_ints(block) if plain else block, noise)
        yield [share if gets else b"" for share, gets in zip(shares, workers, strict=True)]


def _shares(
    scheme: Scheme, position: int, items: Array, plain: bool = False, grid: Grid | None = None
) -> Pieces:
    groups = [scheme.groups_of(worker) for worker in range(len(scheme.points))]
    for group, rows in enumerate(split(scheme.code, position, items)):
        matrix = scheme.encoding(position)[group]
        yield from _coded(scheme.field, matrix, rows, [group in own for own in groups], plain, grid)


def _lane_shares(plan: Plan, position: int, operand: Operand, region: Region) -> Pieces:
    profile, (items, exponents) = operand.profile, operand.items(plan.layout, position, region)
    compiled = all(isinstance(lane.field, CompiledField) for lane in plan.lanes)
    # The outcome of a source's own work has long integers where its profile says floats.
    plain = not isinstance(operand, ExactOperand)
    if plain and profile.dtype == "integer":
        for scheme in plan.schemes:
            yield from _shares(scheme, position, items, plain=True)
    elif (
        plain and compiled and not profile.complex and (ready := on_grid(items, exponents, profile))
    ):
        floats, grid = np.ascontiguousarray(ready[0]), ready[1]
        for scheme in plan.schemes:
            yield from _shares(scheme, position, floats, grid=grid)
    else:
        residues_in = operand.residue_map(plan.layout, position, region)
        for lane, scheme in zip(plan.lanes, plan.schemes, strict=True):
            yield from _shares(scheme, position, residues_in(lane))


def _joined(small: Iterable[list[bytes]]) -> Pieces:
    pending: list[list[bytes]] = []
    size = 0

    def together() -> list[bytes]:
        return [b"".join(parts) for parts in zip(*pending, strict=True)]

    for piece in small:
        more = max(map(len, piece))
        if pending and size + more > CHUNK_BYTES:
            yield together()
            pending, size = [], 0
        pending.append(piece)
        size += more
        if size >= SMALL_BYTES:
            yield together()
            pending, size = [], 0
    if pending:
        yield together()


def round_shares(plan: Plan, position: int, operand: Operand, round: int) -> Pieces:
    def small() -> Pieces:
        region = plan.region(round)
        yield from _lane_shares(plan, position, operand, region)
        release_pages(operand.array)
        if plan.private_result:
            for scheme in plan.schemes:
                nothing = np.empty((0, plan.answer_size(region)), scheme.field.dtype)
                yield from _coded(scheme.field, scheme.masking, nothing, [True] * len(plan.roster))

    return _joined(small())


def stored_shares(manifest: Manifest, schemes: Sequence[Scheme], operand: Operand) -> Pieces:
    array, profile, size = np.atleast_1d(operand.array), operand.profile, manifest.group_size
    item = max(math.prod(array.shape[1:]), 1)

    def blocks() -> Iterator[Array]:
        if size == 1:  # Every entry is shared by itself, so any cut will do.
            return (array[piece][None] for piece in pieces(array.shape, _STORED_ENTRIES))
        step = max(_STORED_ENTRIES // (item * size), 1) * size
        return (array[start : start + step] for start in range(0, len(array), step))

    def small() -> Pieces:
        for lane, scheme in zip(manifest.lanes, schemes, strict=True):
            for block in blocks():
                yield from _shares(scheme, 0, residue_map(block, profile.exponents, profile)(lane))
                release_pages(array)

    return _joined(small())
