"""The families of generalised linear models, each with its canonical link, as row steps."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from csacodes.rows.steps import ONE, ZERO, RowStep, Verb, constant, step


def _of_two(verb: Verb, a: RowStep | float, b: RowStep | float) -> RowStep:
    return step(verb, *(e if isinstance(e, RowStep) else constant(e) for e in (a, b)))


def _plus(a: RowStep | float, b: RowStep | float) -> RowStep:
    return _of_two(Verb.ADD, a, b)


def _minus(a: RowStep | float, b: RowStep | float) -> RowStep:
    return _of_two(Verb.SUBTRACT, a, b)


def _times(a: RowStep | float, b: RowStep | float) -> RowStep:
    return _of_two(Verb.MULTIPLY, a, b)


def _over(a: RowStep | float, b: RowStep | float) -> RowStep:
    return _of_two(Verb.DIVIDE, a, b)


def _clipped(value: RowStep, lowest: float, highest: float) -> RowStep:
    return _of_two(Verb.MINIMUM, _of_two(Verb.MAXIMUM, value, lowest), highest)


def _x_log_x(value: float) -> float:
    return value * math.log(value) if value > 0 else 0.0


# A mean of e^-100 is as good as 0, and a smaller one would only lengthen the exact sums.
_FARTHEST = 100


class AtEta(NamedTuple):
    """What each row gives at some linear predictor."""

    residual: RowStep
    root_weight: RowStep
    deviance: RowStep


class Family(ABC):
    #: For titles, and for the error if a response is out of range.
    name: str
    responses: str

    def __init__(self, response: RowStep) -> None:
        self._y = response

    @abstractmethod
    def out_of_range(self) -> RowStep:
        """Whether a row's response cannot be of this family."""

    @abstractmethod
    def start(self) -> tuple[RowStep, RowStep | None]:
        """A linear predictor near each response, and the root of its weight, if those differ."""

    @abstractmethod
    def at(self, eta: RowStep) -> AtEta: ...

    @abstractmethod
    def constants(self) -> list[RowStep]:
        """The steps whose sums the next two take, after the count and the sum of the responses."""

    @abstractmethod
    def null_deviance(self, rows: int, total: float, sums: list[float]) -> float:
        """That of the model with only an intercept, and with no offset."""

    @abstractmethod
    def saturated(self, total: float, sums: list[float]) -> float:
        """The log-likelihood of the model that fits every row."""


class Binomial(Family):
    name, responses = "Logistic regression", "0 or 1, or false or true"

    def out_of_range(self) -> RowStep:
        either = step(Verb.OR, step(Verb.EQUAL, self._y, ZERO), step(Verb.EQUAL, self._y, ONE))
        return step(Verb.NOT, either)

    def _sign(self) -> RowStep:
        return _minus(_times(2, self._y), 1)

    def start(self) -> tuple[RowStep, None]:
        return _times(self._sign(), math.log(3) + 4 / 3), None  # One step from means of ¼ and ¾.

    def at(self, eta: RowStep) -> AtEta:
        against = _times(_minus(0, self._sign()), eta)
        small = step(Verb.EXP, _clipped(_minus(0, step(Verb.ABS, eta)), -_FARTHEST, 0))
        above = step(Verb.WHERE, step(Verb.LESS, ZERO, against), ONE, small)
        loss = _plus(_of_two(Verb.MAXIMUM, against, 0), step(Verb.LOG1P, small))
        return AtEta(
            residual=_times(self._sign(), _over(above, _plus(1, small))),
            root_weight=_over(step(Verb.SQRT, small), _plus(1, small)),
            deviance=_times(2, loss),
        )

    def constants(self) -> list[RowStep]:
        return []

    def null_deviance(self, rows: int, total: float, sums: list[float]) -> float:
        return -2 * rows * (_x_log_x(total / rows) + _x_log_x((rows - total) / rows))

    def saturated(self, total: float, sums: list[float]) -> float:
        return 0.0


class Poisson(Family):
    name, responses = "Poisson regression", "0 or more"

    def out_of_range(self) -> RowStep:
        return step(Verb.LESS, self._y, ZERO)

    def _count(self) -> RowStep:
        return _of_two(Verb.MAXIMUM, self._y, 0)

    def _y_log_y(self) -> RowStep:
        product = _times(self._y, step(Verb.LOG, self._y))
        return step(Verb.WHERE, step(Verb.LESS, ZERO, self._y), product, ZERO)

    def start(self) -> tuple[RowStep, RowStep]:
        mean = _plus(self._count(), 0.1)
        return _minus(step(Verb.LOG, mean), _over(0.1, mean)), step(Verb.SQRT, mean)

    def at(self, eta: RowStep) -> AtEta:
        mean = step(Verb.EXP, _clipped(eta, -_FARTHEST, 3 * _FARTHEST))
        residual = _minus(self._y, mean)
        half = _minus(_minus(self._y_log_y(), _times(self._y, eta)), residual)
        return AtEta(residual, step(Verb.SQRT, mean), _times(2, half))

    def constants(self) -> list[RowStep]:
        return [self._y_log_y(), step(Verb.LOG_FACTORIAL, self._count())]

    def null_deviance(self, rows: int, total: float, sums: list[float]) -> float:
        return 2 * (sums[0] - rows * _x_log_x(total / rows))

    def saturated(self, total: float, sums: list[float]) -> float:
        return sums[0] - total - sums[1]


FAMILIES: dict[str, type[Family]] = {"binomial": Binomial, "poisson": Poisson}
