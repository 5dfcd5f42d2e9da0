"""What a client is told of a data set, so that it can write an expression on it."""

from contextlib import suppress

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.files import Table, holds_one_matrix, peek_npy
from csacodes.numbers import as_array, table_labels
from csacodes.source.inputs import data_set_path
from csacodes.source.opening import DataFolder
from csacodes.source.policy import Policy
from csacodes.source.rules import Supplier
from csacodes.v1 import source_pb2 as pb
from csacodes.wire.labels import labels_to
from csacodes.wire.messages import shape_to
from csacodes.wire.source_messages import SOURCE_REVISION


def _without_entries(data: DataFolder, name: str, policy: Policy, full_names: bool) -> Table:
    """A table with the shape, the dtype and the labels of a data set, but perhaps not its entries.

    The header of a .npy file tells them, so that file is not copied. A job checks them again.
    """
    with suppress(InvalidInput):  # Reading the file reports a fault as the policy allows.
        peeked = peek_npy(data_set_path(data.path, name))
        if peeked and data.policy_of(name) == policy:
            shape, dtype = peeked
            zero = as_array(np.zeros((), dtype), name)
            return Table(np.broadcast_to(zero, shape))
    return data.read(name, policy, full_names)


def outline(
    data: DataFolder, name: str, policy: Policy, own_name: str, full_names: bool
) -> pb.ShareResponse.Description:
    """Describe a data set for a lazy array. No entry of the data is looked at."""
    table = _without_entries(data, name, policy, full_names)
    array, labels = table.array, table_labels(table.rows, table.columns)
    told = pb.Outline(
        # Whether integers fit 64 bits depends on the entries.
        dtype="int64" if policy.in_force and array.dtype.hasobject else array.dtype.name,
        table=holds_one_matrix(data_set_path(data.path, name).name),
        takes_work=not policy.rules,
    )
    for rule in policy.pools_of(Supplier(own_name, name))[:1]:
        assert rule.pool
        side_by_side = rule.pool.side_by_side
        told.pooling = pb.Outline.POOLING_COLUMNS if side_by_side else pb.Outline.POOLING_ROWS
    return pb.ShareResponse.Description(
        shape=shape_to(array.shape),
        revision=SOURCE_REVISION,
        labels=labels_to(labels, with_names=True),
        source=own_name,
        outline=told,
    )
