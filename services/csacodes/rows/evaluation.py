"""Row steps run on a block of rows.

An infinite value is an error only in a row that is used, so that a filter can keep log(0) out. So
each value goes with a record of the rows in which an infinite one went into it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.rows.formulas import text_of
from csacodes.rows.steps import READING, RowStep, Verb

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_UFUNCS: dict[Verb, Callable[..., Any]] = {
    Verb.ADD: np.add,
    Verb.SUBTRACT: np.subtract,
    Verb.MULTIPLY: np.multiply,
    Verb.DIVIDE: np.divide,
    Verb.FLOOR_DIVIDE: np.floor_divide,
    Verb.REMAINDER: np.remainder,
    Verb.POWER: np.power,
    Verb.MINIMUM: np.minimum,
    Verb.MAXIMUM: np.maximum,
    Verb.ABS: np.abs,
    Verb.LOG: np.log,
    Verb.LOG2: np.log2,
    Verb.LOG10: np.log10,
    Verb.LOG1P: np.log1p,
    Verb.EXP: np.exp,
    Verb.SQRT: np.sqrt,
    Verb.EQUAL: np.equal,
    Verb.LESS: np.less,
    Verb.LESS_EQUAL: np.less_equal,
    Verb.ISNA: np.isnan,
}


class Value(NamedTuple):
    floats: Floats
    #: For each row, 1 more than the number of a step that was infinite, or 0. None if all are 0.
    spoiled: NDArray[np.int32] | None = None


def _log_factorial(values: Floats) -> Floats:
    distinct, places = np.unique(values, return_inverse=True)
    found = [
        math.inf if x > 1e300 else math.lgamma(x + 1) if x >= 0 else math.nan
        for x in distinct.tolist()
    ]
    return np.array(found)[places]


def _place(values: Floats, numbers: Sequence[float]) -> Floats:
    if not numbers:
        return np.full(len(values), np.nan)
    order = np.argsort(numbers)
    rising = np.array(numbers)[order]
    near = np.minimum(np.searchsorted(rising, values), len(rising) - 1)
    return np.where(rising[near] == values, order[near], np.nan)


def _cut(values: Floats, edges: Sequence[float], closed_right: bool) -> Floats:
    places = np.searchsorted(edges, values, "left" if closed_right else "right") - 1
    return np.where((places >= 0) & (places < len(edges) - 1), places, np.nan)


def apply(each: RowStep, inputs: list[Floats], rows: int) -> Any:
    """The values of a step that reads no column, from those of its inputs."""
    verb, numbers = each.verb, each.numbers
    if verb in _UFUNCS:
        return _UFUNCS[verb](*inputs)
    match verb:
        case Verb.CONSTANT:
            return np.broadcast_to(numbers[0], rows)
        case Verb.AND | Verb.OR:  # One input may decide, though the other is a gap.
            a, b = inputs
            deciding = float(verb is Verb.OR)
            decided = (a == deciding) | (b == deciding)
            return np.where(decided, deciding, np.where(np.isnan(a + b), np.nan, 1 - deciding))
        case Verb.NOT:
            return 1 - inputs[0]
        case Verb.WHERE:
            return np.where(inputs[0] == 1, inputs[1], inputs[2])
        case Verb.PLACE:
            return _place(inputs[0], numbers)
        case Verb.DUMMY:
            return np.where(np.isnan(inputs[0]), np.nan, inputs[0] == numbers[0])
        case Verb.CUT_RIGHT | Verb.CUT_LEFT:
            return _cut(inputs[0], numbers, verb is Verb.CUT_RIGHT)
        case Verb.LOG_FACTORIAL:
            return _log_factorial(inputs[0])
        case Verb.SQUARED_LENGTH:
            return np.square(np.reshape(numbers, (len(inputs), -1)) @ np.array(inputs)).sum(axis=0)
    total = np.zeros(rows)
    for weight, term in zip(numbers, inputs, strict=True):
        total += weight * term
    return total


def _inherited(verb: Verb, inputs: list[Value]) -> NDArray[np.int32] | None:
    """The rows that the inputs spoil: not those of a branch that is not taken."""
    if all(each.spoiled is None for each in inputs):
        return None
    marks = [0 if each.spoiled is None else each.spoiled for each in inputs]
    if verb is Verb.WHERE:
        marks = [marks[0], np.where(inputs[0].floats == 1, marks[1], marks[2])]
    spoiled: Any = np.zeros(len(inputs[0].floats), np.int32)
    for mark in marks:
        spoiled = np.where(spoiled, spoiled, mark)
    if verb in (Verb.AND, Verb.OR):
        for each, mark in zip(inputs, marks, strict=True):
            spoiled[(each.floats == float(verb is Verb.OR)) & (mark == 0)] = 0
    return spoiled if spoiled.any() else None


class Evaluation:
    """The values of some steps in one block of rows."""

    def __init__(
        self, steps: Sequence[RowStep], read: Callable[[RowStep], Floats], rows: int
    ) -> None:
        """`steps` are in order, and `read` gives the values of those that read a column."""
        self._steps, self.rows = steps, rows
        self.values: dict[RowStep, Value] = {}
        self._gaps: dict[RowStep, Flags | None] = {}
        with np.errstate(all="ignore"):
            for number, each in enumerate(steps, 1):
                inputs = [self.values[one] for one in each.inputs]
                if each.verb in READING:
                    floats = read(each)
                else:
                    floats = apply(each, [one.floats for one in inputs], rows)
                floats, spoiled = (
                    floats.astype(np.float64, copy=False),
                    _inherited(each.verb, inputs),
                )
                if np.isfinite(floats).all():
                    self._gaps[each] = None
                elif (infinite := np.isinf(floats)).any():
                    own = infinite * np.int32(number)
                    spoiled = own if spoiled is None else np.where(spoiled, spoiled, own)
                self.values[each] = Value(floats, spoiled)

    def gaps(self, each: RowStep) -> Flags | None:
        """The rows in which a step is missing, and not for an infinite value; None if none is."""
        if each not in self._gaps:
            floats, spoiled = self.values[each]
            gaps = np.isnan(floats) if spoiled is None else np.isnan(floats) & (spoiled == 0)
            self._gaps[each] = gaps if gaps.any() else None
        return self._gaps[each]

    def check_finite(self, each: RowStep, used: Flags | None) -> None:
        """Refuse a step into which an infinite value went in one of the `used` rows, or in any."""
        spoiled = self.values[each].spoiled
        if spoiled is not None and (marks := spoiled if used is None else spoiled[used]).any():
            first = self._steps[int(marks[marks > 0].min()) - 1]
            raise InvalidInput(
                f"{text_of(first)} is infinite in some row; keep such rows out with a filter, or "
                "make gaps of them with `where`"
            )
