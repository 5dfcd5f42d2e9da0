"""What a caller may pass as an operand, and the field that the operands imply."""

import sys
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as attribute
from numbers import Integral
from typing import Any

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, get_field, prime_power
from csacodes.files import Table
from csacodes.floatmode import standard_mode
from csacodes.jobs.columns import check_columns
from csacodes.jobs.work import Work
from csacodes.numbers import Labels, as_array, labels_of, table_labels
from csacodes.numbers.convert import as_columns, is_matrix
from csacodes.numbers.frames import without_index
from csacodes.transport.channels import split_address

# galois sets module globals while it builds a field, and one client may serve many threads.
_GALOIS_LOCK = threading.Lock()


def split_peer(peer: str) -> tuple[str, str]:
    """The address, and the name in `name@host:port` that its certificate must have."""
    name, _, address = peer.rpartition("@") if isinstance(peer, str) else ("", "", peer)
    split_address(address)
    return address, name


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

    work: Work | None = None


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


@dataclass(frozen=True)
class Input:
    """An input as the caller gave it, with the name by which errors call it."""

    label: str
    value: Array | Remote | Handle
    #: The galois class of the value, if it has one.
    galois: Any = None
    #: A Python number, which as in NumPy does not widen the result's dtype.
    weak: bool = False
    #: Those of an array. A Remote's and a handle's come with their descriptions.
    labels: Labels = attribute(default_factory=dict)
    #: Why some columns of a table are no data, as `Table.faults` says.
    faults: Mapping[int, InvalidInput] = attribute(default_factory=dict)
    #: Whether it is a table from a file, whose rows may be another owner's than all others.
    from_file: bool = False
    #: What messages call that file.
    file: str = ""
    #: Whether its own type takes `*` for a matrix product.
    matrix: bool = False


def _is_galois(kind: Any) -> bool:
    galois = sys.modules.get("galois")
    return galois is not None and isinstance(kind, type) and issubclass(kind, galois.FieldArray)


@standard_mode
def as_input(label: str, value: Any, lenient: bool = False) -> Input:
    """With `lenient`, a table may have columns that are no data."""
    if isinstance(value, Remote | Handle):
        return Input(label, value, getattr(value, "_galois", None))
    if isinstance(value, Table):  # A file that the command has read.
        labels = table_labels(value.rows, value.columns)
        if not lenient:
            check_columns(value.faults)
        array = as_array(value.array, label)
        return Input(
            label, array, labels=labels, faults=value.faults, from_file=True, file=value.name
        )
    value, index = without_index(value)
    array, faults = as_columns(value, label) if lenient else (as_array(value, label), {})
    labels = labels_of(value, array.shape, label) | table_labels(index, None)
    weak = type(value) in (int, float, complex)
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    galois = type(first) if _is_galois(type(first)) else None
    return Input(label, array, galois, weak, labels, faults, matrix=is_matrix(value))


def _from_galois(kind: Any) -> Field:
    return get_field(kind.order, int(kind.irreducible_poly) if kind.degree > 1 else 0)


def _from_order(order: int) -> Field:
    if prime_power(order)[1] == 1:
        return get_field(order)
    try:
        import galois
    except ImportError:
        raise InvalidInput(
            f"field={order} is an extension field, whose polynomial comes from galois; "
            "install csacodes[galois]"
        ) from None
    try:
        with _GALOIS_LOCK:
            polynomial = int(galois.conway_poly(*prime_power(order)))
    except LookupError:
        raise InvalidInput(
            f"field={order} has no standard polynomial; pass a galois class"
        ) from None
    return get_field(order, polynomial)


def choose_field(asked: Any, inputs: Sequence[Input]) -> tuple[Field | None, Any]:
    """The job's field, or None for ordinary numbers; and the galois class of its result, if any."""
    kinds = [kind for kind in (asked, *(each.galois for each in inputs)) if _is_galois(kind)]
    found = {_from_galois(kind) for kind in kinds}
    if asked is not None and not _is_galois(asked):
        if isinstance(asked, bool) or not isinstance(asked, Integral):
            raise InvalidInput(f"field must be a prime power or a galois class, not {asked!r}")
        if not any(field.order == asked for field in found):
            found.add(_from_order(int(asked)))
    if len(found) > 1:
        raise InvalidInput(
            f"the operands and field= must agree on one field, not {sorted(map(repr, found))}"
        )
    field = found.pop() if found else None
    return field, kinds[0] if kinds else None


def check_elements(field: Field, label: str, array: Array) -> None:
    """Refuse an array that is not in the field.

    A prime field reduces any integer; an extension field has only its own elements.
    """
    if array.dtype.kind in "fc":
        raise InvalidInput(f"{label} must hold integers to be in {field!r}, not {array.dtype}")
    if (
        field.polynomial
        and array.size
        and not 0 <= int(array.min()) <= int(array.max()) < field.order
    ):
        raise InvalidInput(f"{label} must hold elements of {field!r}: 0 to {field.order - 1}")
