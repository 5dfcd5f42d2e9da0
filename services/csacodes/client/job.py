"""A job that runs while the caller does other things."""

import concurrent.futures
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

from csacodes.errors import Cancelled, Timeout
from csacodes.reporting.report import Report

_T = TypeVar("_T")


def outcome(future: concurrent.futures.Future[_T], timeout: float | None = None) -> _T:
    try:
        future.exception(timeout)
    except concurrent.futures.CancelledError:
        raise Cancelled("the job was cancelled, or its client was closed") from None
    except TimeoutError:
        raise Timeout(
            f"the job is still running after {timeout} s; wait again or cancel it"
        ) from None
    return future.result()


def warn(messages: Iterable[str], depth: int) -> None:
    """Warn at the line `depth` calls above the caller, which is the user's own."""
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=depth + 2)


class Job:
    """What `Client.submit` returns."""

    def __init__(self, future: concurrent.futures.Future[tuple[Any, Report]]) -> None:
        self._future = future
        self._warned = False

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the result, or raise the job's error. The job goes on after a `timeout`."""
        result, report = outcome(self._future, timeout)
        if not self._warned:
            self._warned = True
            warn(report.warnings, depth=1)
        return result

    @property
    def report(self) -> Report:
        """It waits, and raises, as `result` does."""
        return outcome(self._future)[1]

    def done(self) -> bool:
        return self._future.done()

    def cancel(self) -> bool:
        """Stop the job everywhere and free its shares. False if it had already ended."""
        return self._future.cancel()
