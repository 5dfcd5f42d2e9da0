"""The passes of some results as jobs, in the form in which `arrays.schedule` gives its own."""

import dataclasses
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from csacodes.arrays.known import Exact
from csacodes.arrays.leaves import TABLE_STRIDE, Data, Held, Moments, OwnMoments
from csacodes.arrays.lowering import Part, Request, lower
from csacodes.arrays.pools import ColumnsApart
from csacodes.arrays.schedule import Task, Value
from csacodes.errors import InvalidInput, PermissionDenied
from csacodes.field import Array
from csacodes.jobs.moments import ONES
from csacodes.jobs.work import pooled_sum
from csacodes.names import places_of
from csacodes.ops import Shape
from csacodes.ops.graph import Vertex
from csacodes.reporting.report import Report
from csacodes.rows.formulas import text_of
from csacodes.rows.steps import RowStep, Verb
from csacodes.rows.totals import CLIPPED_SUM, shared_columns, totals
from csacodes.rows.work import RowWork, Sums
from csacodes.tables.beside import joint_sums
from csacodes.tables.explaining import learned, used_columns
from csacodes.tables.fit import Fit
from csacodes.tables.pool import Owner, Pool
from csacodes.tables.result import LazyResult, Totals, together

#: It yields the jobs of one pass, and returns all its sums in one array.
_Pass = Generator[Task, None, Exact]


def _with_each_column_summed(sums: Sums) -> Sums:
    """Where rows cannot be left out, an owner checks only the columns that are summed."""
    paired = {place for pair in sums.pairs for place in pair}
    more = [(ONES, place) for place in range(len(sums.columns)) if place not in paired]
    return dataclasses.replace(sums, pairs=(*sums.pairs, *more))


def _first_step(sums: Sums) -> RowStep | None:
    """One that is more than a plain column, if there is any."""
    derived = [one for one in sums.columns if one.verb is not Verb.COLUMN]
    return next(filter(None, [sums.mask, *(one for one, _ in sums.groups), *derived]), None)


def _plain_pairs(owner: Owner, asked: Sequence[Sums]) -> list[list[str | None]]:
    """Each pair as names of columns, with None for ones, for an owner who runs no row steps."""
    for each in asked:
        if step := _first_step(each):
            raise PermissionDenied(
                f"{owner.title} is under a policy, or its source is too old, so it runs no row "
                f"steps such as {text_of(step)}, and tells no levels; it may allow means, "
                "variances, covariances and a plain ols of whole columns of numbers. For more, its "
                "owner can add the rule `approved`"
            )
    return [
        [None if place == ONES else each.columns[place].column for place in pair]
        for each in asked
        for pair in each.pairs
    ]


def _place_in(held: Held, name: str) -> int:
    if len(places := places_of(name, held.data.labels[-1].names or [])) != 1:
        raise PermissionDenied(f"no pooling rule of {held.data.title} allows the column {name!r}")
    return places[0]


def _leaf(owner: Owner, given: RowWork | Array, shape: Shape) -> Held:
    array = None if isinstance(given, RowWork) else given
    return Held(Data(owner.as_input(given), owner.title, shape, np.dtype(np.float64), {}, array))


def _added(a: Exact, b: Exact) -> Exact:
    """Both denominators are powers of two."""
    unit = max(a.denominator, b.denominator)
    first, second = (each.parts[0].ravel() * (unit // each.denominator) for each in (a, b))
    return Exact((first + second,), unit)


class TableSchedule:
    """Iterate over `tasks`, give each one's outcome to `deliver`, and then take the `values`."""

    def __init__(self, results: Sequence[LazyResult], wants_batch: bool) -> None:
        self._results, self._wants_batch = results, wants_batch
        self._found: dict[LazyResult, Any] = {}
        self._outcome = Exact((np.zeros(0, object),))
        self._may_fall_back = self._refused = False
        #: For the report.
        self.learned: list[str] = []
        self.warnings: list[str] = []

    def tasks(self) -> Iterator[Task]:
        by_pool: dict[Pool, list[LazyResult]] = defaultdict(list)
        for each in dict.fromkeys(self._results):
            by_pool[each._pool].append(each)
        for pool, members in by_pool.items():
            passes = together([each._passes(self.warnings) for each in members])
            answer: Any = None
            while True:
                try:
                    asked = passes.send(answer)
                except StopIteration as stop:
                    self._found.update(zip(members, stop.value, strict=True))
                    break
                except OverflowError:
                    raise InvalidInput("a figure is too large for float64; scale it down") from None
                answer = yield from self._totals(pool, asked)

    def deliver(self, task: Task, outcome: Value) -> None:
        assert isinstance(outcome, Exact)
        if outcome.error != 0:
            self.warnings.append("an owner's policy rounds its entries, so the figures follow suit")
        self._outcome = outcome

    def values(self, report: Report) -> list[Any]:
        for each, found in self._found.items():
            each.report = report
            if isinstance(found, Fit):
                found.report = report
        return [self._found[each] for each in self._results]

    def goes_on_after_refusal(self) -> bool:
        """Whether there is another way to the sums that were refused. `tasks` then gives it."""
        self._refused = self._may_fall_back
        return self._refused

    def _totals(self, pool: Pool, asked: Sequence[Sums]) -> Generator[Task, None, list[Totals]]:
        """What no study covers may still be allowed by pooling rules."""
        remote = [owner for owner in pool.owners if not owner.records]
        plain = {owner: held for owner in remote if (held := owner.plain or owner.fallback)}
        if not any(owner.plain for owner in remote):
            needs_steps = any(map(_first_step, asked))
            self._may_fall_back = bool(plain) and len(plain) == len(remote) and not needs_steps
            self._refused, said = False, len(self.learned)
            found = yield from self._one_way(pool, asked, {})
            self._may_fall_back = False
            if not self._refused:
                return found
            del self.learned[said:]
            self._refused = False
        return (yield from self._one_way(pool, asked, plain))

    def _one_way(
        self, pool: Pool, asked: Sequence[Sums], plain: Mapping[Owner, Held]
    ) -> Generator[Task, None, list[Totals]]:
        """The owners in `plain` sum only plain columns."""
        sent = asked
        if pool.side_by_side or plain:
            sent = list(map(_with_each_column_summed, asked))
        self.learned += [line for line in learned(sent) if line not in self.learned]
        self.warnings += [each for name in used_columns(sent) for each in pool.remarks(name)]
        if not pool.side_by_side:
            outcome = yield from self._rows_apart(pool, sent, plain)
        elif pool.owners[0].plain:
            outcome = yield from self._plain_columns_apart(pool, sent)
        else:
            outcome = yield from self._columns_apart(pool, sent)
        return [
            Totals(found.whole[:, : len(each.pairs)], found.unit)
            for each, found in zip(asked, Totals.split(outcome, sent), strict=True)
        ]

    def _rows_apart(self, pool: Pool, asked: Sequence[Sums], plain: Mapping[Owner, Held]) -> _Pass:
        """The workers add the sums of the sources, and the client adds its own afterwards."""
        count, parts = sum(each.count for each in asked), []
        total = Exact((np.zeros(count, object),))
        for owner in pool.owners:
            work = RowWork(owner.info.version, tuple(asked))
            leaf: Vertex
            if owner.records:
                own = totals(owner.records, work, private=False)
                total = _added(total, Exact.scaled([own.array], int(own.profile.exponents)))
                continue
            if held := plain.get(owner):
                pairs = _plain_pairs(owner, asked)
                places = [[ONES if n is None else _place_in(held, n) for n in p] for p in pairs]
                if not held.shape[0]:
                    continue
                leaf = OwnMoments(held, np.array(places))
            else:
                leaf = _leaf(owner, work, (1, count))
            parts.append(Part(leaf, leaf))
        if not parts:
            return total
        yield Task(Request(pooled_sum(len(parts)), tuple(parts)), {}, ())
        if self._refused:
            return total
        approved = any(owner.info.needs_approval for owner in pool.owners)
        if approved and self._outcome.largest >= CLIPPED_SUM:
            raise InvalidInput(
                "a sum is too large for the one scale of approved studies, so it may have been cut "
                "off; propose the study again with its largest columns divided by a constant"
            )
        return _added(total, self._outcome)

    def _columns_apart(self, pool: Pool, asked: Sequence[Sums]) -> _Pass:
        def leaf_of(owner: Owner, shared: Sequence[RowStep]) -> Held:
            key = owner.info.key if pool.needs_sorting else ""
            work = RowWork(owner.info.version, shared=tuple(shared), sorted_by=key)
            given = shared_columns(owner.records, work, private=False) if owner.records else work
            return _leaf(owner, given, (owner.info.rows, len(shared)))

        root = joint_sums(pool, asked, leaf_of)
        yield Task(lower(root, False, self._wants_batch, may_pack=False), {}, ())
        return self._outcome

    def _plain_columns_apart(self, pool: Pool, asked: Sequence[Sums]) -> _Pass:
        """The one job that a rule `pooled:columns` allows."""
        held = {owner: owner.plain for owner in pool.owners if owner.plain}
        if pool.needs_sorting:
            held = {owner: table.sorted for owner, table in held.items()}

        def number(name: str | None) -> int:
            if name is None:
                return ONES
            table = held[pool.holders(name)[0]]
            return table.number * TABLE_STRIDE + _place_in(table, name)

        pairs = np.array([list(map(number, pair)) for pair in _plain_pairs(pool.owners[0], asked)])
        moments = Moments((tuple(held.values()),), pairs.T[:, None])
        joint = ColumnsApart([moments])
        yield Task(joint.request(), {}, joint)
        return joint.picked(moments, self._outcome)
