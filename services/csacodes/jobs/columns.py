"""Which columns of a table an expression uses. The others may hold anything."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, checkpoint
from csacodes.ops.graph import Vertex, in_order
from csacodes.ops.steps import Verb, tracks

# Every place along a longer axis counts as needed.
_LONGEST_TRACED = 1 << 16

#: For each axis of an array, whether each place on it is needed; None if all are.
_Needs: TypeAlias = tuple[Array | None, ...]


def _before_picking(each: Vertex, needed: Array | None) -> Array | None:
    """The places that a slice or a take needs on its axis, from those needed of its result."""
    axis, *numbers = each.step.numbers
    length = each.inputs[0].shape[axis]
    if length > _LONGEST_TRACED:
        return None
    if each.verb is Verb.SLICE:
        first, stride, count = numbers
        places = first + (stride if count > 1 else 0) * np.arange(count)
    else:
        places = np.array(numbers)
    found = np.zeros(length, bool)
    found[places if needed is None else places[needed]] = True
    return found


def _needs_of_inputs(each: Vertex, needs: _Needs) -> list[_Needs]:
    given, result = tracks(each.step, [one.shape for one in each.inputs], each.shape)
    by_name = {name: own for name, own in zip(result, needs, strict=True) if name is not None}
    found = [[None if name is None else by_name.get(name) for name in names] for names in given]
    if each.verb in (Verb.SLICE, Verb.TAKE):
        axis = each.step.numbers[0]
        found[0][axis] = _before_picking(each, needs[axis])
    elif each.verb is Verb.CONCATENATE:
        axis, start = each.step.numbers[0], 0
        for one, own in zip(each.inputs, found, strict=True):
            stop, needed = start + one.shape[axis], needs[axis]
            own[axis], start = None if needed is None else needed[start:stop], stop
    return [tuple(own) for own in found]


def _either(first: _Needs, second: _Needs) -> _Needs:
    return tuple(
        None if a is None or b is None else a | b for a, b in zip(first, second, strict=True)
    )


def columns_used(root: Vertex) -> dict[Vertex, Array]:
    """For each table of which `root` uses only some columns, whether it uses each.

    In doubt a column counts as used, as when a reshaping mixes it with others.
    """
    order = in_order([root])
    if not any(each.verb in (Verb.SLICE, Verb.TAKE) for each in order):
        return {}
    needed: dict[Vertex, _Needs] = {root: (None,) * len(root.shape)}
    for each in reversed(order):
        checkpoint()
        if not each.inputs or each not in needed:
            continue
        for one, own in zip(each.inputs, _needs_of_inputs(each, needed.pop(each)), strict=True):
            if all(places is None or places.any() for places in own):
                needed[one] = _either(needed[one], own) if one in needed else own
    found = {}
    for table in order:
        if table.verb is Verb.INPUT and len(table.shape) == 2:
            used = needed[table][1] if table in needed else np.zeros(table.shape[1], bool)
            if used is not None and not used.all():
                found[table] = used
    return found


def stand_ins(used: Array, faults: Mapping[int, InvalidInput]) -> list[int]:
    """The places of a table's columns, with a harmless column in place of each unused one."""
    sound = np.ones(len(used), bool)
    sound[list(faults)] = False
    harmless = (used if used.any() else sound).argmax()
    places: list[int] = np.where(used, np.arange(len(used)), harmless).tolist()
    return places


def check_columns(faults: Mapping[int, InvalidInput], used: Array | None = None) -> None:
    """Raise the fault of the first column that is used. Without `used`, all are."""
    for place in sorted(faults):
        if used is None or used[place]:
            # A table outlives its jobs, and must not keep their tracebacks.
            error = type(faults[place])(*faults[place].args)
            vars(error).update(vars(faults[place]))
            raise error
