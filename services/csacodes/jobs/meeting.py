"""The one rule for axes that are walked in step: equal labels meet, in the order of the first.

Plain operations and lazy arrays both ask `agree`. They differ only in how they carry out its moves.
No error here advises pairing by position, as that is a wrong answer whenever the labels are right.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from csacodes.errors import InvalidInput
from csacodes.names import parts_of, telling_rows
from csacodes.numbers import AxisLabels

_LISTED = 8


@dataclass(frozen=True)
class Side:
    """One of the axes that meet. What is slow to find out is a function."""

    labels: AxisLabels | None
    #: As in "the rows of a".
    title: Callable[[], str]
    #: For an axis with no labels, whether it is the same all along, so that any order is right.
    is_level: Callable[[], bool] = lambda: False
    #: Whether it cannot be reordered.
    stored: bool = False


@dataclass(frozen=True)
class Agreement:
    """How the sides come into one order."""

    #: What they all have afterwards.
    labels: AxisLabels
    #: For each side that moves, where its labels are now; None if only its holder can sort it.
    moves: dict[int, list[int] | None]
    #: Whether that is the order of the first side that has labels.
    as_first: bool = True


def refuse(first: Side, second: Side, problem: str, cure: str) -> NoReturn:
    raise InvalidInput(f"{first.title()} do not match {second.title()}: {problem}; {cure}")


def refuse_order(first: Side, second: Side, reason: str) -> NoReturn:
    problem = f"they have the same labels in another order, and {reason}"
    refuse(first, second, problem, "put them in the same order")


def _depth(labels: AxisLabels) -> int:
    return len(parts_of(labels.names[0])) if labels.names else 0


def _with_full_names(labels: dict[int, AxisLabels]) -> dict[int, AxisLabels]:
    """Names of one row stand for those of a header of several, if that has the same row."""
    full = max(labels.values(), key=_depth).names or []
    found = dict(labels)
    for row in telling_rows(full):
        by_short = dict(zip(row, full, strict=True))
        for place, own in labels.items():
            if found[place] is own and own.names and set(own.names) == set(row):
                found[place] = AxisLabels([by_short[name] for name in own.names])
    return found


def _check_same_labels(first: Side, second: Side, ours: AxisLabels, theirs: AxisLabels) -> None:
    if ours.names and theirs.names and set(ours.names) != set(theirs.names):
        extras = {
            "first": set(ours.names) - set(theirs.names),
            "second": set(theirs.names) - set(ours.names),
        }
        only = [
            f"only the {which} has {', '.join(f'{name!r:.60}' for name in sorted(extra)[:_LISTED])}"
            for which, extra in extras.items()
            if extra
        ]
        problem = f"they have different labels, as {', and '.join(only)}"
        refuse(first, second, problem, "label them alike")
    if not ours.set_digest or not theirs.set_digest:
        problem = "they differ, and a label repeats, or hidden labels were cut or joined"
        refuse(first, second, problem, "make the labels unique, and put them in the same order")
    if ours.set_digest != theirs.set_digest:
        refuse(first, second, "they have different labels", "label them alike")


def agree(sides: Sequence[Side], any_order: bool = False) -> Agreement | None:
    """The moves after which equal labels meet, or None if no side has labels.

    `any_order` says that the order leaves no trace in the result, so that stored data may lead.
    """
    labels = {place: side.labels for place, side in enumerate(sides) if side.labels}
    if not labels:
        return None
    first = next(iter(labels))
    leader = next((p for p in labels if sides[p].stored), first) if any_order else first

    def apart() -> list[int]:
        ours = labels[leader]
        return [p for p, own in labels.items() if own is not ours and not own.same_order(ours)]

    if apart():
        labels = _with_full_names(labels)
    if not (movers := apart()):
        return Agreement(labels[leader], {})
    for place in movers:
        _check_same_labels(sides[leader], sides[place], labels[leader], labels[place])
    pair = sides[leader], sides[movers[0]]
    if not all(side.labels or side.is_level() for side in sides):
        refuse_order(*pair, "it is not clear which order a third that has no labels should follow")
    common, wanted = labels[leader], labels[leader].names
    if any(labels[place].names is None for place in (leader, *movers)):
        # Labels that stay with their holders can only meet in sorted order.
        digest, wanted = common.set_digest, None
        common = (
            AxisLabels(sorted(common.names)) if common.names else AxisLabels.hidden(digest, digest)
        )
        movers = [place for place, own in labels.items() if own.order_digest != digest]
    if any(sides[place].stored for place in movers):
        refuse_order(*pair, "stored data cannot be reordered")
    moves = {
        place: None if labels[place].names is None else labels[place].positions(wanted)
        for place in movers
    }
    return Agreement(common, moves, as_first=first not in moves)


def says_who(labels: AxisLabels | None, length: int) -> bool:
    """Whether rows have labels that are more than their numbers, as R and pandas write those."""
    return labels is not None and not labels.counts_rows(length)


def by_position(titles: Sequence[str]) -> str:
    """What a plan and a report say of rows that no labels pair."""
    return f"the rows of {' and '.join(titles)} are paired by position"
