"""Which kind of input a caller's value is."""

from typing import Any

from csacodes.client.inputs.base import Input
from csacodes.client.inputs.given import Handle, Remote
from csacodes.client.inputs.own import OwnInput
from csacodes.client.inputs.remote import RemoteInput
from csacodes.client.inputs.stored import StoredInput
from csacodes.floatmode import standard_mode


@standard_mode
def as_input(label: str, value: Any, lenient: bool = False) -> Input:
    """With `lenient`, a table may have columns that are no data."""
    if isinstance(value, Remote):
        return RemoteInput(label, value)
    if isinstance(value, Handle):
        return StoredInput(label, value, value._galois)
    return OwnInput.of(label, value, lenient)
