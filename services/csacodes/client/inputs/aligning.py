"""The operands of a plain operation, put in step by the rule of `jobs.meeting`."""

from collections.abc import Sequence
from functools import partial

from csacodes.client.inputs.base import JobInput
from csacodes.jobs import Axis, Layout, Pairing, pairings
from csacodes.jobs.meeting import Side, agree, by_position, refuse_order, says_who
from csacodes.numbers import AxisLabels


def _title(job_input: JobInput, place: int) -> str:
    if len(job_input.shape) == 1:
        kind = "entries"
    elif place == -1:
        kind = "columns"
    else:
        kind = "rows"
    return f"the {kind} of {job_input.input.label}"


def _move(job_input: JobInput, place: int, positions: list[int] | None, labels: AxisLabels) -> None:
    job_input.labels[place] = labels
    if positions is None:  # Only its source can sort it. Such an axis is summed, and has no scales.
        job_input.reorders[place] = []
        return
    job_input.profile = job_input.profile.reordered(place, positions)
    if job_input.operand:
        job_input.operand = job_input.operand.reordered(place, positions)
        job_input.moves.append((place, tuple(positions)))
    else:
        job_input.reorders[place] = positions


def _align(pairing: Pairing, operands: Sequence[JobInput]) -> None:
    axes = [(operands[axis.operand], axis.place) for axis in pairing.axes]
    sides = [
        Side(own.labels.get(place), partial(_title, own, place), stored=own.stored is not None)
        for own, place in axes
    ]
    agreed = agree(sides, any_order=pairing.summed)
    if not agreed or not agreed.moves:
        return
    labelled = [side for side in sides if side.labels]
    pair = labelled[0], next(s for s in labelled if s.labels is not labelled[0].labels)
    if len({axis.operand for axis in pairing.axes}) < len(axes):
        refuse_order(*pair, "it is not clear which order one operand's two axes should follow")
    if not pairing.summed and (not agreed.as_first or None in agreed.moves.values()):
        refuse_order(*pair, "the order of the result would be unknown, as row labels stay private")
    for side, positions in agreed.moves.items():
        _move(*axes[side], positions, agreed.labels)


def align(layout: Layout, operands: Sequence[JobInput]) -> None:
    """Reorder the operands so that equal labels meet. The result follows the first one's order."""
    if sum(len(each.labels) for each in operands) > 1:
        for pairing in pairings(layout):
            _align(pairing, operands)


def paired_by_position(layout: Layout, operands: Sequence[JobInput], aligned: bool) -> list[str]:
    """A line for each time that rows of different owners meet with no labels to pair them."""

    def is_rows(axis: Axis) -> bool:
        return axis.place == max(-len(operands[axis.operand].shape), -2)

    def is_labelled(axis: Axis) -> bool:
        own = operands[axis.operand]
        return aligned and says_who(own.labels.get(axis.place), own.shape[axis.place])

    if len({each.input.owner for each in operands}) < 2:
        return []
    lines = []
    for pairing in pairings(layout):
        rows = list(filter(is_rows, pairing.axes))
        met = [operands[axis.operand] for axis in rows]
        if len({each.input.owner for each in met}) > 1 and not all(map(is_labelled, rows)):
            lines.append(by_position([each.input.label for each in met]))
    return lines
