"""How a caller names data that it does not hold: at a source, or on the workers."""

from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

from csacodes.client.session import split_peer
from csacodes.errors import InvalidInput
from csacodes.jobs.work import Work
from csacodes.numbers import Labels
from csacodes.rows.work import RowWork


@dataclass(frozen=True)
class Remote:
    """A data set in the folder of a source service, for use as an input. The client never sees it.

    Making one contacts no service. Whether the data set exists, and whether its owner's policy
    allows a job, shows when it is used.

    Attributes:
        address: That of the source service, as `host:port`. With TLS, `name@host:port` insists on
            the certificate of that name.
        name: The name of the file in that service's folder. Its suffix may be left out.

    Raises:
        InvalidInput: The address is malformed, or the name is not one line of text.

    Examples:
        >>> np.save("table.npy", [[1, 2], [3, 4]])
        >>> with (
        ...     csacodes.LocalCluster(5, sources=["."]) as owned,
        ...     csacodes.Client(owned.address) as analyst,
        ... ):
        ...     table = csacodes.Remote(owned.sources[0].address, "table")
        ...     analyst.matmul(table, [1, 1], secure=1)
        array([3, 7])
    """

    address: str
    name: str

    def __post_init__(self) -> None:
        split_peer(self.address)
        if not isinstance(self.name, str) or not self.name or not self.name.isprintable():
            raise InvalidInput(f"a data set's name is a line of text, not {self.name!r}")


@dataclass(frozen=True)
class Prepared(Remote):
    """A data set on which its source first does some work, or with none gives it a new axis 0."""

    work: Work | RowWork | None = None


@dataclass(frozen=True)
class Handle:
    """Stored data, whose shares the workers keep, for use as an input.

    `Client.store`, `Client.handle` and `Client.handles` make handles. One stands for whatever is
    stored under its name when a job starts; its other attributes tell of when it was made.

    Attributes:
        name: The name under which the data is stored.
        shape: The shape of the data.
        dtype: "integer", or the name of a float or complex dtype.
        secure: X: this many colluding workers learn nothing about it.
        holders: The ids of the workers that held a share.
        spare_holders: How many more of the holders could be lost before a product on it fails. It
            is negative if one fails already.

    Examples:
        >>> table = client.store(np.eye(2), name="table", secure=1)
        >>> table
        Handle(name='table', shape=(2, 2), dtype='float64', secure=1, holders=(...), ...)
        >>> client.matmul(table, [3, 4])
        array([3., 4.])
        >>> client.release(table)
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    secure: int
    holders: tuple[str, ...]
    _galois: Any = attribute(default=None, repr=False, compare=False)
    #: The version that this client stored, and its labels in full.
    _labels: tuple[str, Labels] | None = attribute(default=None, repr=False, compare=False)
    spare_holders: int = attribute(default=0, compare=False, kw_only=True)
