"""The jobs of a computation in their order, and what the client does between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from csacodes.arrays import building
from csacodes.arrays.clearing import Clearing
from csacodes.arrays.known import Exact, Rounded, objects
from csacodes.arrays.leaves import (
    Empty,
    Finished,
    Held,
    Inverse,
    Moments,
    Packed,
    Pooling,
    Whole,
    inputs_of,
    plain_array,
)
from csacodes.arrays.lowering import Part, Request, lower
from csacodes.arrays.pools import ColumnsApart, RowsApart, gathered
from csacodes.arrays.refusals import NotOffered
from csacodes.arrays.remarks import Weight
from csacodes.arrays.splitting import Splitter
from csacodes.arrays.terms import Term
from csacodes.arrays.unused import checked_columns, replaced
from csacodes.jobs import Layout, Operand
from csacodes.jobs.columns import stand_ins
from csacodes.jobs.exact import compute_exactly, error_of, size_and_error
from csacodes.numbers import Scaling, measure, taken
from csacodes.ops import Program
from csacodes.ops.graph import Vertex, in_order
from csacodes.ops.steps import VIEWS, Verb, view

Value = Exact | Rounded


@dataclass(frozen=True)
class Task:
    """A job of the computation."""

    request: Request
    #: For its operands that stand for known values, the most by which each is off.
    errors: Mapping[Vertex, Fraction | None]
    #: The values that it gives: moments, or those that are flattened and joined in its result.
    gives: RowsApart | ColumnsApart | Sequence[tuple[Vertex, int]]
    #: Set if its result is one of the computation's as it stands, and needed for nothing else.
    dtype: np.dtype[Any] | None = None


def _viewed(each: Vertex) -> Vertex:
    while each.verb in VIEWS:
        each = each.inputs[0]
    return each


def _unscaled(each: Vertex) -> Vertex:
    """What is left without the last steps that lose nothing, such as a mean's division."""
    while True:
        varying = [one for one in each.inputs if one.leaves and not _is_number(one)]
        scaled = each.verb is Verb.EINSUM and all(map(_is_factor, set(each.inputs) - set(varying)))
        if len(varying) != 1 or varying[0].size != each.size:
            return each
        if not (scaled or each.verb in (Verb.RESHAPE, Verb.TRANSPOSE)):
            return each
        each = varying[0]


def _is_number(each: Vertex) -> bool:
    return all(isinstance(leaf, Inverse) for leaf in each.leaves)


def _is_factor(each: Vertex) -> bool:
    """Whether it is a constant that is surely not zero."""
    if each.verb is Verb.CONSTANT:
        return any(each.step.numbers[:2])
    return isinstance(each, Inverse) or (
        each.verb is Verb.EINSUM and all(map(_is_factor, each.inputs))
    )


def _has_meaning_in_a_field(each: Vertex) -> bool:
    if not each.leaves:
        steps = [one.step for one in in_order([each]) if one.verb not in (*VIEWS, Verb.CONCATENATE)]
        return all(step.numbers in ((0, 0, 0), (1, 0, 0)) for step in steps)
    return not any(isinstance(leaf, Finished | Inverse) for leaf in each.leaves)


class Schedule:
    """Iterate over `tasks`, give each one's outcome to `deliver`, and then take the `results`."""

    def __init__(
        self,
        terms: Sequence[Term],
        in_field: bool = False,
        wants_batch: bool = False,
        may_pack: bool = True,
    ) -> None:
        terms = [term.settled(*range(term.ndim)) for term in terms]
        inputs = [held for term in terms for held in inputs_of(term.vertex)]
        self._in_field = in_field or any(held.data.in_field for held in inputs)
        self._terms, self._wants_batch, self._may_pack = terms, wants_batch, may_pack
        self._rewrite = Splitter(with_moments=not self._in_field).rewrite
        self._results = [self._rewrite(term.as_result or term.vertex) for term in terms]
        #: All that the client is to know, each with how many finishing steps must come before it.
        self._levels: dict[Vertex, int] = {}
        self._sources: dict[Vertex, str] = {}
        for each in self._results:
            self._need(each)
        self._known: dict[Vertex, Value] = {}
        self._pretending = False
        #: For the report.
        self.learned: list[str] = []
        remarks = dict.fromkeys(each for term in terms for each in term.remarks)
        self.by_position = [text for weight, text in remarks if weight is Weight.POSITION]
        self.warnings = [t for weight, t in remarks if weight in (Weight.WARNING, Weight.DOUBT)]
        if self._in_field and not all(map(_has_meaning_in_a_field, self._results)):
            raise NotOffered(
                "in a finite field there are only sums and products of the inputs; drop the field"
            )

    def _need(self, each: Vertex) -> int:
        if each not in self._levels:
            level = 0
            if isinstance(each, Finished):
                for source, what in each.sources:
                    source = self._rewrite(source)
                    self._sources[source] = self._sources.get(source) or what
                    level = max(level, self._need(source) + 1)
            else:
                core = _unscaled(each)
                for leaf in in_order([each]):
                    shown = isinstance(leaf, Moments) and (leaf.demanded or leaf is core)
                    if leaf is not each and (shown or isinstance(leaf, Finished)):
                        level = max(level, self._need(leaf))
            self._levels[each] = level
        return self._levels[each]

    def _is_local(self, each: Vertex) -> bool:
        """The client finishes from what it has learned. Its arrays' arithmetic is for workers."""
        own = {leaf for leaf in each.leaves if plain_array(leaf) is not None}
        learned = {leaf for leaf in each.leaves if leaf in self._levels} - own
        learned = {leaf for leaf in learned if isinstance(leaf, Finished | Moments)}
        if any(not isinstance(leaf, Inverse | Empty) for leaf in each.leaves - own - learned):
            return False
        if self._in_field:
            return not own
        reciprocals = all(isinstance(e, Finished) and e.name == "reciprocals" for e in learned)
        return not own or _viewed(each) in own or not reciprocals

    def _exact_values(self, roots: Sequence[Vertex], hiding: bool) -> dict[Vertex, Exact]:
        """The known leaves. With `hiding`, moments stay with the workers unless they cannot."""
        found: dict[Vertex, Exact] = {}
        for leaf in {leaf for root in roots for leaf in root.leaves}:
            hidden = hiding and isinstance(leaf, Moments) and not leaf.demanded
            if isinstance(leaf, Finished | Moments) and not hidden:
                value = self._known[leaf]
                assert isinstance(value, Exact)
                found[leaf] = value
        return found

    def _work_out(self, each: Vertex) -> Value:
        if self._pretending:
            return Exact((np.broadcast_to(objects(0), each.shape),))
        if isinstance(each, Empty):
            return Rounded(np.zeros(each.shape, bool))
        if isinstance(each, Finished):
            sources = [self._known[self._rewrite(source)] for source, _ in each.sources]
            return each.finish([s for s in sources if isinstance(s, Exact)], self.warnings)
        if (core := _viewed(each)) is not each and core in self._known:
            value = self._known[core]
            for one in in_order([each], lambda one: one is core)[1:]:
                value = value.map(lambda array, one=one: view(one.step, array))  # type: ignore[misc]
            return value
        clearing = Clearing(self._exact_values([each], hiding=False))
        [(root, denominator)] = clearing.clear([each])
        leaves = [one for one in in_order([root]) if one.verb is Verb.INPUT] or [
            Whole(np.zeros(1, int))
        ]
        operands, used = [], checked_columns(root)
        for leaf in leaves:
            array = plain_array(leaf)
            assert array is not None
            if leaf in used:
                array = taken(array, stand_ins(used[leaf], {}), 1)
            operands.append(Operand(array, measure(array, Scaling(), "an array of the client's")))
        program = Program.of(root, leaves)
        outcome = compute_exactly(program, operands)
        errors = [clearing.errors.get(leaf, Fraction(0)) for leaf in leaves]
        error = None
        if None not in errors:
            sizes = [size_and_error(operand.profile)[0] for operand in operands]
            given = [(size, off or Fraction(0)) for size, off in zip(sizes, errors, strict=True)]
            error = error_of(program, [leaf.shape for leaf in leaves], given)
        parts = [outcome.array]
        if outcome.imaginary is not None:
            parts.append(outcome.imaginary)
        return Exact.scaled(parts, int(outcome.profile.exponents), error).over(denominator)

    def _task(self, wanted: Sequence[Vertex]) -> Task:
        known = self._exact_values(wanted, hiding=True)
        hidden = [e for e in in_order(wanted) if isinstance(e, Moments) and e not in known]
        sums: dict[Vertex, Vertex] = {
            each: pool.on_workers(each)
            for pool in gathered(hidden)
            if isinstance(pool, RowsApart)
            for each in pool.members
        }
        clearing = Clearing(known)
        roots, denominators = zip(*clearing.clear(replaced(wanted, sums)), strict=True)
        root = roots[0]
        if len(roots) > 1:
            root = building.concatenate([building.reshape(one, (one.size,)) for one in roots], 0)
        request = lower(root, self._in_field, self._wants_batch, self._may_pack)
        dtypes = {t.dtype for t, r in zip(self._terms, self._results, strict=True) if r in wanted}
        dtype = None
        if len(wanted) == len(dtypes) == 1 and not known and denominators == (1,):
            dtype = dtypes.pop()
            if wanted[0] in self._sources or request.is_complex != (dtype.kind == "c"):
                dtype = None
        return Task(request, clearing.errors, list(zip(wanted, denominators, strict=True)), dtype)

    def _groups(self, wanted: Sequence[Vertex]) -> list[list[Vertex]]:
        """Values that have an input in common go in one job, which shares it once."""
        if self._in_field:
            return [[each] for each in wanted]
        groups: list[tuple[set[Vertex], list[Vertex]]] = []
        for each in wanted:
            inputs: set[Vertex] = {leaf for leaf in each.leaves if isinstance(leaf, Held)}
            inputs |= {t for leaf in each.leaves if isinstance(leaf, Moments) for t in leaf.tables}
            near = [group for group in groups if group[0] & inputs]
            groups = [group for group in groups if not group[0] & inputs]
            members = [one for _, earlier in near for one in earlier]
            groups.append((inputs.union(*(theirs for theirs, _ in near)), [*members, each]))
        return [members for _, members in groups]

    def tasks(self) -> Iterator[Task]:
        """The jobs to run, in turn.

        Each step may take long, as the client does its own work between the jobs.
        """
        for pool in gathered(each for each in self._levels if isinstance(each, Moments)):
            self.learned.append(pool.learned)
            yield Task(pool.request(), {}, pool)
        for level in range(max(self._levels.values(), default=0) + 1):
            now = [e for e, own in self._levels.items() if own == level and e not in self._known]
            for each in now:
                if isinstance(each, Finished):
                    self._known[each] = self._work_out(each)
            rest = [each for each in now if each not in self._known]
            for each in filter(self._is_local, rest):
                self._known[each] = self._work_out(each)
            for group in self._groups([each for each in rest if each not in self._known]):
                self.learned += [
                    f"{self._sources[each] or 'a value'}, exactly, of shape {each.shape}"
                    for each in group
                    if each in self._sources
                ]
                yield self._task(group)

    def why_refused(self, task: Task) -> str:
        """The cause, if an owner could see only that other owners are missing from the job."""
        leaves = {leaf for each in self._levels for leaf in each.leaves}
        pooled = [e for e in leaves if isinstance(e, Held) and e.data.pooling is Pooling.ROWS]
        if isinstance(task.gives, RowsApart) and len(task.request.parts) < len(pooled):
            title = task.gives.members[0].tables[0].data.title
            return (
                f"the pooling rule of {title} allows only sums of columns and of their products in "
                "pairs. An interaction, a power or a weight is more, and needs an approved study"
            )
        return ""

    def deliver(self, task: Task, outcome: Value) -> None:
        """Take in the outcome of a task. It is exact, unless the task has a dtype."""
        if isinstance(task.gives, RowsApart | ColumnsApart):
            assert isinstance(outcome, Exact)
            for moments in task.gives.members:
                self._known[moments] = task.gives.picked(moments, outcome)
        elif isinstance(outcome, Rounded):
            self._known[task.gives[0][0]] = outcome
        else:
            start = 0
            for each, denominator in task.gives:
                span, shape = slice(start, start + each.size), each.shape
                parts = tuple(part.reshape(-1)[span].reshape(shape) for part in outcome.parts)
                exact = Exact(parts, outcome.denominator, outcome.error)
                self._known[each], start = exact.over(denominator), span.stop

    def results(self) -> list[Rounded]:
        pairs = zip(self._terms, self._results, strict=True)
        elements = np.dtype(np.int64) if self._in_field else None
        return [self._known[each].rounded(elements or term.dtype) for term, each in pairs]

    def explain(self) -> str:
        """The plan, as text. This uses the schedule up."""
        self._pretending = True
        lines = [*self.by_position, *(f"warning: {each}" for each in self.warnings)]
        for number, task in enumerate(self.tasks(), 1):
            request = task.request
            layout = Layout(request.operation, [part.vertex.shape for part in request.parts])
            name = "a sum" if isinstance(task.gives, RowsApart) else f"a {request.operation.name}"
            batch = f", on a batch of {layout.count:,}" if layout.count > 1 else ""
            lines.append(
                f"job {number}: workers compute {name} of degree {layout.analysis.degree}{batch}"
            )
            lines += [f"  {_explained(part)}" for part in request.parts]
            self.deliver(task, Exact((np.broadcast_to(objects(0), layout.result),)))
        lines += [f"the client learns {what}" for what in self.learned]
        steps = [e.name for e in self._levels if isinstance(e, Finished) and e.name]
        if steps or self.learned:
            lines.append(
                f"the client finishes {' and '.join(dict.fromkeys(steps)) or 'the rest'} exactly"
            )
        shapes = ", ".join(f"{term.dtype} of shape {term.shape}" for term in self._terms)
        return "\n".join([*lines, f"the client gets {shapes}"])


def _explained(part: Part) -> str:
    held, size = part.held, f"{part.vertex.size:,}"
    if isinstance(part.leaf, Packed):
        return f"the client shares {size} entries of its own arrays, as one operand"
    if held is None:
        return f"the client shares {size} numbers that it has worked out"
    if held.data.stored:
        return f"{held.data.title} is there already"
    if (
        all(each.verb in (Verb.INPUT, *VIEWS) for each in in_order([part.vertex]))
        and held is part.leaf
    ):
        return f"{held.data.title}: {size} of its entries are shared"
    what = "numbers" if held is part.leaf else "moments"
    return f"{held.data.title}: its holder works out {size} {what} alone, and shares those"
