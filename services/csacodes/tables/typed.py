"""Row steps with their types, which follow pandas."""

import datetime
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any, cast

import numpy as np

from csacodes.arrays.refusals import NotOffered
from csacodes.columns import MAX_LEVELS, NUMERIC, UNTOLD, Kind, folded
from csacodes.errors import InvalidInput
from csacodes.rows.formulas import text_of
from csacodes.rows.steps import MISSING, SIGNS, ZERO, RowStep, Verb, constant, step
from csacodes.tables.extra import pandas

_LARGEST = 2**1023
_TIMES = (Kind.DATE, Kind.DURATION)
_WHOLE = (Kind.INTEGER, Kind.BOOLEAN)
_KEEP_WHOLE = (Verb.ADD, Verb.SUBTRACT, Verb.MULTIPLY, Verb.FLOOR_DIVIDE, Verb.REMAINDER)
_WITH_TIMES = {
    (Kind.DATE, Verb.SUBTRACT, Kind.DATE): Kind.DURATION,
    (Kind.DATE, Verb.SUBTRACT, Kind.DURATION): Kind.DATE,
    (Kind.DATE, Verb.ADD, Kind.DURATION): Kind.DATE,
    (Kind.DURATION, Verb.ADD, Kind.DATE): Kind.DATE,
    (Kind.DURATION, Verb.ADD, Kind.DURATION): Kind.DURATION,
    (Kind.DURATION, Verb.SUBTRACT, Kind.DURATION): Kind.DURATION,
    (Kind.DURATION, Verb.DIVIDE, Kind.DURATION): Kind.NUMBER,
    (Kind.DURATION, Verb.FLOOR_DIVIDE, Kind.DURATION): Kind.INTEGER,
    (Kind.DURATION, Verb.MULTIPLY, Kind.NUMBER): Kind.DURATION,
    (Kind.NUMBER, Verb.MULTIPLY, Kind.DURATION): Kind.DURATION,
    (Kind.DURATION, Verb.DIVIDE, Kind.NUMBER): Kind.DURATION,
}
_RELATIONS: dict[Any, Verb] = {
    **dict.fromkeys((operator.eq, operator.ne), Verb.EQUAL),
    **dict.fromkeys((operator.lt, operator.gt), Verb.LESS),
    **dict.fromkeys((operator.le, operator.ge), Verb.LESS_EQUAL),
}
_WORDS = {
    Kind.NUMBER: "a number",
    Kind.INTEGER: "a number",
    Kind.BOOLEAN: "true or false",
    Kind.CATEGORY: "a category",
    Kind.DATE: "a date",
    Kind.DURATION: "a duration",
    Kind.EMPTY: "missing",
}


@dataclass(frozen=True, eq=False)
class Typed:
    """A value in each row. The kind EMPTY is that of a missing constant.

    Attributes:
        step: For a category, it gives the place in `levels`. For text, only the gaps.
        declared: Whether pandas would have it as a categorical.
        number: For a category of numbers, those numbers.
        refusal: For text, why nothing but its gaps can be used.
        may_be_text: Whether its owner has not told if it holds numbers.
    """

    step: RowStep
    kind: Kind
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    declared: bool = False
    nullable: bool = False
    number: "Typed | None" = None
    refusal: str = ""
    may_be_text: bool = False

    def __str__(self) -> str:
        return text_of(self.step)


def unfit(value: Typed, what: str, cure: str = "") -> InvalidInput:
    """The error for a value of the wrong kind."""
    if value.kind in UNTOLD:
        return NotOffered(value.refusal)
    return NotOffered(f"{value} is {_WORDS[value.kind]}, and {what}{cure and '; '}{cure}")


def is_missing(value: Any) -> bool:
    return value is None or (np.ndim(value) == 0 and bool(pandas().isna(value)))


def _microseconds(moment: Any) -> float:
    return float(moment.as_unit("us").to_numpy().astype(np.int64))


def as_typed(value: Any, beside: Kind = Kind.NUMBER) -> Typed:
    """A constant. Text is taken for a date or a duration if it stands `beside` one."""
    if isinstance(value, Typed):
        return value
    if value is None or (pandas().api.types.is_scalar(value) and is_missing(value)):
        return Typed(MISSING, Kind.EMPTY)
    try:
        if isinstance(value, datetime.timedelta | np.timedelta64) or (
            isinstance(value, str) and beside is Kind.DURATION
        ):
            return Typed(constant(_microseconds(pandas().Timedelta(value))), Kind.DURATION)
        if isinstance(value, datetime.date | np.datetime64) or (
            isinstance(value, str) and beside is Kind.DATE
        ):
            return Typed(constant(_microseconds(pandas().Timestamp(value))), Kind.DATE)
    except (ValueError, OverflowError):
        raise InvalidInput(f"{value!r:.80} is not {_WORDS[beside]}") from None
    if isinstance(value, bool | np.bool_):
        return Typed(constant(float(value)), Kind.BOOLEAN)
    if not isinstance(value, Real):
        what = f"the text {value!r:.80}" if isinstance(value, str) else f"a {type(value).__name__}"
        raise NotOffered(
            f"{what} cannot stand here; a row step takes the table's own columns and single "
            "values, such as a number or a summary that has been computed"
        )
    if not -_LARGEST < cast(float, value) < _LARGEST:
        raise InvalidInput(f"a row step takes only finite numbers, and not {value!r:.40}")
    whole = isinstance(value, int | np.integer)
    return Typed(constant(float(value)), Kind.INTEGER if whole else Kind.NUMBER)


def as_number(value: Typed, what: str) -> Typed:
    value = value.number or value
    if value.kind not in (*NUMERIC, Kind.EMPTY):
        cures = {
            Kind.DURATION: "take its .dt.days",
            Kind.DATE: "subtract another date, and take .dt.days",
            Kind.CATEGORY: "compare it with a level, count its values, or group by it",
        }
        raise unfit(value, f"{what} needs numbers", cures.get(value.kind, ""))
    return value


def as_condition(value: Typed, what: str) -> Typed:
    if value.kind not in (Kind.BOOLEAN, Kind.EMPTY) and not value.may_be_text:
        raise unfit(value, f"{what} needs true or false", "compare it, in brackets, as in (x > 0)")
    return value


def isna(value: Typed) -> Typed:
    return Typed(step(Verb.ISNA, value.step), Kind.BOOLEAN)


def negated(value: Typed) -> Typed:
    inner = as_condition(value, "~").step
    return Typed(step(Verb.NOT, inner), Kind.BOOLEAN, nullable=value.nullable)


def logical(verb: Verb, left: Any, right: Any) -> Typed:
    a, b = (as_condition(as_typed(each), SIGNS[verb]) for each in (left, right))
    return Typed(step(verb, a.step, b.step), Kind.BOOLEAN, nullable=a.nullable or b.nullable)


def all_of(conditions: Iterable[RowStep]) -> RowStep | None:
    listed = list(conditions)
    return reduce(lambda a, b: step(Verb.AND, a, b), listed) if listed else None


def arithmetic(verb: Verb, left: Any, right: Any) -> Typed:
    beside = next(each.kind for each in (left, right) if isinstance(each, Typed))
    a, b = (as_typed(each, beside) for each in (left, right))
    a, b, sign = a.number or a, b.number or b, SIGNS[verb]
    if a.kind in _TIMES or b.kind in _TIMES:
        first, second = (Kind.NUMBER if each.kind in NUMERIC else each.kind for each in (a, b))
        if (first, verb, second) not in _WITH_TIMES:
            time = a if a.kind in _TIMES else b
            raise unfit(time, f"cannot go into this {sign}", "subtract dates, and take .dt.days")
        return Typed(step(verb, a.step, b.step), _WITH_TIMES[first, verb, second])
    a, b = as_number(a, sign), as_number(b, sign)
    kind = Kind.NUMBER
    counts_up = verb is Verb.POWER and b.step.verb is Verb.CONSTANT and b.step.numbers[0] >= 0
    if a.kind in _WHOLE and b.kind in _WHOLE and (verb in _KEEP_WHOLE or counts_up):
        kind = Kind.INTEGER
    if a.kind is b.kind is Kind.BOOLEAN:
        if verb is not Verb.MULTIPLY:  # pandas takes + for |, which few expect.
            raise unfit(a, f"{sign} of two such has two meanings", "use | or .astype(int)")
        kind = Kind.BOOLEAN
    return Typed(step(verb, a.step, b.step), kind, nullable=a.nullable or b.nullable)


def function(verb: Verb, value: Typed) -> Typed:
    if verb is Verb.ABS and value.kind in (Kind.DURATION, *_WHOLE):
        return Typed(step(verb, value.step), value.kind, nullable=value.nullable)
    return Typed(step(verb, as_number(value, verb).step), Kind.NUMBER, nullable=value.nullable)


def _level_place(value: Typed, level: Any) -> int | None:
    """None if no owner has the level. One that is spelled nearly alike is surely a slip."""
    if not pandas().api.types.is_hashable(level) or isinstance(level, Typed):
        raise unfit(value, "is compared with single levels")
    if level in value.levels:
        return value.levels.index(level)
    for own in value.levels:
        if folded(str(own)) == folded(str(level)):
            raise InvalidInput(f"{value} has no level {level!r:.80}; it has {own!r:.80}")
    return None


def recoded(value: Typed, levels: Sequence[Any]) -> Typed:
    """The same category with other `levels`, which include its own."""
    levels = tuple(levels)
    if len(levels) > MAX_LEVELS:
        raise InvalidInput(f"a category has at most {MAX_LEVELS} levels")
    if levels[: len(value.levels)] == value.levels:
        return replace(value, levels=levels)
    places = {level: place for place, level in enumerate(value.levels)}
    numbers = [places.get(level, -1 - place) for place, level in enumerate(levels)]
    return replace(value, step=step(Verb.PLACE, value.step, numbers=numbers), levels=levels)


def _with_common_levels(a: Typed, b: Typed) -> tuple[Typed, Typed]:
    levels = [*a.levels, *(level for level in b.levels if level not in a.levels)]
    if not a.declared and all(isinstance(level, str) for level in levels):
        levels.sort()
    return recoded(a, levels), recoded(b, levels)


def _comparable(a: Typed, other: Any, in_order: bool) -> tuple[Typed, Typed]:
    """Both sides of a comparison, with steps that can be compared as numbers."""
    if a.may_be_text and isinstance(other, str):
        return a, Typed(ZERO, a.kind)  # The owner refuses any comparison.
    other_is_category = isinstance(other, Typed) and other.kind is Kind.CATEGORY
    if a.number and not (a.ordered and in_order and not isinstance(other, Typed)):
        a = a.number
    if a.kind is not Kind.CATEGORY:
        b = as_typed(other, a.kind) if a.kind not in UNTOLD else a
        b = b.number or b
        if a.kind in _TIMES and b.kind in (a.kind, Kind.EMPTY):
            return a, b
        return as_number(a, "this comparison"), as_number(b, "this comparison")
    if in_order and a.levels and not a.ordered:
        cure = "use isin, or have its owners declare categoriesOrdered in their schemas"
        raise unfit(a, "its levels have no order", cure)
    if other_is_category:
        if in_order and a.levels != other.levels:
            raise unfit(other, f"has other levels than {a}, so they have no common order")
        return _with_common_levels(a, other)
    if not isinstance(other, Typed) and is_missing(other):
        return a, Typed(MISSING, Kind.EMPTY)
    place = _level_place(a, other)
    if place is None and in_order and a.levels:
        raise unfit(a, f"has no level {other!r:.80}")
    return a, Typed(constant(-1 if place is None else place), Kind.INTEGER)


def compare(relation: Callable[[Any, Any], Any], left: Typed, right: Any) -> Typed:
    """`relation` is one of the six from the module `operator`."""
    a, b = _comparable(left, right, relation not in (operator.eq, operator.ne))
    if relation in (operator.gt, operator.ge):
        a, b = b, a
    found = step(_RELATIONS[relation], a.step, b.step)
    if relation is operator.ne:
        found = step(Verb.NOT, found)
    if nullable := a.nullable or b.nullable:
        unknown = step(Verb.OR, isna(a).step, isna(b).step)
        found = step(Verb.WHERE, unknown, MISSING, found)
    return Typed(found, Kind.BOOLEAN, nullable=nullable)


def isin(value: Typed, wanted: Any) -> Typed:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        raise NotOffered(f"isin takes a list of values, and not {wanted!r:.80}")
    listed = list(wanted)
    numbers = set()
    for each in listed:
        if not is_missing(each):
            numbers.add(_comparable(value, each, False)[1].step.numbers[0])
    plain = _comparable(value, None, False)[0]
    places = step(Verb.PLACE, plain.step, numbers=sorted(numbers))
    found = step(Verb.NOT, step(Verb.ISNA, places))
    if any(map(is_missing, listed)):
        found = step(Verb.OR, found, isna(value).step)
    return Typed(found, Kind.BOOLEAN)


def _alike(value: Typed, other: Any, what: str) -> tuple[Typed, Typed]:
    """Two values that may stand in one column. The first has that column's type."""
    if value.kind is Kind.EMPTY and isinstance(other, Typed):
        return replace(other, step=value.step, number=None), other
    missing = not isinstance(other, Typed) and is_missing(other)
    if value.number and not missing:
        value = value.number
    if value.kind is Kind.CATEGORY or (value.may_be_text and isinstance(other, str)):
        value = replace(value, kind=Kind.CATEGORY)
        if missing:
            return value, Typed(MISSING, Kind.EMPTY)
        if not isinstance(other, Typed):
            _level_place(value, other)
            other = Typed(ZERO, Kind.CATEGORY, (other,))
        if other.kind is not Kind.CATEGORY:
            raise unfit(other, f"cannot stand for a level of {value}")
        return _with_common_levels(value, other)
    other = as_typed(other, value.kind) if value.kind not in UNTOLD else value
    if value.kind in _TIMES and other.kind in (value.kind, Kind.EMPTY):
        return value, other
    a, b = as_number(value, what), as_number(other, what)
    kind = Kind.INTEGER if {a.kind, b.kind} <= set(_WHOLE) else Kind.NUMBER
    if a.kind is Kind.BOOLEAN and b.kind in (Kind.BOOLEAN, Kind.EMPTY):
        kind = Kind.BOOLEAN
    if a.kind is Kind.INTEGER and b.kind is Kind.EMPTY and a.nullable:
        kind = Kind.INTEGER
    return Typed(a.step, kind, nullable=a.nullable or b.nullable), b


def kept_where(value: Typed, condition: RowStep) -> Typed:
    """The value, with gaps where the condition is not true. Text too may lose rows like this."""
    number = value.number and kept_where(value.number, condition)
    kind = Kind.NUMBER if value.kind is Kind.INTEGER and not value.nullable else value.kind
    chosen = step(Verb.WHERE, condition, value.step, MISSING)
    return replace(value, step=chosen, kind=kind, number=number)


def where(condition: Typed, value: Any, other: Any) -> Typed:
    test = as_condition(condition, "where").step
    if isinstance(value, str):
        is_date = isinstance(other, Typed) and other.kind in _TIMES
        value = as_typed(value, other.kind) if is_date else Typed(ZERO, Kind.CATEGORY, (value,))
    value = as_typed(value)
    if not isinstance(other, Typed) and is_missing(other):
        return kept_where(value, test)
    a, b = _alike(value, other, "where")
    return replace(a, step=step(Verb.WHERE, test, a.step, b.step), number=None)


def fillna(value: Typed, other: Any) -> Typed:
    return where(negated(isna(value)), value, other)


def clip(value: Typed, lower: Any, upper: Any) -> Typed:
    """As in pandas, a bound that is missing does not bound."""
    if isinstance(lower, Real) and isinstance(upper, Real) and upper < lower:
        lower, upper = upper, lower
    value = value if value.kind in _TIMES else as_number(value, "clip")
    for verb, bound, open_end in (
        (Verb.MAXIMUM, lower, -math.inf),
        (Verb.MINIMUM, upper, math.inf),
    ):
        if isinstance(bound, Typed) or not (is_missing(bound) or bound == open_end):
            value, limit = _alike(value, bound, "clip")
            clipped = step(verb, value.step, limit.step)
            if isinstance(bound, Typed):
                clipped = step(Verb.WHERE, isna(limit).step, value.step, clipped)
            value = replace(value, step=clipped)
    return value


def cut(value: Typed, bins: Any, labels: Any, right: bool, include_lowest: bool) -> Typed:
    value = as_number(value, "cut")
    if np.ndim(bins) != 1:
        raise NotOffered("cut needs its edges, as in [0, 40, 65, np.inf]: no one knows the range")
    try:
        edges = [float(edge) for edge in bins]
        named = None if labels is False else labels
        empty = pandas().cut(np.empty(0), bins, right, named, include_lowest=include_lowest)
    except (ValueError, TypeError, OverflowError) as error:
        raise InvalidInput(f"cut: {str(error)[:200]}") from None
    if not 2 <= len(edges) <= MAX_LEVELS + 1:
        raise InvalidInput(f"cut takes 2 to {MAX_LEVELS + 1} edges")
    if include_lowest and right:
        edges[0] = math.nextafter(edges[0], -math.inf)
    places = step(Verb.CUT_RIGHT if right else Verb.CUT_LEFT, value.step, numbers=edges)
    if labels is False:
        return Typed(places, Kind.INTEGER)
    return Typed(places, Kind.CATEGORY, tuple(empty.categories), ordered=True, declared=True)
