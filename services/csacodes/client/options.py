"""The options of a job, checked before anything is sent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypedDict

from csacodes.codes import PREFERENCES, Code, whole_number
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.numbers import Scaling

Bound = int | float | None
Output = Array | Callable[[tuple[int, ...], Any], Array]


class Keywords(TypedDict, total=False):
    """The keyword options of every operation; docs/library.md describes each."""

    secure: int
    byzantine: int
    stragglers: int | None
    code: Code | None
    field: Any
    timeout: float | None
    prefer: str
    latency: float | None
    precision: int | None
    bound: Bound | Sequence[Bound]
    private_result: bool
    by_domain: bool
    verify: bool
    out: Output | None
    progress: Callable[[int, int], object] | None


@dataclass
class Options:
    secure: int = 0
    byzantine: int = 0
    stragglers: int | None = None
    code: Code | None = None
    field: Any = None
    timeout: float | None = None
    prefer: str = "time"
    latency: float | None = None
    precision: int | None = None
    bound: Bound | Sequence[Bound] = None
    private_result: bool = False
    by_domain: bool = False
    verify: bool = True
    out: Output | None = None
    progress: Callable[[int, int], object] | None = None

    @classmethod
    def of(cls, keywords: Keywords) -> "Options":
        known = [option.name for option in fields(cls)]
        if unknown := keywords.keys() - known:
            raise InvalidInput(f"there is no option {min(unknown)!r}; there are {', '.join(known)}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        self.secure = whole_number("secure", self.secure)
        self.byzantine = whole_number("byzantine", self.byzantine)
        if self.stragglers is not None:
            self.stragglers = whole_number("stragglers", self.stragglers)
        if not isinstance(self.code, Code | None):
            raise InvalidInput(f"code must be one such as csacodes.CSA(2, 2), not {self.code!r}")
        for name in ("timeout", "latency"):
            seconds = getattr(self, name)
            if seconds is not None and not (
                isinstance(seconds, Real) and 0 < float(seconds) < math.inf
            ):
                raise InvalidInput(f"{name} must be a positive number of seconds, not {seconds!r}")
        if self.prefer not in PREFERENCES:
            raise InvalidInput(
                f"prefer must be one of {', '.join(PREFERENCES)}, not {self.prefer!r}"
            )
        for name in ("private_result", "by_domain", "verify"):
            if getattr(self, name) not in (True, False):
                raise InvalidInput(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.progress is not None and not callable(self.progress):
            raise InvalidInput("progress must be a function of (rounds done, rounds in all)")

    def scalings(self, count: int, product: bool) -> list[Scaling]:
        bounds = self.bound if isinstance(self.bound, Sequence) else [self.bound] * count
        if len(bounds) != count:
            raise InvalidInput(f"bound must be one number, or one for each of the {count} operands")
        return [
            Scaling(self.precision, bound, -1 - position if product else None)
            for position, bound in enumerate(bounds)
        ]
