"""The fixed list of steps that an owner runs on each of its rows.

Every value is a float64, and NaN is a gap. A boolean is 0 or 1, a level is its place in a list, and
a date counts microseconds. What those mean is known to the client, which checks the types.
"""

import math
import struct
import threading
import weakref
from collections.abc import Iterable, Sequence
from enum import StrEnum
from itertools import pairwise

from csacodes.columns import MAX_LEVELS
from csacodes.errors import InvalidInput


class Verb(StrEnum):
    """These words travel in messages. `RowStep` in source.proto says what each does."""

    COLUMN = "column"
    LEVEL = "level"
    GAP = "gap"
    CONSTANT = "constant"
    ADD = "add"
    SUBTRACT = "subtract"
    MULTIPLY = "multiply"
    DIVIDE = "divide"
    FLOOR_DIVIDE = "floor_divide"
    REMAINDER = "remainder"
    POWER = "power"
    MINIMUM = "minimum"
    MAXIMUM = "maximum"
    ABS = "abs"
    LOG = "log"
    LOG2 = "log2"
    LOG10 = "log10"
    LOG1P = "log1p"
    EXP = "exp"
    SQRT = "sqrt"
    LOG_FACTORIAL = "log_factorial"
    EQUAL = "equal"
    LESS = "less"
    LESS_EQUAL = "less_equal"
    AND = "and"
    OR = "or"
    NOT = "not"
    ISNA = "isna"
    WHERE = "where"
    PLACE = "place"
    DUMMY = "dummy"
    CUT_RIGHT = "cut_right"
    CUT_LEFT = "cut_left"
    LINEAR = "linear"
    SQUARED_LENGTH = "squared_length"


READING = (Verb.COLUMN, Verb.LEVEL, Verb.GAP)
#: Their numbers are a model's coefficients, which change from pass to pass.
FROM_THE_CLIENT = (Verb.LINEAR, Verb.SQUARED_LENGTH)
SIGNS = {
    Verb.ADD: "+",
    Verb.SUBTRACT: "-",
    Verb.MULTIPLY: "*",
    Verb.DIVIDE: "/",
    Verb.FLOOR_DIVIDE: "//",
    Verb.REMAINDER: "%",
    Verb.POWER: "**",
    Verb.EQUAL: "==",
    Verb.LESS: "<",
    Verb.LESS_EQUAL: "<=",
    Verb.AND: "&",
    Verb.OR: "|",
}
_INPUTS = {
    **dict.fromkeys((*READING, Verb.CONSTANT), 0),
    **dict.fromkeys((*SIGNS, Verb.MINIMUM, Verb.MAXIMUM), 2),
    Verb.WHERE: 3,
}
CUTS = (Verb.CUT_RIGHT, Verb.CUT_LEFT)


class RowStep:
    """A value in each row. Equal steps are one object, so they are compared by identity."""

    __slots__ = ("__weakref__", "column", "inputs", "levels", "numbers", "verb")

    verb: Verb
    inputs: tuple["RowStep", ...]
    numbers: tuple[float, ...]
    column: str
    levels: tuple[str, ...]


_made: weakref.WeakValueDictionary[object, RowStep] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _check(
    verb: Verb, inputs: int, numbers: Sequence[float], column: str, levels: Sequence[str]
) -> None:
    finite = all(map(math.isfinite, numbers))
    if verb is Verb.CONSTANT:
        fits = len(numbers) == 1 and not math.isinf(numbers[0])
    elif verb is Verb.DUMMY:
        fits = len(numbers) == 1 and finite
    elif verb is Verb.PLACE:
        fits = finite and len(set(numbers)) == len(numbers)
    elif verb in CUTS:
        fits = len(numbers) > 1 and all(low < high for low, high in pairwise(numbers))
    elif verb in FROM_THE_CLIENT:
        fits = finite and 0 < len(numbers) == inputs ** (1 if verb is Verb.LINEAR else 2)
    else:
        fits = not numbers
    if (
        not fits
        or (verb not in FROM_THE_CLIENT and inputs != _INPUTS.get(verb, 1))
        or bool(column) != (verb in READING)
        or not len(set(levels)) == len(levels) <= MAX_LEVELS * (verb is Verb.LEVEL)
    ):
        raise InvalidInput(f"the row step {verb} has the wrong inputs, numbers or names")


def step(
    verb: Verb,
    *inputs: RowStep,
    numbers: Iterable[float] = (),
    column: str = "",
    levels: Iterable[str] = (),
) -> RowStep:
    """The step with these parts. It checks them, as they may come from the network."""
    numbers, levels = tuple(map(float, numbers)), tuple(levels)
    _check(verb, len(inputs), numbers, column, levels)
    key = verb, tuple(map(id, inputs)), struct.pack(f"{len(numbers)}d", *numbers), column, levels
    new = RowStep()
    new.verb, new.inputs, new.numbers, new.column, new.levels = (
        verb,
        inputs,
        numbers,
        column,
        levels,
    )
    with _lock:
        return _made.setdefault(key, new)


def constant(value: float) -> RowStep:
    return step(Verb.CONSTANT, numbers=[value])


ZERO, ONE, MISSING = constant(0), constant(1), constant(math.nan)


def in_order(roots: Iterable[RowStep]) -> list[RowStep]:
    """All the steps that these rest on, each once and after its inputs."""
    done: dict[RowStep, None] = {}
    todo = [(root, False) for root in reversed(list(roots))]
    while todo:
        each, ready = todo.pop()
        if ready:
            done[each] = None
        elif each not in done:
            todo += [(each, True), *((one, False) for one in reversed(each.inputs))]
    return list(done)


def columns_of(roots: Iterable[RowStep]) -> list[str]:
    return list(dict.fromkeys(each.column for each in in_order(roots) if each.column))
