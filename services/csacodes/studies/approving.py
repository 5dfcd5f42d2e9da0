"""A study checked against one of its owner's tables, and the approval that comes of it."""

import datetime
import hashlib
import itertools
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from csacodes.columns import NUMERIC, UNTOLD, Kind
from csacodes.errors import InvalidInput, NotFound, PermissionDenied
from csacodes.files import ReadOptions, split_key
from csacodes.files.records import Records, read_records
from csacodes.jobs.moments import ONES
from csacodes.names import places_of
from csacodes.rows.formulas import Formulas
from csacodes.rows.steps import ONE, READING, RowStep, Verb, in_order, step
from csacodes.rows.telling import declared_columns
from csacodes.rows.totals import LARGEST_SUM, SMALLEST_COLUMN, values_digest
from csacodes.rows.work import Sums
from csacodes.source.approvals import Approval, ApprovalFolder, table_name
from csacodes.source.inputs import data_set_path
from csacodes.source.rules import Rule
from csacodes.studies.account import term_of, title_of
from csacodes.studies.history import contents_of, load_contents, save_contents
from csacodes.studies.small_cells import Place, Released, differing_in_few
from csacodes.studies.study import Result, Study, parse_study
from csacodes.transport.status import printable


@dataclass(frozen=True)
class Terms:
    """What the owner sets for an approval."""

    min_cell: int
    clients: tuple[str, ...] = ()
    until: datetime.datetime | None = None
    iterations: int = 0


def own_data_sets(study: Study, folder: Path, source: str | None) -> list[str]:
    """The names under which the study asks for tables of this folder, one for each."""
    by_source: dict[str, dict[str, str]] = {}
    for name, data_set in study.owners:
        try:
            table = table_name(folder, data_set)
        except NotFound:
            continue
        if (
            source in (None, name)
            and by_source.setdefault(name, {}).setdefault(table, data_set) != data_set
        ):
            raise InvalidInput(f"the study pools {data_set!r} of {name} with itself")
    if not by_source:
        owners = ", ".join(f"{name}/{data_set}" for name, data_set in study.owners)
        raise NotFound(f"the study is for {owners}, and none of those is yours in --data")
    if len({frozenset(each) for each in by_source.values()}) > 1:
        raise InvalidInput(
            f"the data sets of several of the study's sources ({', '.join(by_source)}) are in "
            "--data; say which source is yours with --name"
        )
    return list(next(iter(by_source.values())).values())


def _checked(result: Result) -> list[Sums]:
    """A model's iterations tell the sums of its columns times its response, so those count too."""
    model = result.model
    more = [model.gram([*model.columns, ONE, model.response])] if model and model.family else []
    return [*more, *result.released]


def _moments_of(rule: Rule, records: Records) -> Sums:
    """All that a pooling rule lets a client have."""
    assert rule.pool
    names = list(records.columns)
    allowed = {names[place] for each in rule.pool.columns for place in places_of(each, names)}
    columns = tuple(
        step(Verb.COLUMN, column=name)
        for name, each in records.columns.items()
        if each.kind in NUMERIC and not (each.fault or each.gaps)
        if name in allowed or not rule.pool.columns
    )
    pairs = itertools.combinations_with_replacement(range(ONES, len(columns)), 2)
    return Sums(columns, tuple(pairs))


class Examination:
    """A study on one table. Making one reads the table, and checks that it declares the columns."""

    def __init__(
        self, study: Study, folder: Path, data_set: str, options: ReadOptions, rules: Sequence[Rule]
    ) -> None:
        """`rules` are those under which the source serves it."""
        self.study, self.table = study, table_name(folder, data_set)
        self._folder = ApprovalFolder(folder)
        path, sheet = data_set_path(folder, data_set), split_key(data_set)[1]
        self._records = read_records(Path(f"{path}:{sheet}") if sheet else path, options)
        if self._records.schema is None:
            raise InvalidInput(
                f"{self.table!r} has no schema, and a study uses only what that declares; draft "
                "one with `csacodes schema`"
            )
        declared = declared_columns(self._records.schema)
        for each in study.steps:
            kind = next((one.kind for one in declared if one.name == each.column), None)
            if each.column and (kind is None or (kind in UNTOLD and each.verb is not Verb.GAP)):
                raise PermissionDenied(
                    f"the study reads {printable(repr(each.column), 200)}, which the schema of "
                    f"{self.table!r} does not declare, or declares as text or a key"
                )
        self.dates = [each.name for each in declared if each.kind is Kind.DATE]
        names = (data_set, path.name, path.stem)
        self._pooling = [
            rule
            for rule in rules
            if rule.pool
            if any(fnmatchcase(n, e.data_set) for n in names for e in rule.conditions[0].suppliers)
        ]
        self._rules_seen = [rule.text for rule in rules if rule.pool]
        self._contents = contents_of(self._records, study.steps)
        self._compared = {(study.id, self._records.version.hex())}

    def _words(self, place: Place) -> str:
        sums = place.sums
        formulas = Formulas(in_order(sums.roots), self.dates, in_place=True)
        sizes = [size for _, size in sums.groups]
        cells = zip(sums.groups, np.unravel_index(place.cell, sizes) if sizes else (), strict=True)
        rows = [formulas.level(each, int(at)) for (each, _), at in cells]
        rows += [formulas.bracketed(sums.mask)] if sums.mask else []
        gaps = (
            e for e in in_order(sums.columns) if np.isnan(self._contents.values.get(e, 0)).any()
        )
        rows += [f"{formulas.text(each)} is not missing" for each in gaps]
        where = f" where {' and '.join(rows)}" if rows else ""
        return f"{term_of(sums, place.pair, formulas)}{where}"

    def _refusal(self, sums: Sums, problem: str) -> PermissionDenied:
        results = enumerate(self.study.results, 1)
        number, result = next(each for each in results if sums in _checked(each[1]))
        title = title_of(result, Formulas(in_order(result.roots), self.dates, in_place=True))
        message = f"result {number} ({title}) is refused on {self.table!r}: {problem}"
        return PermissionDenied(printable(message, 2000))

    def _check_values(self, ours: Released) -> None:
        """Whatever could fail at run time must fail here instead."""
        for sums in ours.sums:
            try:
                columns = ours.columns(sums)
            except InvalidInput as error:
                raise self._refusal(sums, str(error)) from None
            for each, values in zip(sums.columns, columns, strict=False):
                largest = float(np.abs(values).max(initial=0))
                too_large = largest > (LARGEST_SUM / max(len(values), 1)) ** 0.5
                if too_large or 0 < largest < SMALLEST_COLUMN:
                    name = Formulas(in_order([each]), self.dates, in_place=True).text(each)
                    raise self._refusal(
                        sums,
                        f"{name} is too {'large' if too_large else 'small'} for the one scale of "
                        "approved sums; the analyst can multiply it by a constant",
                    )

    def _check_models(self, ours: Released) -> None:
        for result in self.study.results:
            if result.model:
                sums, terms = result.released[0], len(result.model.columns)
                rows = len(ours.columns(sums)[-1])
                if 0 < rows < 3 * terms:
                    raise self._refusal(
                        sums,
                        f"it has {terms} terms, which is more than a third of your {rows} rows",
                    )

    def _others(self, ours: Released, only_new: bool) -> Iterator[tuple[str, Released, Released]]:
        """What the study is compared with, and the study itself as that comparison needs it."""

        def widened(steps: Sequence[RowStep]) -> Released:
            return Released(ours.sums, contents_of(self._records, self.study.steps, steps))

        if not only_new:
            yield "of this study", ours, ours
        for rule in () if only_new else self._pooling:
            moments = _moments_of(rule, self._records)
            both = widened(moments.columns)
            yield f"that the rule {rule.text!r} allows", both, Released([moments], both.contents)
        for earlier in self._folder.all(strict=True):
            if earlier.table != self.table or (earlier.study, earlier.version) in self._compared:
                continue
            self._compared.add((earlier.study, earlier.version))
            study, contents = (
                parse_study(earlier.text),
                load_contents(self._folder.rows_of(earlier)),
            )
            both, whose = widened(study.steps), f"of the study {earlier.study}"
            if earlier.version != self._records.version.hex():
                whose += ", on the table as it was when that was approved"
            elif contents.rows == both.contents.rows and all(
                e in both.contents.values for e in contents.values
            ):
                contents = both.contents
            sums = [each for result in study.results for each in _checked(result)]
            yield whose, both, Released(sums, contents)

    def check(self, min_cell: int, only_new: bool = False) -> None:
        """Raise PermissionDenied for the first result that could single out a few rows.

        With `only_new`, it is compared just with what was approved since the last check.
        """
        sums = [each for result in self.study.results for each in _checked(result)]
        ours = Released(sums, self._contents)
        if not only_new:
            self._check_values(ours)
            self._check_models(ours)
        cure = f"fewer than --min-cell {min_cell}; the analyst must leave it out or make it coarser"
        for place, count in () if only_new else ours.resting_on_few(min_cell):
            problem = f"{self._words(place)} singles out {_rows(count)}, {cure}"
            raise self._refusal(place.sums, problem)
        for whose, own, others in self._others(ours, only_new):
            for place, other, count in differing_in_few(own, others, min_cell):
                problem = (
                    f"{self._words(place)} differs from {self._words(other)}, {whose}, in "
                    f"{_rows(count)}, {cure}"
                )
                raise self._refusal(place.sums, problem)

    def approve(self, terms: Terms) -> Approval:
        """Record it. The rows go first, so that no approval is ever without them."""
        study, version = self.study, self._records.version.hex()
        reading = [each for each in study.steps if each.verb in READING]
        models = [each.model for each in study.results if each.model]
        approval = Approval(
            id=hashlib.sha256(f"{study.id} {self.table} {version}".encode()).hexdigest()[:16],
            study=study.id,
            table=self.table,
            version=version,
            owners=study.owners,
            secure=study.secure,
            sums=frozenset(one.digest() for each in study.results for one in each.released),
            iterated=frozenset(one.digest() for each in models for one in each.later_passes()),
            columns={each.column: values_digest(self._records, each.column) for each in reading},
            rules_seen=tuple(self._rules_seen),
            min_cell=terms.min_cell,
            clients=terms.clients,
            approved=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            until=terms.until.isoformat() if terms.until else "",
            iterations=terms.iterations,
            budget=secrets.token_hex(8),
            text=study.as_text(),
        )
        save_contents(self._folder.rows_of(approval), self._contents, reading)
        self._folder.add(approval)
        return approval


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count} rows"
