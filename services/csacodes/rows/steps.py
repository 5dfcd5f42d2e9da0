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
from typing import NamedTuple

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


READING = (Verb.COLUMN, Verb.LEVEL, Verb.GAP)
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
_CUTS = (Verb.CUT_RIGHT, Verb.CUT_LEFT)
_LONGEST_TEXT = 200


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
    elif verb in _CUTS:
        fits = len(numbers) > 1 and all(low < high for low, high in pairwise(numbers))
    elif verb is Verb.LINEAR:
        fits = finite and len(numbers) > 0
    else:
        fits = not numbers
    if (
        not fits
        or inputs != (len(numbers) if verb is Verb.LINEAR else _INPUTS.get(verb, 1))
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


class _Text(NamedTuple):
    words: str
    #: Whether it needs brackets as part of a longer one.
    loose: bool = False

    def __str__(self) -> str:
        return f"({self.words})" if self.loose else self.words


def _number(value: float) -> str:
    if value != value:
        return "NaN"
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


def _level_or_number(of: RowStep, value: float) -> str:
    known = value.is_integer() and 0 <= value < len(of.levels)
    return repr(of.levels[int(value)]) if known else _number(value)


def _text(each: RowStep, parts: list[_Text]) -> _Text:
    verb, inputs = each.verb, each.inputs
    if verb in READING:
        name = each.column if each.column.isidentifier() else repr(each.column)
        return _Text(f"isna({name})" if verb is Verb.GAP else name)
    if verb is Verb.CONSTANT:
        return _Text(_number(each.numbers[0]))
    if verb is Verb.DUMMY:
        return _Text(f"{parts[0]} is {_level_or_number(inputs[0], each.numbers[0])}", True)
    if verb is Verb.NOT:
        return _Text(f"~{parts[0]}")
    if verb is Verb.LINEAR:
        return _Text(f"a weighted sum of {len(inputs)} terms", True)
    if verb in SIGNS:
        words = [
            _level_or_number(other, one.numbers[0]) if one.verb is Verb.CONSTANT else str(part)
            for one, other, part in zip(inputs, inputs[::-1], parts, strict=True)
        ]
        return _Text(f" {SIGNS[verb]} ".join(words), True)
    words = [part.words for part in parts]
    if each.numbers:
        words.append(f"[{', '.join(_level_or_number(inputs[0], n) for n in each.numbers)}]")
    return _Text(f"{verb}({', '.join(words)})")


def text_of(root: RowStep) -> str:
    """A step as a formula, on one printable line. A long one is cut short."""
    texts: dict[RowStep, _Text] = {}
    for each in in_order([root]):
        text = _text(each, [texts[one] for one in each.inputs])
        if len(text.words) > _LONGEST_TEXT:
            text = text._replace(words=text.words[:_LONGEST_TEXT] + "...")
        texts[each] = text
    return texts[root].words
