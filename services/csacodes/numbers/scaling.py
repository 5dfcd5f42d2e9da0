"""What the owner of an input asks about its numbers: a precision, and bounds."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.names import parts_of, places_of
from csacodes.numbers.labels import Labels, label_text

MAX_PRECISION = 1000
# A bound is often a few times the largest entry, so it takes some bits more than the dtype has.
_GUARD_BITS = 3

Limit: TypeAlias = int | float


def _limit(bound: Any) -> Limit:
    if isinstance(bound, Real) and not isinstance(bound, bool):
        limit = int(bound) if isinstance(bound, Integral) else float(bound)
        if 0 < limit < math.inf:
            return limit
    raise InvalidInput(f"bound must be a positive, finite number, not {bound!r:.80}")


def _default_precision(dtype: np.dtype[Any]) -> int:
    return int(np.finfo(dtype).nmant) + 1 + _GUARD_BITS


def top_exponent(limit: Limit) -> int:
    """The least E for which every float within the limit is below 2**E."""
    return math.frexp(min(limit, float(np.finfo(np.float64).max)))[1]


@dataclass(frozen=True)
class ColumnBounds:
    """A bound for each column: in their order, or by name."""

    limits: tuple[Limit, ...]
    names: tuple[str, ...] = ()
    #: -2 for a table that is passed transposed.
    axis: int = -1

    def __post_init__(self) -> None:
        object.__setattr__(self, "limits", tuple(map(_limit, self.limits)))
        names = self.names
        if not self.limits or (names and not len(names) == len(set(names)) == len(self.limits)):
            raise InvalidInput("bound must have one number for each column, and name none twice")
        if self.axis not in (-1, -2):
            raise InvalidInput(f"bounds lie along axis -1 or -2, not {self.axis}")

    def _by_place(self, names: Sequence[str]) -> dict[int, Limit]:
        by_name = dict(zip(self.names, self.limits, strict=True))
        found = {place: by_name[each] for place, each in enumerate(names) if each in by_name}
        if len(found) < len(names) and len(parts_of(names[0])) > 1:
            for short, limit in by_name.items():
                if len(places := places_of(short, names)) == 1:
                    found.setdefault(places[0], limit)
        return found

    def in_order(
        self, shape: tuple[int, ...], labels: Labels, name: str, used: Array | None = None
    ) -> "ColumnBounds":
        """The bounds of one input, in the order of its columns. Only those `used` need a name."""
        if not self.names:
            if len(shape) < -self.axis or shape[self.axis] != len(self.limits):
                raise InvalidInput(
                    f"there are {len(self.limits)} bounds, and {name} has shape {shape}; give one "
                    "for each column"
                )
            return self
        missing = []
        for axis in (-1, -2):
            names = (labels[axis].names if axis in labels else None) or []
            found = self._by_place(names)
            if used is not None and axis == -1:
                spare = max(found.values(), default=self.limits[0])
                found = dict.fromkeys(np.flatnonzero(~used).tolist(), spare) | found
            if names and len(found) == len(names):
                return ColumnBounds(tuple(found[place] for place in sorted(found)), axis=axis)
            missing += [each for place, each in enumerate(names) if place not in found][:1]
        if -1 not in labels or not missing:
            raise InvalidInput(f"{name} has no column names; give its bounds as a list")
        raise InvalidInput(f"column {missing[0]!r:.80} of {name} has no bound; give it one")


def as_bound(given: Any) -> Limit | ColumnBounds | None:
    """From a number, a list or array of them, or a mapping or pandas Series by column name."""
    if given is None or isinstance(given, ColumnBounds):
        return given
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and given.ndim == 1):
        pairs = list(given.items())
        return ColumnBounds(tuple(v for _, v in pairs), tuple(label_text(k) for k, _ in pairs))
    if isinstance(given, np.ndarray):
        if given.ndim == 2 and given.shape[1] == 1:
            return ColumnBounds(tuple(given[:, 0].tolist()), axis=-2)
        given = given.tolist()
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        return ColumnBounds(tuple(given))
    return _limit(given)


@dataclass(frozen=True)
class Scaling:
    """How an input is rounded.

    With neither a precision nor a bound, every bit of the input is kept.
    """

    precision: int | None = None
    #: A promise about every |entry|, which makes the profile independent of the data.
    bound: Limit | ColumnBounds | None = None
    #: The axis that a matrix product sums over. Each line along it gets a scale of its own.
    axis: int | None = None

    def __post_init__(self) -> None:
        precision = self.precision
        if precision is not None:
            if not isinstance(precision, Integral) or not 2 <= precision <= MAX_PRECISION:
                raise InvalidInput(
                    f"precision must be from 2 to {MAX_PRECISION} bits, not {precision!r}"
                )
            object.__setattr__(self, "precision", int(precision))
        object.__setattr__(self, "bound", as_bound(self.bound))
        if self.axis not in (None, -1, -2):
            raise InvalidInput(f"a product sums over axis -1 or -2, not {self.axis}")

    @property
    def rounds(self) -> bool:
        """Whether floats may lose bits."""
        return self.precision is not None or self.bound is not None

    def for_input(
        self, shape: tuple[int, ...], labels: Labels, name: str, used: Array | None = None
    ) -> "Scaling":
        if isinstance(self.bound, ColumnBounds):
            return dataclasses.replace(self, bound=self.bound.in_order(shape, labels, name, used))
        return self

    def as_first_release(self, dtype: np.dtype[Any]) -> "Scaling":
        """A client of release 0.1.0 rounds the factors of a product, and checks against those."""
        if self.rounds or self.axis is None or dtype.kind not in "fc":
            return self
        return dataclasses.replace(self, precision=_default_precision(dtype))

    def with_one_bound(self, dtype: np.dtype[Any]) -> "Scaling":
        """The same rounding, told with one bound and an explicit precision.

        All columns are rounded as finely as the one with the least bound needs. Rounding the
        others more coarsely would save no prime.
        """
        if self.bound is None:
            return self
        limits = self.bound.limits if isinstance(self.bound, ColumnBounds) else (self.bound,)
        if dtype.kind not in "fc":
            return dataclasses.replace(self, bound=max(limits))
        bits = self.precision or _default_precision(dtype)
        bits += top_exponent(max(limits)) - top_exponent(min(limits))
        if bits > MAX_PRECISION:
            raise InvalidInput(
                f"the bounds are so far apart that they need {bits} bits, and the most is "
                f"{MAX_PRECISION}; raise the least bound, or lower precision="
            )
        return Scaling(bits, max(limits), self.axis)
