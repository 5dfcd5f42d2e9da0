"""Columns that an expression does not use may hold anything, so they are kept out of its jobs."""

from collections.abc import Mapping, Sequence

from csacodes.arrays import building
from csacodes.arrays.leaves import Held
from csacodes.field import Array
from csacodes.jobs.columns import check_columns, columns_used, stand_ins
from csacodes.ops.graph import Vertex, in_order, vertex


def replaced(roots: Sequence[Vertex], new: Mapping[Vertex, Vertex]) -> list[Vertex]:
    """The `roots`, with each key of `new` replaced by its value."""
    done = dict(new)
    for each in in_order(roots):
        if each not in done:
            done[each] = (
                vertex(each.step, [done[one] for one in each.inputs]) if each.inputs else each
            )
    return [done[root] for root in roots]


def checked_columns(root: Vertex) -> dict[Vertex, Array]:
    """As `columns_used`. It raises the fault of a column that is used."""
    used = columns_used(root)
    for leaf in root.leaves:
        if isinstance(leaf, Held):
            check_columns(leaf.data.faults, used.get(leaf))
    return used


def kept_to(part: Vertex, table: Held, used: Array) -> Vertex:
    """A `part` that is made of one table, made of only its `used` columns.

    It differs only in entries that nothing depends on.
    """
    own = columns_used(part).get(table)
    if own is not None and not (own & ~used).any():
        return part
    sound = building.take(table, 1, stand_ins(used, table.data.faults))
    return replaced([part], {table: sound})[0]
