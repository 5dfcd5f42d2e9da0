"""What a round is told, and what it has done. Workers are known by their places in the roster."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from csacodes.codes import Challenge
from csacodes.errors import Error
from csacodes.field import Array
from csacodes.user.round.algebra import Candidate

_T = TypeVar("_T")


@dataclass(slots=True)
class Work(Generic[_T]):
    """Action: do some arithmetic, and tell its outcome with `Worked`."""

    function: Callable[[], _T]
    #: About how many symbols it reads.
    size: int
    outcome: _T | Exception | None = None
    finished: float | None = None


class Fetch(NamedTuple):
    """Action: download a worker's answer, or its digest for a challenge."""

    worker: int
    challenge: Challenge | None


class Drop(NamedTuple):
    """Action: end a worker's task, as it has failed."""

    worker: int
    error: Error


class Offer(NamedTuple):
    """Action: send a result to the client. The round is over unless `Rejected` follows."""

    candidate: Candidate


class GiveUp(NamedTuple):
    """Action: end the round with an error."""

    error: Exception


class Tick(NamedTuple):
    """The round has begun, or its `wake_at` has come."""


class Heartbeat(NamedTuple):
    worker: int
    #: For how long it says that it has computed; 0 while it lacks a share.
    compute_seconds: float
    ready: bool


class Receiving(NamedTuple):
    """So many bytes of an answer or a digest are here."""

    worker: int
    size: int
    is_digest: bool


class Received(NamedTuple):
    worker: int
    symbols: Array
    is_digest: bool


class Failed(NamedTuple):
    worker: int
    error: Error
    #: Whether it sent what no honest worker would.
    lied: bool = False


class UploadFailed(NamedTuple):
    worker: int
    error: Error


class UploadsEnded(NamedTuple):
    """No more shares are on their way."""


class Worked(NamedTuple):
    work: Work[object]
    outcome: object


class Rejected(NamedTuple):
    """The client has found the last offer wrong."""


Action: TypeAlias = Work[object] | Fetch | Drop | Offer | GiveUp
Event: TypeAlias = (
    Tick
    | Heartbeat
    | Receiving
    | Received
    | Failed
    | UploadFailed
    | UploadsEnded
    | Worked
    | Rejected
)
