"""Where the operands of a job come from, and that they are paired as their labels say.

A source knows only its own operand. The client tells it of the others, and the workers confirm
that: each source sends them a tag of its own origin, and the tags that it expects of the others.
"""

import hashlib
import json
from collections.abc import Sequence

from csacodes.errors import InvalidInput, LimitExceeded, PermissionDenied
from csacodes.jobs import Axis, Layout, Plan, pairings
from csacodes.numbers import AxisLabels
from csacodes.source.opening import OpenInput
from csacodes.source.rules import Rule, Supplier
from csacodes.v1 import source_pb2 as pb
from csacodes.v1 import worker_pb2
from csacodes.wire.labels import labels_to

LABEL_BYTES = 250


def check_room_to_reorder(opened: OpenInput, axis: int, memory: int) -> None:
    """The numbers stay on disk, but the labels of the axis come into memory."""
    needed = LABEL_BYTES * opened.operand.array.shape[axis] if axis in opened.labels else 0
    if needed > memory:
        raise LimitExceeded(
            f"putting the labels in order needs about {needed} bytes, and the source is limited "
            f"to {memory}; raise its --memory, or save the tables in one order"
        )


def reorder(opened: OpenInput, reorders: Sequence[pb.ShareRequest.Reorder], memory: int) -> None:
    """Put labelled axes in the order of the operands that they meet."""
    if len({each.axis for each in reorders}) < len(reorders):
        raise InvalidInput("an axis is reordered at most once")
    for each in reorders:
        check_room_to_reorder(opened, each.axis, memory)
        labels = opened.labels.get(each.axis)
        if labels is None or labels.names is None:
            raise InvalidInput(f"axis {each.axis} has no labels, so it keeps its order")
        positions = list(each.positions) or labels.positions(None)
        if sorted(positions) != list(range(len(labels.names))):
            raise InvalidInput("a new order must have each place once")
        opened.operand = opened.operand.reordered(each.axis, positions)
        opened.labels[each.axis] = AxisLabels([labels.names[place] for place in positions])


def origins_of(
    assign: pb.ShareRequest.Assign, opened: OpenInput, own_name: str, count: int
) -> list[pb.Origin]:
    """The client's account of all `count` operands, with the truth for this source's own."""
    origins = list(assign.origins) or [pb.Origin()] * count
    if len(origins) != count or assign.operand >= count:
        raise InvalidInput(f"the plan has {count} operands, which the assignment does not fit")
    origins[assign.operand] = pb.Origin()
    if opened.data_set:
        labels = labels_to(opened.labels, with_names=False)
        origins[assign.operand] = pb.Origin(
            source=own_name,
            data_set=opened.data_set,
            labels=labels,
            work=opened.work,
            rows=opened.rows,
        )
    return origins


def supplier_of(origin: pb.Origin) -> Supplier | None:
    return Supplier(origin.source, origin.data_set) if origin.source and origin.data_set else None


def _tag(origin: pb.Origin, salt: bytes, plan: Plan) -> worker_pb2.OriginTag:
    orders = sorted((each.axis, each.order_digest.hex()) for each in origin.labels)
    facts: list[object] = [salt.hex(), origin.source, origin.data_set, orders]
    if origin.work:
        # A worker that had two owners' shares at different points could take their sum apart.
        points = [(member.id, member.point) for member in plan.roster]
        facts += [origin.work, origin.rows, repr(plan.code), plan.secure, points]
    text = json.dumps(facts)
    return worker_pb2.OriginTag(source=origin.source, tag=hashlib.sha256(text.encode()).digest())


def origin_tags(
    origins: Sequence[pb.Origin], assign: pb.ShareRequest.Assign, rule: Rule | None, plan: Plan
) -> worker_pb2.UploadRequest.ForTask:
    """The part of each upload's header that lets the worker confirm the origins."""
    header = worker_pb2.UploadRequest.ForTask()
    for operand, origin in enumerate(origins):
        if operand == assign.operand:
            if assign.salt and origin.source:
                header.origin.CopyFrom(_tag(origin, assign.salt, plan))
        elif rule and rule.on_supplier(operand):
            header.expected[operand].CopyFrom(_tag(origin, assign.salt, plan))
    return header


def check_pairing(
    layout: Layout, origins: Sequence[pb.Origin], assign: pb.ShareRequest.Assign, strict: bool
) -> None:
    """Refuse a job that pairs rows in another way than their labels do.

    Each other way to pair the rows would give a new result, and enough of those the data.

    So an axis may be reordered only to match all that it meets. If `strict`, it must match them.
    """
    orders = {
        Axis(operand, each.axis): each.order_digest
        for operand, origin in enumerate(origins)
        for each in origin.labels
    }
    unexplained = {Axis(assign.operand, each.axis) for each in assign.reorders}
    for pairing in pairings(layout):
        own = [axis for axis in pairing.axes if axis.operand == assign.operand]
        known = [orders[axis] for axis in pairing.axes if axis in orders]
        matched = len(set(known)) <= 1
        if strict and not matched and 0 < len(own) < len(pairing.axes):
            raise PermissionDenied(
                "the policy of this source pairs operands by their labels only; drop align=False"
            )
        if matched and len(own) == 1 and len(known) == len(pairing.axes):
            unexplained.discard(own[0])
    if unexplained:
        raise PermissionDenied("the policy of this source reorders an axis only to match labels")
