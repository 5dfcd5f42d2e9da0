"""Lazy arrays put in step by the rule of `jobs.meeting`, and the labels of what is joined."""

import dataclasses
import hashlib
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial

from csacodes.arrays import building, owners
from csacodes.arrays.leaves import Held
from csacodes.arrays.remarks import note_pairing
from csacodes.arrays.terms import Names, Term
from csacodes.jobs.meeting import Agreement, Side, agree, refuse_order, says_who
from csacodes.numbers import AxisLabels
from csacodes.ops.graph import Indices, Untraceable, Vertex

#: A term's place among the operands, and one of its axes.
_Axis = tuple[int, int]


def _sorted_by_owners(term: Term, axis: int, labels: AxisLabels) -> Vertex:
    """The vertex of `term` once its sources have sorted their rows by label.

    Raises Untraceable unless the axis runs along whole tables at sources that can sort them.
    """

    def end(each: Vertex, place: int | None) -> Vertex | None:
        if place is None or not isinstance(each, Held):
            return None
        own = each.data.labels.get(place - len(each.shape))
        if each.works and place == len(each.shape) - 2 and own and own.same_order(labels):
            return each.sorted
        return each if building.repeats_along(each, place) else None

    return building.replaced_along(term.vertex, axis, term.shape[axis], end)


def _title(term: Term, axis: int) -> str:
    names = term.names[axis]
    return (
        f"the {'columns' if names and names.of_columns else 'rows'} of {term.title or 'a constant'}"
    )


class _Meeting:
    """Axes that are walked in step. It replaces terms in the list that it is given."""

    def __init__(self, terms: list[Term], axes: Sequence[_Axis]) -> None:
        self._terms, self._axes = terms, axes

    def _names(self) -> list[Names | None]:
        return [self._terms[i].names[axis] for i, axis in self._axes]

    def _side(self, i: int, axis: int) -> Side:
        term = self._terms[i]
        names = term.names[axis]
        title, is_level = partial(_title, term, axis), partial(term.is_level, axis)
        return Side(names.labels if names else None, title, is_level)

    def _are_parts_of_one_axis(self) -> bool:
        """As in x[1:] - x[:-1], where the labels differ on purpose."""
        first, *others = filter(None, self._names())
        return (
            any(names.cut for names in (first, *others))
            and all(names.origin is first.origin for names in others)
            and not all(names.labels.same_order(first.labels) for names in others)
        )

    def _result(self, agreed: Agreement) -> Names:
        first = next(filter(None, self._names()))
        if agreed.labels is first.labels:
            return first
        if agreed.as_first:
            return dataclasses.replace(first, labels=agreed.labels)
        back = None
        if first.labels.names and not first.shuffled:
            back = tuple(agreed.labels.positions(first.labels.names))
        return dataclasses.replace(first, labels=agreed.labels, shuffled=True, back=back)

    def _move(self, sides: Sequence[Side], agreed: Agreement, result: Names) -> None:
        for side, positions in agreed.moves.items():
            i, axis = self._axes[side]
            term, labels = self._terms[i], sides[side].labels
            assert labels
            if positions is not None:
                vertex = building.take(term.vertex, axis, positions)
            else:
                try:
                    vertex = _sorted_by_owners(term, axis, labels)
                except Untraceable:
                    other = next(s for s in sides if s.labels and s is not sides[side])
                    refuse_order(sides[side], other, "their holder cannot sort them")
            names = [result if each == axis else own for each, own in enumerate(term.names)]
            self._terms[i] = term.viewed(vertex, names)

    def pair(self) -> Names | None:
        """Returns the labels that the axes then share."""
        if len(self._axes) == 1:
            return self._names()[0]
        axes, terms = self._axes, self._terms
        if any(self._names()) and self._are_parts_of_one_axis():
            return None
        if any(names and names.shuffled for names in self._names()) and any(
            not terms[i].names[axis] and not terms[i].is_level(axis) for i, axis in axes
        ):  # A position means one in the order in which the rows were given.
            for i, axis in axes:
                terms[i] = terms[i].settled(axis)
        sides = [self._side(i, axis) for i, axis in axes]
        length = terms[axes[0][0]].shape[axes[0][1]]
        owners.note_rows_by_position(
            [(terms[i], axis) for i, axis in axes],
            lambda place: says_who(sides[place].labels, length),
        )
        if not (agreed := agree(sides)):
            return None
        result = self._result(agreed)
        self._move(sides, agreed, result)
        return result


def paired(
    terms: Sequence[Term], indices: Sequence[Indices], stretching: bool = True
) -> tuple[list[Term], dict[Hashable, Names | None]]:
    """The terms with equal labels in equal places, and the labels for each of the `indices`.

    With `stretching`, an axis of length 1 meets nothing, and one of another length is left for the
    caller to refuse.
    """
    note_pairing()
    terms = list(terms)
    meetings: dict[Hashable, list[_Axis]] = defaultdict(list)
    for position, own in enumerate(indices):
        for axis, index in enumerate(own):
            meetings[index].append((position, axis))
    found = {}
    for index, axes in meetings.items():
        if stretching:
            longest = max(terms[i].shape[axis] for i, axis in axes)
            axes = [(i, axis) for i, axis in axes if terms[i].shape[axis] == longest]
            axes = axes[:1] if longest == 1 else axes
        found[index] = _Meeting(terms, axes).pair()
    return terms, found


def joined(terms: Sequence[Term], axis: int) -> Names | None:
    """The labels along the axis of a concatenation."""
    parts = [(term.names[axis], term.shape[axis]) for term in terms if term.shape[axis]]
    named = [names for names, _ in parts if names]
    if len(parts) == 1 or not named:
        return named[0] if named else None
    shuffled = any(names.shuffled for names in named)
    if all(names.of_columns and names.labels.names for names in named):
        listed: list[str] = []
        for names, length in parts:
            places = range(len(listed), len(listed) + length)
            listed += (names.labels.names or []) if names else [f"({place})" for place in places]
        labels = AxisLabels(listed)
    elif len(named) < len(parts) and not shuffled:
        return None
    elif len(named) == len(parts) and all(names.labels.names for names in named):
        labels = AxisLabels(name for names in named for name in names.labels.names or ())
    else:
        digests = (names.labels.order_digest if names else b"%d" % n for names, n in parts)
        labels = AxisLabels.hidden(hashlib.sha256(b"".join(digests)).digest(), b"")
    return Names(labels, labels, named[0].of_columns, shuffled=shuffled)
