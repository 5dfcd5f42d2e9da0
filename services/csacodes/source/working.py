"""The work that a source does alone on a data set, so that only the outcome is shared."""

import math

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.jobs import Operand
from csacodes.jobs.columns import stand_ins
from csacodes.jobs.exact import (
    ExactOperand,
    compute_exactly,
    error_of,
    result_profile,
    size_and_error,
)
from csacodes.jobs.moments import ONES, moments, moments_bytes, moments_error, moments_profile
from csacodes.jobs.work import Work
from csacodes.numbers import AxisLabels, Labels, Profile, primes_for, taken
from csacodes.ops import Program, Shape
from csacodes.ops.graph import in_order
from csacodes.ops.steps import VIEWS, Verb, view
from csacodes.source.opening import OpenInput
from csacodes.source.origins import check_room_to_reorder
from csacodes.spool import is_mapped


def check_room(needed: int, memory: int) -> None:
    if needed > memory:
        raise LimitExceeded(
            f"the work that the source does alone needs about {needed} bytes, and it is limited to "
            f"{memory}; raise its --memory, or take fewer rows or columns"
        )


def describe_work(work: Work, labels: Labels) -> str:
    """The work in words, for the audit log."""
    columns = work.selected_columns
    if work.moments is not None:
        columns = tuple(np.unique(work.moments[work.moments != ONES]).tolist())
    if columns is None:
        assert work.program
        return work.program.signature
    header = dict(enumerate((labels[-1].names if -1 in labels else None) or ()))
    names = ", ".join(header.get(column, str(column)) for column in columns)
    return f"{'columns' if work.program else 'moments of'} {names}"


def prepare(opened: OpenInput, work: Work, memory: int) -> None:
    """Put the rows in the order that `work` asks for."""
    array = opened.operand.array
    if work.sort_rows:
        check_room_to_reorder(opened, -2, memory)
        labels = opened.labels.get(-2)
        if labels is None or labels.names is None or not labels.set_digest:
            raise InvalidInput("rows are sorted by their labels, of which none may repeat")
        check_room(0 if is_mapped(array) else array.nbytes, memory)
        opened.operand = opened.operand.reordered(-2, labels.positions(None))
        opened.labels[-2] = AxisLabels(sorted(labels.names))


def _stand_in(shape: Shape, profile: Profile) -> ExactOperand:
    """Zeros in place of faulty data, which is described like any other and never shared."""
    return ExactOperand(np.broadcast_to(np.zeros((), object), shape), profile)


def _viewed(program: Program, operand: Operand, memory: int) -> Operand:
    root, _ = program.graph([operand.array.shape])
    array = operand.array
    for each in in_order([root])[1:]:
        numbers, on_disk = each.step.numbers, is_mapped(array) and each.size <= operand.array.size
        if each.verb is Verb.TAKE:
            check_room(0 if on_disk else each.size * array.itemsize, memory)
            array = taken(array, numbers[1:], numbers[0])
            continue
        same_axes = [n for n in each.shape if n > 1] == [n for n in array.shape if n > 1]
        if each.verb is Verb.RESHAPE and not (array.flags.c_contiguous or same_axes):
            check_room(each.size * array.itemsize, memory)
        array = view(each.step, array)
    return Operand(array, operand.profile)


def perform(opened: OpenInput, work: Work, memory: int) -> None:
    """Replace the operand with the outcome of `work`."""
    table, program = opened.operand, work.program
    shape, profile = table.array.shape, table.profile
    opened.labels = {}
    if work.moments is not None:
        check_room(moments_bytes(work.moments, profile), memory)
        opened.work_error = moments_error(shape[0], profile)
        if opened.fault:
            opened.operand = _stand_in((1, len(work.moments)), moments_profile(shape[0], profile))
        else:
            opened.operand = moments(table, work.moments)
        return
    assert program
    if all(step.verb in (Verb.INPUT, *VIEWS) for step, _ in program.lines):
        opened.operand = _viewed(program, table, memory)
        return
    result = program.analyse([shape]).shape
    outcome = result_profile(program, [shape], [profile])
    primes_for(1 << outcome.bits)
    error = error_of(program, [shape], [size_and_error(profile)])
    opened.work_error = float(error) if error < 2**1023 else math.inf
    if opened.fault:
        opened.operand = _stand_in(result, outcome)
        return
    if opened.used is not None:  # The profile does not hold for the other columns.
        check_room(0 if is_mapped(table.array) else table.array.nbytes, memory)
        table = Operand(taken(table.array, stand_ins(opened.used, {}), 1), profile)
    opened.operand = compute_exactly(program, [table], memory)
