"""The columns of a model, with the names, the order and the coding that statsmodels gives them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from csacodes.columns import Kind
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array
from csacodes.rows.models import MAX_COLUMNS, ModelRows
from csacodes.rows.steps import ONE, RowStep, Verb, step
from csacodes.tables import typed
from csacodes.tables.factors import Coded, factor_value
from csacodes.tables.formula import Factor, Term, parse_formula
from csacodes.tables.result import Totals
from csacodes.tables.table import Table
from csacodes.transport.status import printable

INTERCEPT = "Intercept"
_MOST_CATEGORIES_IN_A_TERM = 8

#: For some categories of a term, whether each has a column for every level, its reference too.
_Coding = dict[Factor, bool]


@dataclass(frozen=True)
class _Column:
    name: str
    step: RowStep
    #: Each category in it, with its level and whether it is coded in full.
    levels: tuple[tuple[Factor, int, bool], ...]


def _codings(categories: Sequence[Factor], spanned: set[frozenset[Factor]]) -> list[_Coding]:
    """The parts of a term that earlier terms have not `spanned`, joined wherever two can be."""
    if len(categories) > _MOST_CATEGORIES_IN_A_TERM:
        raise LimitExceeded(f"a term has at most {_MOST_CATEGORIES_IN_A_TERM} categories")
    codings = []
    for size in range(len(categories) + 1):
        for subset in itertools.combinations(categories, size):
            if frozenset(subset) not in spanned:
                spanned.add(frozenset(subset))
                codings.append(dict.fromkeys(subset, False))
    while pair := next((p for p in itertools.combinations(codings, 2) if _joins(*p)), None):
        short, long = pair
        long[(long.keys() - short.keys()).pop()] = True
        codings = [each for each in codings if each is not short]
    return codings


def _joins(short: _Coding, long: _Coding) -> bool:
    return len(long) == len(short) + 1 and short.items() <= long.items()


def _level_name(level: Any) -> str:
    return level if isinstance(level, str) else repr(level)


class Design:
    """A formula on a table.

    Attributes:
        rows: The model as row steps.
    """

    def __init__(self, text: str, table: Table) -> None:
        if not isinstance(table, Table):
            raise InvalidInput(f"a model takes a client.table, and not a {type(table).__name__}")
        formula = parse_formula(text)
        self.text = printable(" ".join(text.split()))
        self.response_name = printable(formula.response.text)
        response = factor_value(formula.response, table).value
        if response.kind is Kind.CATEGORY and not response.number:
            cure = f"say which level counts, as in I({response} == {[*response.levels, ''][0]!r})"
            raise typed.unfit(response, "a response must be a number", cure)
        factors = dict.fromkeys(factor for term in formula.terms for factor in term)
        self._factors = {factor: factor_value(factor, table) for factor in factors}
        self._categories = [f for f, c in self._factors.items() if c.value.kind is Kind.CATEGORY]
        self._columns = list(itertools.islice(self._all_columns(formula.terms), MAX_COLUMNS + 1))
        categories = [self._factors[each].value for each in self._categories]
        self.rows = ModelRows(
            columns=tuple(each.step for each in self._columns),
            response=(response.number or response).step,
            factors=tuple(each.value.step for each in self._factors.values()),
            categories=tuple((each.step, len(each.levels) or 1) for each in categories),
            mask=table._selection.mask,
            title=self.text,
        )

    def _all_columns(self, terms: Sequence[Term]) -> Iterator[_Column]:
        """Terms with the same numbers in them stand together, and those with none come first."""
        by_numbers: dict[frozenset[Factor], list[Term]] = {frozenset(): []}
        for term in terms:
            by_numbers.setdefault(frozenset(term).difference(self._categories), []).append(term)
        for members in by_numbers.values():
            spanned: set[frozenset[Factor]] = set()
            for term in sorted(members, key=len):
                for coding in _codings([f for f in term if f in self._categories], spanned):
                    yield from self._coded(term, coding)

    def _coded(self, term: Term, coding: _Coding) -> Iterator[_Column]:
        choices = [
            self._choices(factor, self._factors[factor], coding.get(factor))
            for factor in term
            if factor in coding or factor not in self._categories
        ]
        for backwards in itertools.product(*reversed(choices)):  # The first factor runs fastest.
            parts = backwards[::-1]
            yield _Column(
                ":".join(each.name for each in parts) or INTERCEPT,
                reduce(partial(step, Verb.MULTIPLY), [each.step for each in parts] or [ONE]),
                tuple(level for each in parts for level in each.levels),
            )

    def _choices(self, factor: Factor, coded: Coded, in_full: bool | None) -> list[_Column]:
        name, value = printable(factor.text), coded.value
        if in_full is None:
            return [_Column(name, value.step, ())]
        return [
            _Column(
                f"{name}[{'' if in_full else 'T.'}{_level_name(level)}]",
                step(Verb.DUMMY, value.step, numbers=[place]),
                ((factor, place, in_full),),
            )
            for place, level in enumerate(value.levels)
            if in_full or place != (coded.reference or 0)
        ]

    def kept_columns(self, levels: Sequence[Totals]) -> tuple[list[int], list[str]]:
        """The places and the names of the columns that are left, once levels without rows go."""
        present = {f: each.counts() > 0 for f, each in zip(self._categories, levels, strict=True)}
        references = {factor: self._reference(factor, own) for factor, own in present.items()}
        kept = [
            place
            for place, column in enumerate(self._columns)
            if all(
                present[f][at] and (full or at != references[f]) for f, at, full in column.levels
            )
        ]
        return kept, [self._columns[place].name for place in kept]

    def _reference(self, factor: Factor, present: Mapping[int, bool] | Array) -> int:
        asked, value = self._factors[factor].reference, self._factors[factor].value
        places = [place for place in range(len(value.levels)) if present[place]]
        if asked is not None and places and asked not in places:
            raise InvalidInput(f"the reference of {factor.text!r:.200} has no row; choose another")
        return asked if asked is not None else next(iter(places), 0)


def as_gram(found: Totals, size: int) -> Array:
    """The symmetric matrix of integers, over `found.unit`."""
    gram, upper = np.zeros((size, size), object), np.triu_indices(size)
    gram[upper] = gram.T[upper] = found.whole[0]
    return gram
