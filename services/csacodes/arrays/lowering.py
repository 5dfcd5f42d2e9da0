"""From a graph with no division to one job: its operation, and who prepares each operand."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csacodes.arrays import building
from csacodes.arrays.leaves import Held, OwnMoments, Packed, Whole, plain_array
from csacodes.arrays.packing import is_worth_packing, packed
from csacodes.arrays.unused import checked_columns, kept_to, replaced
from csacodes.field import Array
from csacodes.jobs.work import Work
from csacodes.ops import Det, Matmul, Operation, Program
from csacodes.ops.graph import Untraceable, Vertex, in_order
from csacodes.ops.steps import VIEWS, Verb, view

# A source may work out this many entries alone, though they are more than it has.
_FEW_ENTRIES = 1 << 18
# A job of more entries is cut into a batch even if some operands are then sent with each item.
_MANY_ENTRIES = 1 << 22
# Views with more indices than this are not left to the workers.
_FEW_INDICES = 1 << 14


@dataclass(frozen=True, eq=False)
class Part:
    """An operand of a job, which its holder makes of one leaf."""

    vertex: Vertex
    leaf: Vertex

    @property
    def held(self) -> Held | None:
        """The input, unless the client has worked the leaf out."""
        if isinstance(self.leaf, OwnMoments):
            return self.leaf.table
        return self.leaf if isinstance(self.leaf, Held) else None

    @property
    def array(self) -> Array | None:
        """The entries, if the client has them."""
        array = plain_array(self.leaf)
        if array is None:
            return None
        for each in in_order([self.vertex])[1:]:
            array = np.asarray(
                np.conj(array) if each.verb is Verb.CONJUGATE else view(each.step, array)
            )
        return array

    @property
    def work(self) -> Work | None:
        """What its source is to do first."""
        held = self.held
        if not held or held.data.array is not None:
            return None
        if isinstance(self.leaf, OwnMoments):
            return Work(held.data.fingerprint, moments=self.leaf.pairs)
        if self.vertex is held and not held.sort_rows:
            return None
        return Work(held.data.fingerprint, held.sort_rows, Program.of(self.vertex, [held]))

    @property
    def is_complex(self) -> bool:
        held, steps = self.held, in_order([self.vertex])
        imaginary = any(each.verb is Verb.CONSTANT and each.step.numbers[1] for each in steps)
        if isinstance(self.leaf, Packed):
            return self.leaf.array.dtype.kind == "c"
        return imaginary or (held is not None and held.data.dtype.kind == "c")


@dataclass(frozen=True)
class Request:
    operation: Operation
    parts: tuple[Part, ...]

    @property
    def is_complex(self) -> bool:
        constants = isinstance(self.operation, Program) and self.operation.complex
        return constants or any(part.is_complex for part in self.parts)


def _part(each: Vertex) -> Part:
    [leaf] = each.leaves
    return Part(each, leaf)


def _is_view(each: Vertex) -> bool:
    """Whether it only arranges one leaf. A broadcast is cheaper after the sharing."""
    while each.verb in (*VIEWS, Verb.CONJUGATE) and each.verb is not Verb.BROADCAST:
        each = each.inputs[0]
    return each.verb is Verb.INPUT


def _can_be_arranged(leaf: Vertex) -> bool:
    return isinstance(leaf, Whole) or (
        isinstance(leaf, Held) and (leaf.data.array is not None or leaf.data.takes_work)
    )


def _is_prepared(each: Vertex, in_field: bool) -> bool:
    """Whether one holder makes it alone. The client leaves all arithmetic to the workers."""
    if len(each.leaves) != 1:
        return False
    [leaf] = each.leaves
    if each is leaf or (_is_view(each) and _can_be_arranged(leaf)):
        return True
    small = each.size <= _FEW_ENTRIES or each.size < leaf.size
    alone = isinstance(leaf, Held) and leaf.data.takes_work and not in_field
    return alone and small and each.verb is not Verb.BROADCAST


def _operands(root: Vertex, in_field: bool) -> list[Vertex]:
    """A leaf is shared whole if that is less than its views are together."""
    whole: set[Vertex] = set()

    def stop(each: Vertex) -> bool:
        rearranged = bool(each.inputs) and _is_view(each) and each.leaves <= whole
        return _is_prepared(each, in_field) and not rearranged

    views = defaultdict(list)
    for each in in_order([root], stop):
        if stop(each) and _is_view(each):
            views[_part(each).leaf].append(each)
    for leaf, own in views.items():
        indices = sum(len(each.step.numbers) for each in in_order(own))
        if len(own) > 1 and sum(e.size for e in own) >= leaf.size and indices <= _FEW_INDICES:
            whole.add(leaf)
    return [each for each in in_order([root], stop) if stop(each)]


def _arranged(each: Vertex, term: str, wanted: Sequence[str | None]) -> Vertex:
    """`each` with its axes in the order `wanted`, and one of length 1 for any that it lacks."""
    moved = building.transpose(each, [term.index(i) for i in wanted if i and i in term])
    shape = [each.shape[term.index(i)] if i and i in term else 1 for i in wanted]
    while len(shape) > 2 and (wanted[-len(shape)] or "?") not in term:
        del shape[0]
    return building.reshape(moved, tuple(shape))


def _as_matmul(root: Vertex, in_field: bool) -> Request | None:
    """A matrix product has codes of its own, can be cut in tiles, and is checked more surely."""
    left, _, output = root.step.subscripts.partition("->")
    terms = left.split(",")
    summed = set(left) - set(output + ",")
    if len(terms) != 2 or len(summed) != 1 or any(len(set(t)) < len(t) for t in terms):
        return None
    [inner] = summed
    for (a, ours), (b, theirs) in (
        list(zip(root.inputs, terms, strict=True))[::order] for order in (1, -1)
    ):
        stack = list(output)
        column = [stack.pop()] if stack and stack[-1] not in ours else []
        row = [stack.pop()] if stack and stack[-1] not in theirs else []
        if inner not in ours or inner not in theirs or (stack and not row and len(ours) > 1):
            continue
        if stack and not column and len(theirs) > 1:
            continue
        factors = (
            _arranged(a, ours, [*stack, *row, inner] if row else [inner]),
            _arranged(b, theirs, [*stack, inner, *column] if column else [inner]),
        )
        # Only the client's own array is worth sharing twice, for the check against it.
        twice = a.leaves == b.leaves and any(plain_array(leaf) is None for leaf in a.leaves)
        if all(_is_prepared(each, in_field) for each in factors) and not twice:
            return Request(Matmul(), tuple(map(_part, factors)))
    return None


def _as_batch(root: Vertex, operands: Sequence[Vertex], forced: bool) -> Program | None:
    """The program for one place on axis 0, if each place needs only the same of its operands."""
    items: dict[Vertex, Vertex] = {}

    def end(each: Vertex, axis: int | None) -> Vertex | None:
        if axis is None or each not in operands:
            return None
        if axis:
            raise Untraceable
        return building.reshape(
            items.setdefault(each, Vertex(each.shape[1:])), (1, *each.shape[1:])
        )

    try:
        item = building.reshape(building.replaced_along(root, 0, 1, end), root.shape[1:])
    except Untraceable:
        return None
    whole = [each for each in in_order([item], operands.__contains__) if each in operands]
    if not items or any(each in items for each in whole):
        return None
    parts = [_part(each) for each in items]
    sent = sum(part.vertex.size for part in parts if not (part.held and part.held.data.stored))
    repeated = root.shape[0] * sum(each.size for each in whole)
    total = sum(each.size for each in items)
    forced = forced or any(part.held and part.held.data.grouped for part in parts)
    if not forced and repeated > sent and (total <= _MANY_ENTRIES or repeated > 2 * total):
        return None
    return Program.of(item, [items.get(e, e) for e in operands], [e in items for e in operands])


def lower(root: Vertex, in_field: bool, wants_batch: bool, may_pack: bool) -> Request:
    """The job whose result is `root`, which has a leaf. `wants_batch` is for a code's sake.

    Without `may_pack`, each input stays an operand, as it must if it is rounded by itself.
    """
    used = checked_columns(root)

    def sound(part: Part) -> Part:
        if part.leaf in used and isinstance(part.leaf, Held) and _can_be_arranged(part.leaf):
            return Part(kept_to(part.vertex, part.leaf, used[part.leaf]), part.leaf)
        return part

    if may_pack and is_worth_packing(root, wants_batch):
        own = [e for e in _operands(root, in_field) if isinstance(_part(e).leaf, Held)]
        arrays = [(each, sound(_part(each)).array) for each in own]
        [root] = replaced([root], packed([(e, array) for e, array in arrays if array is not None]))
    request = _request(root, in_field, wants_batch)
    return Request(request.operation, tuple(map(sound, request.parts)))


def _request(root: Vertex, in_field: bool, wants_batch: bool) -> Request:
    if not _is_prepared(root, in_field):
        if root.verb is Verb.EINSUM and (product := _as_matmul(root, in_field)):
            return product
        if root.verb is Verb.DET and _is_prepared(root.inputs[0], in_field):
            return Request(Det(), (_part(root.inputs[0]),))
    operands = _operands(root, in_field)
    program = None
    if root.shape and root.shape[0] > 1:
        program = _as_batch(root, operands, wants_batch)
    return Request(program or Program.of(root, operands), tuple(map(_part, operands)))
