"""The finite field that a job's option and its inputs imply."""

import sys
import threading
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from csacodes.client.inputs.base import Input
from csacodes.errors import InvalidInput
from csacodes.field import Array, Field, get_field, prime_power

# galois sets module globals while it builds a field, and one client may serve many threads.
_GALOIS_LOCK = threading.Lock()


def is_galois(kind: Any) -> bool:
    galois = sys.modules.get("galois")
    return galois is not None and isinstance(kind, type) and issubclass(kind, galois.FieldArray)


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
    kinds = [kind for kind in (asked, *(each.galois for each in inputs)) if is_galois(kind)]
    found = {_from_galois(kind) for kind in kinds}
    if asked is not None and not is_galois(asked):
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
