"""Several owners' tables as one: its columns, their kinds, and their common levels."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csacodes.arrays.leaves import Held
from csacodes.arrays.refusals import BadIndex
from csacodes.columns import MAX_LEVELS, NUMERIC, UNTOLD, ColumnInfo, Kind, folded
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.files.records import Records
from csacodes.jobs.keywords import Keywords
from csacodes.names import places_of
from csacodes.numbers import AxisLabels
from csacodes.rows.evaluation import apply
from csacodes.rows.steps import MISSING, ONE, RowStep, Verb, step
from csacodes.rows.telling import TableInfo
from csacodes.rows.work import RowWork
from csacodes.source.rules import Supplier
from csacodes.tables.typed import Typed, unfit
from csacodes.transport.status import printable

_SHOWN_NAMES = 12
_MOST_COMBINATIONS = 1 << 20
_TESTS = (Verb.EQUAL, Verb.LESS, Verb.LESS_EQUAL, Verb.AND, Verb.OR, Verb.NOT, Verb.ISNA)
_DECLARE = "can list its categories in the table's schema, which `csacodes schema` drafts"


@dataclass(frozen=True, eq=False)
class Owner:
    """One table, and what the client's layer can do with it.

    Attributes:
        values_of: Asks again for its description, with the distinct numbers of a column.
        as_input: The input of a job that is some work on its rows, or an array made from them.
        records: Set if the client holds it.
        plain: Set if its owner sums only plain columns: the table as a lazy array has it.
        supplier: For a source that knows studies, its name and the data set's.
        fallback: As `plain`, if a pooling rule allows such sums beside approved studies.
    """

    title: str
    info: TableInfo
    values_of: Callable[[str], TableInfo]
    as_input: Callable[[RowWork | Array], Any]
    records: Records | None = None
    plain: Held | None = None
    supplier: Supplier | None = None
    fallback: Held | None = None

    def column(self, name: str) -> ColumnInfo | None:
        return next((each for each in self.info.columns if each.name == name), None)

    @property
    def key_labels(self) -> AxisLabels | None:
        return self.plain.data.labels.get(-2) if self.plain else self.info.key_labels


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(printable(name, 80) for name in names[:_SHOWN_NAMES])
    return shown if len(names) <= _SHOWN_NAMES else f"{shown} and {len(names) - _SHOWN_NAMES} more"


def _in_one_order(name: str, orders: list[Sequence[Any]]) -> list[Any]:
    """The levels of several lists, in an order that agrees with each."""
    merged: list[Any] = []
    rests = [list(order) for order in orders]
    while rests := [rest for rest in rests if rest]:
        free = [rest[0] for rest in rests if not any(rest[0] in other[1:] for other in rests)]
        if not free:
            raise InvalidInput(
                f"the owners declare the levels of {name!r} in different orders; they must agree"
            )
        merged.append(free[0])
        rests = [rest[rest[0] == free[0] :] for rest in rests]
    return merged


def _pooled_levels(name: str, told: Sequence[ColumnInfo], value: Callable[[str], Any]) -> list[Any]:
    """Declared levels keep their order, and the others follow in sorted order."""
    declared = [list(map(value, each.levels or ())) for each in told if each.declared]
    levels = _in_one_order(name, list(declared))
    others = {value(level) for each in told for level in each.levels or ()} - set(levels)
    if others and any(each.ordered for each in told):
        raise InvalidInput(
            f"one owner's order of the levels of {name!r} lacks {min(others)!r:.80}, which another "
            "has; the owners must declare all the levels"
        )
    levels += sorted(others)
    spellings: dict[str, Any] = {}
    for level in levels:
        if (first := spellings.setdefault(folded(str(level)), level)) != level:
            raise InvalidInput(
                f"the levels {first!r:.80} and {level!r:.80} of {name!r} differ only in case or "
                "spacing; the owners must spell them alike"
            )
    if len(levels) > MAX_LEVELS:
        raise InvalidInput(f"the owners have more than {MAX_LEVELS} levels of {name!r} in all")
    return levels


class Pool:
    """The tables of some owners, with their rows pooled, or side by side if there is a key.

    Attributes:
        names: The columns that can be asked for.
        warnings: What the caller is told at once.
    """

    def __init__(
        self,
        owners: Sequence[Owner],
        key: str,
        compute: Callable[[Sequence[Any], Keywords], tuple[Any, ...]],
    ) -> None:
        self.owners, self.key, self.compute = owners, key, compute
        self.side_by_side = bool(key) and len(owners) > 1
        self.warnings: list[str] = []
        self._typed: dict[str, Typed] = {}
        self._values: dict[str, list[ColumnInfo]] = {}
        own_names = [[each.name for each in owner.info.columns] for owner in owners]
        if self.side_by_side:
            self._check_keys()
            self.names = list(dict.fromkeys(itertools.chain(*own_names)))
            keys = {owner.info.key for owner in owners}
            if shared := [n for n in self.names if len(self.holders(n)) > 1 and n not in keys]:
                self.warnings.append(
                    f"several tables have the columns {listed(shared)}; the rows are paired by "
                    f"{key!r} alone, and those columns cannot be used"
                )
        else:
            common = set.intersection(*map(set, own_names))
            self.names = [name for name in own_names[0] if name in common]
            if not self.names:
                raise InvalidInput(
                    "the tables have no column in common, so their rows cannot be pooled; to put "
                    "them side by side, name their key with on="
                )

    def _check_keys(self) -> None:
        first = self.owners[0]
        for owner in self.owners:
            if bool(owner.plain) != bool(first.plain):
                raise InvalidInput(
                    "side by side, either all the owners have a policy or none has; the others "
                    "can have one as well, or use client.array"
                )
            if not owner.info.key or not owner.key_labels:
                raise InvalidInput(
                    f"{owner.title} is paired only by its row labels, and those are not "
                    f"{self.key!r}; its owner can make that its first column and its primaryKey"
                )
            assert first.key_labels
            digest = owner.key_labels.set_digest
            if not digest or digest != first.key_labels.set_digest:
                raise InvalidInput(
                    f"the keys in {self.key!r} differ between {first.title} and {owner.title}, or "
                    "repeat; no one may learn which are common, so the owners must keep the same "
                    "rows, each once"
                )

    @property
    def needs_sorting(self) -> bool:
        orders = {owner.key_labels and owner.key_labels.order_digest for owner in self.owners}
        return len(orders) > 1

    def holders(self, name: str) -> list[Owner]:
        return [owner for owner in self.owners if owner.column(name)]

    def missing_column(self, name: object, names: Sequence[str]) -> BadIndex:
        """The error for a column that is not among `names`."""
        if isinstance(name, str) and name not in self.names and (has := self.holders(name)):
            lacking = next(owner for owner in self.owners if owner not in has)
            return BadIndex(f"{lacking.title} has no column {name!r:.80}, so the pool has none")
        if isinstance(name, str) and len(places_of(name, names)) > 1:
            return BadIndex(f"several columns are called {name!r:.80}; give its name in full")
        return BadIndex(f"there is no column {name!r:.80}; the columns are {listed(names)}")

    def _told(self, name: str) -> list[tuple[Owner, ColumnInfo]]:
        return [(owner, told) for owner in self.owners if (told := owner.column(name))]

    def kind(self, name: str) -> Kind:
        """That of a column, whether or not it has a fault."""
        told = [each for _, each in self._told(name)]
        kinds = {each.kind for each in told} - {Kind.EMPTY}
        if kinds <= set(NUMERIC):
            if any(each.declared for each in told):
                return Kind.CATEGORY
            has_gaps = any(each.kind is Kind.EMPTY and not each.nullable for each in told)
            if kinds == {Kind.BOOLEAN}:
                return Kind.BOOLEAN
            return (
                Kind.INTEGER if kinds and Kind.NUMBER not in kinds and not has_gaps else Kind.NUMBER
            )
        for kind in (Kind.KEY, Kind.TEXT):
            if kind in kinds:
                return kind
        untold = all(each.levels is None and not each.fault for each in told)
        if kinds == {Kind.CATEGORY} and untold and not any(each.plain for each in self.owners):
            return Kind.TEXT
        return kinds.pop() if len(kinds) == 1 else Kind.NUMBER

    def remarks(self, name: str) -> list[str]:
        """The warnings for whoever uses a column."""
        told = [(owner, each) for owner, each in self._told(name) if each.levels is not None]
        return [f"{name!r} of {owner.title}: {each.remark}" for owner, each in told if each.remark]

    def typed(self, name: str) -> Typed:
        """A column. This raises the error of any owner who cannot give it."""
        if name not in self._typed:
            self._typed[name] = self._read(name)
        return self._typed[name]

    def _read(self, name: str) -> Typed:
        told, kind = self._told(name), self.kind(name)
        for owner, each in told:
            if each.fault:
                raise InvalidInput(f"the column {name!r} of {owner.title}: {each.fault}")
        if self.side_by_side and len(told) > 1 and name not in (e.info.key for e in self.owners):
            raise InvalidInput(
                f"both {told[0][0].title} and {told[1][0].title} have a column {name!r}; one owner "
                "must rename it"
            )
        if kind in UNTOLD:
            gaps = step(Verb.WHERE, step(Verb.GAP, column=name), MISSING, ONE)
            return Typed(gaps, kind, refusal=self._why_untold(name, kind))
        self._check_kinds(name)
        infos = [each for _, each in told]
        nullable, ordered = any(e.nullable for e in infos), any(e.ordered for e in infos)
        if any(each.kind is Kind.CATEGORY for each in infos):
            levels = _pooled_levels(name, infos, str)
            shown = tuple(printable(level) for level in levels)
            places = step(Verb.LEVEL, column=name, levels=levels)
            return Typed(places, kind, shown, ordered, any(e.declared for e in infos), nullable)
        plain = any(owner.plain for owner, _ in told)
        column = Typed(step(Verb.COLUMN, column=name), kind, nullable=nullable, may_be_text=plain)
        if kind is not Kind.CATEGORY:
            return column
        numbers = _pooled_levels(name, self._with_values(name), float)
        whole = all(each.is_integer() for each in numbers)
        number = replace(column, kind=Kind.INTEGER if whole else Kind.NUMBER)
        return replace(_by_value(number, numbers), ordered=ordered, declared=True)

    def _check_kinds(self, name: str) -> None:
        """Refuse a column that is of one kind at one owner, and of another elsewhere."""
        seen: dict[Kind, Owner] = {}
        for owner, each in self._told(name):
            if each.kind is not Kind.EMPTY and not owner.plain:
                seen.setdefault(Kind.NUMBER if each.kind in NUMERIC else each.kind, owner)
        if len(seen) > 1:
            (a, first), (b, second), *_ = seen.items()
            raise InvalidInput(
                f"{name!r} is a {a} in {first.title} and a {b} in {second.title}; the owners must "
                "code it alike, or declare it alike in their schemas"
            )

    def _why_untold(self, name: str, kind: Kind) -> str:
        told = self._told(name)
        owner, each = next((pair for pair in told if pair[1].kind is kind), told[0])
        if kind is Kind.KEY:
            return (
                f"{name!r} is a key in {owner.title}, and keys stay with their owners; if it is "
                "data, its owner can declare its type in the table's schema"
            )
        because = f", because {each.remark}" if each.remark else ""
        return (
            f"{name!r} counts as free text in {owner.title}{because}, and free text stays with its "
            f"owner, who {_DECLARE}"
        )

    def _with_values(self, name: str) -> list[ColumnInfo]:
        """What each owner tells of a column of numbers when asked for its distinct values."""
        if name not in self._values:
            found = []
            for owner, told in self._told(name):
                if told.kind is Kind.BOOLEAN:
                    told = replace(told, levels=("0", "1"))
                elif told.levels is None and told.kind is not Kind.EMPTY and not owner.plain:
                    info = owner.values_of(name)
                    if info.version != owner.info.version:
                        raise InvalidInput(f"{owner.title} has changed; call client.table again")
                    told = replace(owner, info=info).column(name) or told
                    if told.levels is None and info.needs_approval:
                        raise InvalidInput(
                            f"{owner.title} tells only the values that its schema declares, and "
                            f"those of {name!r} are not; use .cut(edges), or have its owner give "
                            "it categories, or the type integer with a minimum and a maximum"
                        )
                    if told.levels is None:
                        raise InvalidInput(
                            f"{name!r} has too many distinct values in {owner.title} to serve as "
                            "a category; group them with .cut(edges)"
                        )
                found.append(told)
            self._values[name] = found
        return self._values[name]

    def _possible(self, root: RowStep) -> Array:
        """Every value that a step can have, and perhaps some more; with NaN."""
        found: dict[RowStep, Array] = {}
        todo = [root]
        while todo:
            each = todo[-1]
            verb, inputs = each.verb, each.inputs[each.verb is Verb.WHERE :]
            if verb in (*_TESTS, Verb.GAP, Verb.DUMMY):
                values = np.arange(2.0)
            elif verb in (Verb.LEVEL, Verb.PLACE, Verb.CUT_LEFT, Verb.CUT_RIGHT):
                values = np.arange(float(len(each.levels or each.numbers)))
            elif verb is Verb.COLUMN:
                values = np.array(
                    _pooled_levels(each.column, self._with_values(each.column), float)
                )
            elif waiting := [one for one in inputs if one not in found]:
                todo += waiting
                continue
            elif verb is Verb.WHERE:
                values = np.concatenate([found[one] for one in inputs])
            elif (count := math.prod(len(found[one]) for one in inputs)) > _MOST_COMBINATIONS:
                return np.arange(MAX_LEVELS + 2.0)
            else:
                grid = [axis.ravel() for axis in np.meshgrid(*(found[one] for one in inputs))]
                with np.errstate(all="ignore"):
                    values = np.asarray(apply(each, grid, count), float)
            found[todo.pop()] = np.unique(np.append(values[np.isfinite(values)] + 0.0, np.nan))
        return found[root]

    def as_category(self, value: Typed) -> Typed:
        """A value by which rows can be grouped. For numbers, the owners are asked which occur."""
        if value.kind is Kind.CATEGORY:
            return value
        if value.kind is Kind.BOOLEAN:
            return Typed(value.step, Kind.CATEGORY, (False, True), number=value)
        if value.kind not in NUMERIC:
            raise unfit(value, "cannot serve as a category", "compare it, or cut its .dt.days")
        numbers = self._possible(value.step)[:-1].tolist()
        if len(numbers) > MAX_LEVELS:
            raise unfit(value, "has too many values for a category", "group them with .cut(edges)")
        return _by_value(value, numbers)


def _by_value(value: Typed, numbers: Sequence[float]) -> Typed:
    whole = value.kind is Kind.INTEGER
    levels = tuple(int(each) if whole else each for each in numbers)
    places = step(Verb.PLACE, value.step, numbers=numbers)
    return Typed(places, Kind.CATEGORY, levels, nullable=value.nullable, number=value)
