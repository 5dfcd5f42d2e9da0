"""The catalogue of errors. Every message names the cause and, where there is one, the cure."""

from typing import Any


class Error(Exception):
    """The base of every error that csacodes raises.

    Attributes:
        report: For a job that failed after it had started, a `Report` of how far it came.
            Otherwise None.

    Examples:
        >>> try:
        ...     client.matmul([[1, 2]], [[3, 4]])
        ... except csacodes.Error as error:
        ...     print(type(error).__name__, error.report)
        InvalidInput None
    """

    report: Any = None


class InvalidInput(Error, ValueError):
    """An argument, a file or a message breaks a rule. Repeating the call cannot help.

    Examples:
        >>> client.matmul([[1.0]], [[float("nan")]])
        Traceback (most recent call last):
        csacodes.errors.InvalidInput: ...
    """


class LimitExceeded(InvalidInput):
    """The job is past a limit of a service. The message names the flag that sets the limit.

    Examples:
        >>> client.evaluate("x ** 2000", {"x": [1]})
        Traceback (most recent call last):
        csacodes.errors.LimitExceeded: ...
    """


class NotFound(InvalidInput):
    """There is no such data set, stored data or job.

    Examples:
        >>> client.handle("never stored")
        Traceback (most recent call last):
        csacodes.errors.NotFound: ...
    """


class NotEnoughWorkers(Error):
    """The cluster has too few workers for the guarantees, or lost too many during the job.

    Examples:
        >>> client.matmul([[1]], [[2]], secure=20)
        Traceback (most recent call last):
        csacodes.errors.NotEnoughWorkers: ...
    """


class DecodingFailed(Error):
    """More answers were wrong than could be corrected. No result is returned.

    Examples:
        >>> with csacodes.LocalCluster(1, faults={0: "corrupt"}) as lying:
        ...     with csacodes.Client(lying.address) as other:
        ...         other.matmul([[1]], [[2]])
        Traceback (most recent call last):
        csacodes.errors.DecodingFailed: ...
    """


class PermissionDenied(Error):
    """A certificate's role or a source's policy forbids the request.

    Examples:
        >>> flags = {"source": ["--min-secure=1"]}
        >>> np.save("table.npy", [[1]])
        >>> with csacodes.LocalCluster(1, sources=["."], flags=flags) as guarded:
        ...     with csacodes.Client(guarded.address) as other:
        ...         other.matmul(csacodes.Remote(guarded.sources[0].address, "table"), [[2]])
        Traceback (most recent call last):
        csacodes.errors.PermissionDenied: ...
    """


class Unavailable(Error):
    """A service cannot be reached, or went away for longer than the job's `recovery`.

    The job may be tried again.

    Examples:
        >>> with csacodes.LocalCluster(1) as stopped:
        ...     pass
        >>> with csacodes.Client(stopped.address) as other:
        ...     other.status()
        Traceback (most recent call last):
        csacodes.errors.Unavailable: ...
    """


class Busy(Unavailable):
    """A service is at its limit of jobs or memory. Try again later.

    Examples:
        >>> import time
        >>> for delay in (1, 2, 4):
        ...     try:
        ...         print(client.matmul([2], [3]))
        ...         break
        ...     except csacodes.Busy:
        ...         time.sleep(delay)
        6
    """


class Timeout(Error, TimeoutError):
    """The job did not finish in the time that the caller allowed.

    Examples:
        >>> client.matmul([[1]], [[2]], timeout=1e-6)
        Traceback (most recent call last):
        csacodes.errors.Timeout: ...
    """


class Cancelled(Error):
    """The job was cancelled: by `Job.cancel`, by closing its client, or by `csacodes jobs`.

    Examples:
        >>> job = client.submit("matmul", np.ones((500, 500)), np.ones((500, 500)))
        >>> job.cancel()
        True
        >>> job.result()
        Traceback (most recent call last):
        csacodes.errors.Cancelled: ...
    """


# The reasons below let a client decide what to do. A caller only ever sees their bases.


class NoRoom(LimitExceeded):
    """One item of a job does not fit the memory of a service."""


class UnknownOperation(InvalidInput):
    """A service is too old for an operation."""


class ParserRace(Error):
    """A source of release 0.1.0, which lacks the lock in `syntax`, opened two files at once.

    It is none the worse for it.
    """
