"""Many arrays of the client's as one operand.

Each operand's upload tells a worker of all the others. So without this, the time and the memory of
a job would grow with the square of their number.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from csacodes.arrays import building
from csacodes.arrays.leaves import Held, Packed
from csacodes.field import Array
from csacodes.ops.graph import Vertex, degree_of, in_order

_FEWEST, _TOO_MANY = 16, 256
# The steps that take a pack apart must have few enough indices to be left to the workers.
_MOST = 2000
# Arrays of at most this many entries are packed even if that leaves the job without a batch.
_FEW_ENTRIES = 1 << 12


def is_worth_packing(root: Vertex, wants_batch: bool) -> bool:
    """A pack has one scale and may have no batch, which can cost more than a few operands do."""
    if not _FEWEST <= len(root.leaves) < _TOO_MANY:
        return len(root.leaves) >= _TOO_MANY
    degrees: dict[Vertex, int] = {}
    for each in in_order([root]):
        degrees[each] = degree_of(each, [degrees[one] for one in each.inputs])
    stored = any(isinstance(leaf, Held) and leaf.data.stored for leaf in root.leaves)
    return degrees[root] <= 2 and not stored and not wants_batch


def _pack(arrays: Sequence[tuple[Vertex, Array]], rows: int) -> dict[Vertex, Vertex]:
    pack = Packed(np.concatenate([array.reshape(rows, -1) for _, array in arrays], axis=1))
    views, start = {}, 0
    for each, _ in arrays:
        stop = start + each.size // rows
        views[each] = building.reshape(building.take(pack, 1, range(start, stop)), each.shape)
        start = stop
    return views


def packed(arrays: Sequence[tuple[Vertex, Array]]) -> dict[Vertex, Vertex]:
    """For each vertex whose array is packed with others, its part of the pack."""
    alike = defaultdict(list)
    for each, array in arrays:
        alike[array.dtype, len(array) if array.ndim else 1].append((each, array))
    for (dtype, rows), group in list(alike.items()):
        if len(group) < _FEWEST and rows != 1:
            alike[dtype, 1] += [pair for pair in group if pair[0].size <= _FEW_ENTRIES]
    views: dict[Vertex, Vertex] = {}
    for (_, rows), group in alike.items():
        for start in range(0, len(group) if len(group) >= _FEWEST else 0, _MOST):
            views |= _pack(group[start : start + _MOST], rows)
    return views
