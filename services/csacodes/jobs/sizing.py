"""The memory that one round takes in each role, and rounds cut to fit it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from csacodes.errors import NoRoom
from csacodes.field import ByteField, Field, SmallPrimeField, ceil_div
from csacodes.jobs.plan import Plan
from csacodes.ops import Analysis, Shape

# Rounds of about this size keep a pipeline full and its memory flat, however long the batch.
_ROUND_BYTES = 96 << 20


class Footprint(NamedTuple):
    """Bytes."""

    source: int
    worker: int
    user: int


def _scratch_factor(field: Field) -> int:
    """The kernel's temporary arrays, as a multiple of its operands."""
    return 2 if isinstance(field, SmallPrimeField | ByteField) else 6


def _element_bytes(fields: Sequence[Field]) -> int:
    """The bytes of one element in memory.

    A job in one small field may have workers that keep its elements as floats.
    """
    return fields[0].dtype.itemsize if len(fields) > 1 else 8


def task_bytes(
    fields: Sequence[Field],
    groups: int,
    code_batches: int,
    blocks: Sequence[Shape],
    analysis: Analysis,
    masked: bool,
) -> int:
    shares = groups * sum(math.prod(block) for block in blocks)
    answers = math.prod(analysis.shape) * (1 + masked * len(blocks))
    scratch = _scratch_factor(fields[0]) * (shares + groups * analysis.scratch)
    return code_batches * (_element_bytes(fields) * len(fields) * (shares + answers) + 8 * scratch)


def footprint(plan: Plan) -> Footprint:
    """The memory that the first round takes, which is the largest."""
    region, code, layout = plan.region(0), plan.code, plan.layout
    fields, workers = [lane.field for lane in plan.lanes], len(plan.roster)
    code_batches, answer = plan.code_batches_of(region), plan.answer_size(region)
    blocks = [plan.block(operand, region) for operand in range(len(layout.items))]
    largest = code_batches * code.groups * max(math.prod(block) for block in blocks)
    plain = largest * code.group_size * code.p * max(code.m, code.n)
    queued = workers * len(fields) * (largest + plan.private_result * answer)
    analysis = layout.operation.analyse(blocks)
    answers = workers + 2 * code.batch_size * code.m * code.n
    return Footprint(
        source=48 * plain + fields[0].symbol_bytes * queued,
        worker=task_bytes(fields, code.groups, code_batches, blocks, analysis, plan.private_result),
        user=_element_bytes(fields) * len(fields) * answer * answers,
    )


def size_rounds(plan: Plan, worker_bytes: int, user_bytes: int, source_bytes: int = 0) -> Plan:
    """From a plan of one code batch and the largest tile, one whose rounds fit the limits.

    A source has the user service's limit, unless `source_bytes` is given and is lower.
    """
    room = Footprint(min(source_bytes or user_bytes, user_bytes), worker_bytes, user_bytes)

    def load(need: Footprint) -> float:
        return max(used / limit for used, limit in zip(need, room, strict=True))

    need = footprint(plan)
    # A tiled product leaves room for two rounds, so that one uploads while the other computes.
    target = 0.5 if load(need) > 1 else 1
    while plan.tile and load(need) > target:
        cuts = (plan.code.m, plan.code.p, plan.code.n)
        axes = [
            a for a in range(3) if plan.tile[a] > cuts[a] and not (a == 1 and plan.private_result)
        ]
        if not axes:
            break
        axis = max(axes, key=lambda a: plan.tile[a] / cuts[a])
        tile = tuple(ceil_div(size, 2) if a == axis else size for a, size in enumerate(plan.tile))
        plan = dataclasses.replace(plan, tile=tile)
        need = footprint(plan)
    if load(need) > 1:
        role, used, limit = "workers", need.worker, worker_bytes
        if used <= limit:
            role, used, limit = "user service", max(need.source, need.user), user_bytes
        if used <= limit:
            role, used, limit = "smallest source", need.source, room.source
        raise NoRoom(
            f"one item of this job needs {used} bytes, and the limit of the {role} is {limit}; "
            "raise --memory there, or use smaller items"
        )
    code_batches = min(_ROUND_BYTES // max(need), int(1 / (4 * load(need))))
    return dataclasses.replace(plan, code_batches=max(code_batches, 1))
