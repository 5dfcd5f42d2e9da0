"""Whose rows an axis runs along, and what to say where those of different owners come together."""

import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from csacodes.arrays.building import repeats_along
from csacodes.arrays.leaves import Data, Held
from csacodes.arrays.remarks import Weight, position_was_asked_for, remark
from csacodes.arrays.terms import Term
from csacodes.errors import InvalidInput
from csacodes.jobs.meeting import by_position, says_who
from csacodes.names import names_a_key
from csacodes.ops.graph import Vertex
from csacodes.ops.steps import Verb, tracks

_LISTED = 8
#: For each axis, one input of each owner whose rows it runs along.
_Owners = tuple[dict[object, Data], ...]
_found: weakref.WeakKeyDictionary[Vertex, _Owners] = weakref.WeakKeyDictionary()


def _owners(each: Vertex) -> _Owners:
    if each not in _found:
        found: _Owners = tuple({} for _ in each.shape)
        if isinstance(each, Held) and each.shape:
            rows = max(len(each.shape) - 2, 0)
            if not repeats_along(each, rows):  # A column of ones is nobody's.
                found[rows][each.data.owner] = each.data
        elif each.inputs:
            given, result = tracks(each.step, [one.shape for one in each.inputs], each.shape)
            in_place = each.verb in (Verb.SLICE, Verb.TAKE, Verb.CONCATENATE)
            for one, names in zip(each.inputs, given, strict=True):
                for axis, (name, own) in enumerate(zip(names, _owners(one), strict=True)):
                    if in_place or (name is not None and name in result):
                        found[axis if in_place else result.index(name)].update(own)
        _found[each] = found
    return _found[each]


def _columns(data: Data) -> list[str]:
    labels = data.labels.get(-1) if len(data.shape) == 2 else None
    return (labels.names or []) if labels else []


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:_LISTED])


def _hold_the_same(first: Data, second: Data, name: str) -> bool:
    """Whether the client can see that both tables have the same entries under `name`."""
    columns = []
    for data in (first, second):
        place = _columns(data).index(name)
        if data.array is None or place in data.faults:
            return False
        columns.append(data.array[:, place])
    return np.array_equal(columns[0], columns[1])


def _check_no_key_is_ignored(first: Data, second: Data) -> None:
    """Rows are paired by position, though a column of both tables may say which go together."""
    ours, theirs = _columns(first), _columns(second)
    keys = [[name for name in own if names_a_key(name)] for own in (ours, theirs)]
    # Tables of the same columns are alike in all else too, as two visits are.
    alike = set(ours) == set(theirs)
    shared = [name for name in (keys[0] if alike else ours) if name and name in theirs]
    differing = [name for name in shared if not _hold_the_same(first, second, name)]
    both_keyed = all(keys) and not set(keys[0]) & (set(shared) - set(differing))
    if not differing and not both_keyed:
        return
    what = f"both have {_listed(differing)}"
    if not differing:
        what = f"they have {_listed(keys[0])} and {_listed(keys[1])}"
    text = (
        f"{by_position([first.title, second.title])}, though {what}; if that names the rows, make "
        "it the first column and read it with --row-labels yes, or make it a frame's index, and "
        "otherwise rename it"
    )
    if position_was_asked_for():
        remark(Weight.WARNING, text)
    elif both_keyed and (first.array is None or ours.index(keys[0][0]) in first.faults):
        raise InvalidInput(text)
    else:
        remark(Weight.DOUBT, text)


def note_rows_by_position(
    axes: Sequence[tuple[Term, int]], is_labelled: Callable[[int], bool]
) -> None:
    """Remark on axes that meet, if they are rows of different owners that no labels pair."""
    owners = {place: _owners(term.vertex)[axis] for place, (term, axis) in enumerate(axes)}
    owners = {place: own for place, own in owners.items() if own}
    if len({frozenset(own) for own in owners.values()}) < 2:
        return
    blank = [place for place in owners if not is_labelled(place)]
    for place in [place for place in blank if axes[place][0].is_level(axes[place][1])]:
        blank.remove(place)
        del owners[place]
    if not blank or len({frozenset(own) for own in owners.values()}) < 2:
        return
    tables = [next(iter(own.values())) for own in owners.values()]
    titles = dict.fromkeys(data.title for own in owners.values() for data in own.values())
    remark(Weight.POSITION, by_position(list(titles)))
    for first, second in combinations(tables, 2):
        if first.owner != second.owner:
            _check_no_key_is_ignored(first, second)


def note_shared_columns(tables: Sequence[Term], axis: int) -> None:
    """Warn of a name that the columns of different inputs have, as they are laid side by side."""
    named = [(term, names) for term in tables if (names := term.names[axis]) and names.of_columns]
    origins = {(name, id(n.origin)) for _, n in named for name in n.labels.names or () if name}
    counts = Counter(name for name, _ in origins if not name.startswith("(") or "'" in name)
    if shared := sorted(name for name, count in counts.items() if count > 1):
        titles = " and ".join(dict.fromkeys(term.title for term, _ in named))
        remark(
            Weight.WARNING,
            f"side by side, the tables of {titles} each have {_listed(shared)}; both are kept, and "
            "nothing checks that they agree",
        )


def note_shared_rows(tables: Sequence[Term], axis: int) -> None:
    """Warn of a row label that two pooled inputs have, as far as the client can see."""
    seen: dict[str | bytes, tuple[Term, object]] = {}
    for term in tables:
        names, length = term.names[axis], term.shape[axis]
        if not names or names.of_columns or not says_who(names.labels, length):
            continue
        labels = names.labels
        if labels.names and all(name.isdigit() and int(name) < 4 * length for name in labels.names):
            continue  # They are what is left of the rows' numbers after a filter.
        own: list[str | bytes] = [labels.set_digest or labels.order_digest, *(labels.names or ())]
        for label in own:
            other, origin = seen.setdefault(label, (term, names.origin))
            if origin is not names.origin:
                remark(
                    Weight.WARNING,
                    f"{other.title} and {term.title} have a row label in common, so the pool may "
                    "count a row twice",
                )
                break
