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


def wait_or_cancel(future: concurrent.futures.Future[_T]) -> _T:
    """If the wait is broken off, as by Ctrl-C, the work on the cluster stops too."""
    try:
        return outcome(future)
    finally:
        future.cancel()


def warn(messages: Iterable[str], depth: int) -> None:
    """Warn at the line `depth` calls above the caller, which is the user's own."""
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=depth + 2)


class Job:
    """A job that runs while the caller does other things. `Client.submit` returns one.

    Examples:
        >>> job = client.submit("matmul", [[1, 2]], [[3], [4]], secure=1)
        >>> job.result().tolist()
        [[11]]
        >>> job
        <Job matmul ...: done>
    """

    def __init__(self, future: concurrent.futures.Future[tuple[Any, Report]]) -> None:
        self._future = future
        self._warned = False

    def __repr__(self) -> str:
        if not self._future.done():
            return "<Job: running>"
        if self._future.cancelled():
            return "<Job: cancelled>"
        if error := self._future.exception():
            return f"<Job: failed with {type(error).__name__}>"
        return f"<Job {self.report.operation} {self.report.job_id}: done>"

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the result. It has had the checks that `report.checked` names.

        Args:
            timeout: The most seconds to wait. The job goes on afterwards, unlike after the
                `timeout` of `Client.submit`.

        Returns:
            What the operation's own method of `Client` would return.

        Raises:
            Timeout: The job is still running after `timeout`.
            Cancelled: The job was cancelled, or its client was closed.
            Error: Any error that the job ended with.

        Examples:
            >>> print(client.submit("det", [[1, 2], [3, 4]]).result(timeout=60))
            -2
        """
        result, report = outcome(self._future, timeout)
        if not self._warned:
            self._warned = True
            warn(report.warnings, depth=1)
        return result

    @property
    def report(self) -> Report:
        """The job's `Report`. It waits and raises as `result` does; see also `Error.report`."""
        return outcome(self._future)[1]

    def done(self) -> bool:
        """Tell, without waiting, whether the job has ended.

        Returns:
            True if it has a result, has failed or was cancelled.

        Examples:
            >>> job = client.submit("matmul", [2], [3])
            >>> print(job.result(), job.done())
            6 True
        """
        return self._future.done()

    def cancel(self) -> bool:
        """Stop the job on every service, and free its shares. It does not wait for that.

        Returns:
            False if the job had already ended.

        Examples:
            >>> job = client.submit("matmul", [2], [3])
            >>> print(job.result(), job.cancel())
            6 False
        """
        return self._future.cancel()
