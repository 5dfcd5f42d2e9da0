"""The options of a job, checked before anything is sent."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, cast

from csacodes.codes import PREFERENCES, Code, whole_number
from csacodes.errors import InvalidInput
from csacodes.floatmode import mode_kept
from csacodes.jobs.keywords import Bound, Keywords, Output
from csacodes.numbers import Scaling


def _recovery_seconds(seconds: object) -> float:
    # True would mean one second, which is not what its writer meant.
    is_number = isinstance(seconds, Real) and not isinstance(seconds, bool)
    if is_number and 0 <= cast(float, seconds) <= sys.float_info.max:
        return float(cast(float, seconds))
    raise InvalidInput(
        f"recovery must be a finite number of seconds, or 0 to turn it off, not {seconds!r:.40}"
    )


@dataclass
class Options:
    """The `Keywords` of one job, checked, and with defaults for those that were left out."""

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
    align: bool = True
    out: Output | None = None
    progress: Callable[[int, int], object] | None = None
    recovery: float | None = None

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
        if self.recovery is not None:
            self.recovery = _recovery_seconds(self.recovery)
        if self.prefer not in PREFERENCES:
            raise InvalidInput(
                f"prefer must be one of {', '.join(PREFERENCES)}, not {self.prefer!r}"
            )
        for name in ("private_result", "by_domain", "verify", "align"):
            if getattr(self, name) not in (True, False):
                raise InvalidInput(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.progress is not None and not callable(self.progress):
            raise InvalidInput("progress must be a function of (rounds done, rounds in all)")
        if callable(self.out):  # It is called on a thread of ours.
            self.out = mode_kept()(self.out)

    def scalings(self, count: int, product: bool) -> list[Scaling]:
        """How each of `count` operands is rounded, from `precision` and `bound`.

        A list of bounds has one for each operand. For a lone operand it may have one for each
        column instead.
        """
        bounds: Sequence[Any] = [self.bound] * count
        if isinstance(self.bound, Sequence) and (count > 1 or len(self.bound) == 1):
            bounds = self.bound
        if len(bounds) != count:
            raise InvalidInput(
                f"bound must be one number, or one for each of the {count} operands; each of those "
                "may be None, or a list with one for each column, as in [[120, 5], None]"
            )
        return [
            Scaling(self.precision, bound, -1 - position if product else None)
            for position, bound in enumerate(bounds)
        ]
