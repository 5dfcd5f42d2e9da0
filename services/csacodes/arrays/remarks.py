"""What is to be said of how an expression pairs its inputs, and the watch that it does pair them.

Every function on lazy arrays runs inside `watching`, so none has to pass remarks on, and none can
combine labelled arrays without going through `naming.paired`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple


class Weight(Enum):
    #: An input was wrapped with align=False. This has no text.
    ASKED = auto()
    #: Rows of different owners are paired by position.
    POSITION = auto()
    WARNING = auto()
    #: A warning that the command takes for an error, as it has no other way to be heard in time.
    DOUBT = auto()


class Remark(NamedTuple):
    weight: Weight
    text: str = ""


ASKED = Remark(Weight.ASKED)


@dataclass
class Watch:
    """One call of a function."""

    #: In order, and with the operands' own first.
    remarks: dict[Remark, None] = field(default_factory=dict)
    paired: bool = False


_watch = ContextVar[Watch]("watch")


@contextmanager
def watching(given: list[Remark]) -> Iterator[Watch]:
    watch = Watch(dict.fromkeys(given))
    token = _watch.set(watch)
    try:
        yield watch
    finally:
        _watch.reset(token)


def note_pairing() -> None:
    _watch.get().paired = True


def remark(weight: Weight, text: str) -> None:
    _watch.get().remarks[Remark(weight, text)] = None


def position_was_asked_for() -> bool:
    return ASKED in _watch.get().remarks
