"""What a caller may pass as an operand, and the field that the operands imply."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as attribute
from numbers import Integral
from typing import Any

from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, get_field, prime_power
from csacodes.files import Table
from csacodes.jobs.work import Work
from csacodes.numbers import Labels, as_array, labels_of, table_labels
from csacodes.wire.channels import split_address


def split_peer(peer: str) -> tuple[str, str]:
    """The address, and the name in `name@host:port` that its certificate must have."""
    name, _, address = peer.rpartition("@") if isinstance(peer, str) else ("", "", peer)
    split_address(address)
    return address, name


@dataclass(frozen=True)
class Remote:
    """A data set in the folder of the source service at `address`. It never reaches the client."""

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
    """Data whose shares the workers keep. It stands for whatever is stored under its name."""

    name: str
    shape: tuple[int, ...]
    #: "integer", or the name of a float or complex dtype.
    dtype: str
    secure: int
    #: The ids of the workers that held a share when the handle was made.
    holders: tuple[str, ...]
    _galois: Any = attribute(default=None, repr=False, compare=False)
    #: The version that this client stored, and its labels in full.
    _labels: tuple[str, Labels] | None = attribute(default=None, repr=False, compare=False)
    #: How many more of the holders could be lost before a product on it fails. Negative if it
    #: fails already.
    spare_holders: int = attribute(default=0, compare=False, kw_only=True)


@dataclass(frozen=True)
class Input:
    label: str
    value: Array | Remote | Handle
    #: The galois class of the value, if it has one.
    galois: Any = None
    #: A Python number, which as in NumPy does not widen the result's dtype.
    weak: bool = False
    #: Those of an array. A Remote's and a handle's come with their descriptions.
    labels: Labels = attribute(default_factory=dict)


def _is_galois(kind: Any) -> bool:
    galois = sys.modules.get("galois")
    return galois is not None and isinstance(kind, type) and issubclass(kind, galois.FieldArray)


def as_input(label: str, value: Any) -> Input:
    if isinstance(value, Remote | Handle):
        return Input(label, value, getattr(value, "_galois", None))
    if isinstance(value, Table):  # A file that the command has read.
        labels = table_labels(value.rows, value.columns)
        return Input(label, as_array(value.array, label), labels=labels)
    array, weak = as_array(value, label), type(value) in (int, float, complex)
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    galois = type(first) if _is_galois(type(first)) else None
    return Input(label, array, galois, weak, labels_of(value, array.shape, label))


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
        return get_field(order, int(galois.conway_poly(*prime_power(order))))
    except LookupError:
        raise InvalidInput(
            f"field={order} has no standard polynomial; pass a galois class"
        ) from None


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
    return (found.pop() if found else None), (kinds[0] if kinds else None)


def check_elements(field: Field, label: str, array: Array) -> None:
    """A prime field reduces any integer; an extension field has only its own elements."""
    if array.dtype.kind in "fc":
        raise InvalidInput(f"{label} must hold integers to be in {field!r}, not {array.dtype}")
    if (
        field.polynomial
        and array.size
        and not 0 <= int(array.min()) <= int(array.max()) < field.order
    ):
        raise InvalidInput(f"{label} must hold elements of {field!r}: 0 to {field.order - 1}")
