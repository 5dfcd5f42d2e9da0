"""Sums over tables that lie side by side.

Each owner makes and shares the columns that it can make alone. The workers do the rest, so a step
that takes columns of two owners must be a polynomial.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce

from csacodes.arrays import building
from csacodes.arrays.refusals import NotOffered
from csacodes.errors import LimitExceeded
from csacodes.jobs.moments import ONES
from csacodes.ops.graph import Vertex
from csacodes.rows.formulas import text_of
from csacodes.rows.steps import RowStep, Verb, in_order, step
from csacodes.rows.work import Sums
from csacodes.tables.pool import Owner, Pool

_MOST_GROUPS = 256
_HIGHEST_POWER = 16


def _indicators(sums: Sums) -> list[RowStep]:
    """For each group, whether a row is in it."""
    if sums.cells > _MOST_GROUPS:
        raise LimitExceeded(f"side by side there are at most {_MOST_GROUPS} groups; take fewer")
    dummies = [
        [step(Verb.DUMMY, each, numbers=[place]) for place in range(size)]
        for each, size in sums.groups
    ]
    cells = itertools.product(*dummies) if dummies else ()
    return [reduce(partial(step, Verb.MULTIPLY), cell) for cell in cells]


def _constant_of(each: RowStep) -> float | None:
    known = each.verb is Verb.CONSTANT and each.numbers[0] == each.numbers[0]
    return each.numbers[0] if known else None


def _joined(each: RowStep, columns: dict[RowStep, Vertex]) -> Vertex:
    """A step on the columns of several owners."""
    parts = [columns[one] for one in each.inputs]
    last = _constant_of(each.inputs[-1])
    match each.verb:
        case Verb.ADD:
            return building.add(*parts)
        case Verb.SUBTRACT:
            return building.add(parts[0], building.multiply(building.constant(-1), parts[1]))
        case Verb.MULTIPLY | Verb.AND:
            return building.multiply(*parts)
        case Verb.DIVIDE if last and abs(last) > 1e-300:
            return building.multiply(parts[0], building.constant(Fraction(1 / last)))
        case Verb.POWER if last and last.is_integer() and 0 < last <= _HIGHEST_POWER:
            return building.power(parts[0], int(last))
        case Verb.LINEAR:
            weights = (building.constant(Fraction(weight)) for weight in each.numbers)
            return building.add(*map(building.multiply, weights, parts))
    raise NotOffered(
        f"{text_of(each)} takes columns of several owners, and none of them can work it out; side "
        "by side, such columns can only be added, subtracted and multiplied"
    )


def _columns(
    pool: Pool, roots: Sequence[RowStep], leaf_of: Callable[[Owner, Sequence[RowStep]], Vertex]
) -> dict[RowStep, Vertex]:
    """The roots as matrices of one column."""
    steps = in_order(roots)
    holders: dict[RowStep, frozenset[Owner]] = {}
    for each in steps:
        own = pool.holders(each.column)[:1] if each.column else ()
        holders[each] = frozenset(own).union(*(holders[one] for one in each.inputs))
    joint = [each for each in steps if len(holders[each]) > 1]
    given = dict.fromkeys([*roots, *(one for each in joint for one in each.inputs)])
    shared: dict[Owner, list[RowStep]] = defaultdict(list)
    columns = {}
    for each in given:
        if (value := _constant_of(each)) is not None and each not in roots:
            columns[each] = building.constant(Fraction(value))
        elif len(holders[each]) < 2:
            shared[next(iter(holders[each]), pool.owners[0])].append(each)
    for owner, own_steps in shared.items():
        leaf = leaf_of(owner, own_steps)
        columns |= {each: building.take(leaf, 1, [place]) for place, each in enumerate(own_steps)}
    for each in joint:
        columns[each] = _joined(each, columns)
    return columns


def joint_sums(
    pool: Pool, asked: Sequence[Sums], leaf_of: Callable[[Owner, Sequence[RowStep]], Vertex]
) -> Vertex:
    """All the sums in one vector. `leaf_of` gives the matrix of some steps of one owner."""
    assert not any(each.mask for each in asked)
    indicators = {each: _indicators(each) for each in asked}
    roots = [one for each in asked for one in (*indicators[each], *each.columns)]
    columns = _columns(pool, roots, leaf_of)
    ones = building.filled((pool.owners[0].info.rows, 1), 1)
    parts = []
    for each in asked:
        own = {ONES: ones} | {place: columns[one] for place, one in enumerate(each.columns)}
        if each.groups or len(each.pairs) <= 6:
            sides = zip(*map(sorted, each.pairs), strict=True)
            factors = [(building.concatenate([own[p] for p in side], 1), "np") for side in sides]
            if each.groups:
                members = building.concatenate([columns[one] for one in indicators[each]], 1)
                factors.append((members, "ng"))
            found = building.einsum(factors, "gp" if each.groups else "p")
            parts.append(building.reshape(found, (each.count,)))
        else:
            matrix = building.concatenate(list(own.values()), 1)
            gram = building.einsum([(matrix, "ni"), (matrix, "nj")], "ij")
            places = [(left + 1) * len(own) + right + 1 for left, right in each.pairs]
            parts.append(building.take(building.reshape(gram, (gram.size,)), 0, places))
    return building.concatenate(parts, 0)
