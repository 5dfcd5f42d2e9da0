"""Row steps as formulas that a person can read."""

import datetime
from collections.abc import Collection, Sequence
from typing import NamedTuple

from csacodes.rows.steps import CUTS, READING, SIGNS, RowStep, Verb, in_order

_LONGEST = 200
_EPOCH = datetime.datetime(1970, 1, 1)
_COMPARISONS = (Verb.EQUAL, Verb.LESS, Verb.LESS_EQUAL)
_MIRRORED = {Verb.LESS: ">", Verb.LESS_EQUAL: ">="}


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


class Formulas:
    """The formulas of some steps, which are in order. Columns in `dates` are compared with dates.

    Attributes:
        definitions: A long part gets a name such as #1, and a line here. With `in_place`, it is cut
            short instead.
    """

    def __init__(
        self, steps: Sequence[RowStep], dates: Collection[str] = (), in_place: bool = False
    ) -> None:
        self._dates, self.definitions = dates, list[str]()
        self._texts: dict[RowStep, _Text] = {}
        for each in steps:
            text = self._of(each)
            if len(text.words) > _LONGEST and in_place:
                text = text._replace(words=text.words[:_LONGEST] + "...")
            elif len(text.words) > _LONGEST:
                self.definitions.append(f"#{len(self.definitions) + 1} = {text.words}")
                text = _Text(f"#{len(self.definitions)}")
            self._texts[each] = text

    def text(self, each: RowStep) -> str:
        return self._texts[each].words

    def bracketed(self, each: RowStep) -> str:
        return str(self._texts[each])

    def _value(self, of: RowStep, value: float) -> str:
        """A constant, as what it stands for beside the step `of`."""
        if value.is_integer() and 0 <= value < len(of.levels):
            return repr(of.levels[int(value)])
        if of.verb is Verb.COLUMN and of.column in self._dates and abs(value) < 6e16:
            moment = _EPOCH + datetime.timedelta(microseconds=value)
            return str(moment).removesuffix(" 00:00:00")
        return _number(value)

    def level(self, of: RowStep, place: float) -> str:
        """That a step which gives a place in a list gives this one."""
        at, whole = int(place), float(place).is_integer()
        if of.verb is Verb.PLACE and whole and 0 <= at < len(of.numbers):
            [inner] = of.inputs
            return f"{self.bracketed(inner)} is {self._value(inner, of.numbers[at])}"
        if of.verb in CUTS and whole and 0 <= at < len(of.numbers) - 1:
            left, right = "(]" if of.verb is Verb.CUT_RIGHT else "[)"
            low, high = map(_number, of.numbers[at : at + 2])
            return f"{self.bracketed(of.inputs[0])} in {left}{low}, {high}{right}"
        return f"{self.bracketed(of)} is {self._value(of, float(place))}"

    def _infix(self, each: RowStep, sign: str) -> _Text:
        a, b = each.inputs
        if each.verb in _MIRRORED and a.verb is Verb.CONSTANT:
            a, b, sign = b, a, _MIRRORED[each.verb]
        compared = each.verb in _COMPARISONS and b.verb is Verb.CONSTANT
        right = self._value(a, b.numbers[0]) if compared else self.bracketed(b)
        return _Text(f"{self.bracketed(a)} {sign} {right}", True)

    def _negation(self, inner: RowStep) -> _Text:
        if inner.verb is Verb.EQUAL:
            return self._infix(inner, "!=")
        if inner.verb is not Verb.ISNA:
            return _Text(f"~{self.bracketed(inner)}")
        [value] = inner.inputs
        if value.verb is not Verb.PLACE:
            return _Text(f"notna({self.text(value)})")
        listed = ", ".join(self._value(value.inputs[0], number) for number in value.numbers)
        return _Text(f"{self.bracketed(value.inputs[0])} in [{listed}]", True)

    def _of(self, each: RowStep) -> _Text:
        verb, inputs = each.verb, each.inputs
        if verb in READING:
            name = each.column if each.column.isidentifier() else repr(each.column)
            return _Text(f"isna({name})" if verb is Verb.GAP else name)
        if verb is Verb.CONSTANT:
            value = each.numbers[0]
            return _Text(_number(value), value < 0)
        if verb is Verb.DUMMY:
            return _Text(self.level(inputs[0], each.numbers[0]), True)
        if verb is Verb.NOT:
            return self._negation(inputs[0])
        if verb in (Verb.LINEAR, Verb.SQUARED_LENGTH):
            return _Text(f"a weighted sum of {len(inputs)} terms", True)
        if verb in SIGNS:
            return self._infix(each, SIGNS[verb])
        if verb in (Verb.PLACE, *CUTS):
            listed = ", ".join(self._value(inputs[0], number) for number in each.numbers)
            how = {Verb.PLACE: "among", Verb.CUT_RIGHT: "cut after", Verb.CUT_LEFT: "cut before"}
            return _Text(f"{self.bracketed(inputs[0])} {how[verb]} [{listed}]", True)
        words = list(map(self.text, inputs))
        return _Text(f"{verb}({', '.join(words)})")


def text_of(root: RowStep) -> str:
    """A step as a formula, on one printable line. A long one is cut short."""
    return Formulas(in_order([root]), in_place=True).text(root)
