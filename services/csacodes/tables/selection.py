"""Some columns and some rows of a pool, which is all that a lazy table is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from csacodes.arrays.refusals import NotOffered
from csacodes.columns import NUMERIC, Kind
from csacodes.errors import InvalidInput
from csacodes.names import full_name, places_of
from csacodes.rows.steps import RowStep
from csacodes.tables.figures import subject_of
from csacodes.tables.pool import Pool
from csacodes.tables.typed import Typed, all_of, kept_where

#: The filters that a row has passed.
Filters = tuple[RowStep, ...]


def on_rows(value: Typed, own: Filters, wanted: Filters) -> Typed:
    """A value of the rows `own`, for the rows `wanted`. As in pandas, other rows get a gap."""
    lacking = all_of(each for each in own if each not in wanted)
    return kept_where(value, lacking) if lacking else value


@dataclass(frozen=True, eq=False)
class Selection:
    pool: Pool
    #: Each is a value, or the name of one of the pool's, whose faults wait for its use.
    columns: Mapping[str, Typed | str]
    filters: Filters = ()

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def mask(self) -> RowStep | None:
        return all_of(self.filters)

    def full_name(self, name: Any) -> str:
        wanted = full_name(map(str, name)) if isinstance(name, tuple) else str(name)
        if wanted in self.columns:
            return wanted
        if len(places := places_of(wanted, self.names)) != 1:
            raise self.pool.missing_column(name, self.names)
        return self.names[places[0]]

    def typed(self, name: Any) -> Typed:
        value = self.columns[self.full_name(name)]
        return self.pool.typed(value) if isinstance(value, str) else value

    def kind(self, name: str) -> Kind:
        value = self.columns[name]
        return self.pool.kind(value) if isinstance(value, str) else value.kind

    def picked(self, names: Sequence[Any]) -> "Selection":
        full = list(map(self.full_name, names))
        if len(set(full)) < len(full):
            raise InvalidInput("a column is picked twice")
        return replace(self, columns={name: self.columns[name] for name in full})

    def filtered(self, *conditions: RowStep) -> "Selection":
        if self.pool.side_by_side:
            raise NotOffered(
                "tables that lie side by side cannot be filtered, as one owner would have to tell "
                "the others which rows pass; group by the condition instead, or fill the gaps"
            )
        return replace(self, filters=tuple(dict.fromkeys([*self.filters, *conditions])))

    def described(self) -> list[str]:
        """The columns that `describe` takes."""
        return [name for name in self.names if self.kind(name) in (Kind.NUMBER, Kind.INTEGER)]

    def fit_for(self, statistic: str, numeric_only: bool) -> list[str]:
        """The columns of which a statistic of the whole table is taken. Keys are no data."""
        if numeric_only:
            return [name for name in self.names if self.kind(name) in NUMERIC]
        if statistic == "count":
            return self.names
        names = [name for name in self.names if self.kind(name) is not Kind.KEY] or self.names
        for name in names if statistic and len(names) > 1 else ():
            try:
                subject_of(self.typed(name), statistic)
            except NotOffered:
                raise NotOffered(
                    f"{name!r} holds no numbers, so it has no {statistic}; pick the columns, or "
                    "pass numeric_only=True"
                ) from None
        return names
