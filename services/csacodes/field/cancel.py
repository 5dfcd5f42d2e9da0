"""Stopping a long computation from another thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from csacodes.errors import Cancelled

_events: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancel_events", default=())


@contextmanager
def cancellable(event: threading.Event) -> Iterator[None]:
    """Make `checkpoint` raise in this thread once `event`, or that of an outer block, is set."""
    token = _events.set((*_events.get(), event))
    try:
        yield
    finally:
        _events.reset(token)


def checkpoint() -> None:
    """Raise Cancelled if the event of an enclosing `cancellable` block is set."""
    for event in _events.get():
        if event.is_set():
            raise Cancelled("the computation was cancelled")
