"""The catalogue of errors. Every message names the cause and, where there is one, the cure."""


class Error(Exception):
    """The base of every error that csacodes raises."""


class InvalidInput(Error, ValueError):
    """An argument, a file or a message breaks a rule. Repeating the call cannot help."""


class LimitExceeded(InvalidInput):
    """The job is past a limit of a service. The message names the flag that sets the limit."""


class NotFound(InvalidInput):
    """There is no such data set, stored data or job."""


class NotEnoughWorkers(Error):
    """The cluster has too few workers for the guarantees, or lost too many during the job."""


class DecodingFailed(Error):
    """More answers were wrong than could be corrected. No result is returned."""


class PermissionDenied(Error):
    """A certificate's role or a source's policy forbids the request."""


class Unavailable(Error):
    """A service cannot be reached, or went away during the job. The job may be tried again."""


class Busy(Unavailable):
    """A service is at its limit of jobs or memory. Try again later."""


class Timeout(Error, TimeoutError):
    """The job did not finish in the time that the caller allowed."""


class Cancelled(Error):
    """The job was cancelled."""
