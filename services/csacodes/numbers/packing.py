"""Attributes by which HDF5, netCDF and Zarr data sets say that entries stand for something else.

They are those of the CF conventions. h5py and Zarr do not apply them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array, checkpoint
from csacodes.spool import release_pages

_BLOCK_ENTRIES = 1 << 20


def _attributes(value: Any) -> Mapping[str, Any]:
    attributes = getattr(value, "attrs", None)
    return attributes if isinstance(attributes, Mapping) else {}


def check_not_packed(value: Any, name: str) -> None:
    """Refuse a data set whose entries have to be scaled or shifted."""
    attributes = _attributes(value)
    for key, neutral in (("scale_factor", 1), ("add_offset", 0)):
        if key in attributes and np.any(np.asarray(attributes[key]) != neutral):
            raise InvalidInput(
                f"{name} is packed, as its attribute {key} says; open it with xarray, which "
                "unpacks it, or apply its scale_factor, add_offset and _FillValue yourself"
            )


def check_no_gap(value: Any, array: Array, name: str) -> None:
    """Refuse a data set if `array`, its entries, has a value that it declares to mark a gap."""
    attributes = _attributes(value)
    for key in ("_FillValue", "missing_value"):
        marks = np.ravel(attributes.get(key, ()))
        if not marks.size or marks.dtype.kind not in "iuf":
            continue
        if array.dtype.kind == "f":  # The attribute may be of a wider type than the entries.
            with np.errstate(over="ignore"):
                marks = marks.astype(array.dtype)
        for start in range(0, array.size, _BLOCK_ENTRIES):
            if np.isin(array.flat[start : start + _BLOCK_ENTRIES], marks).any():
                raise InvalidInput(f"{name} has gaps, which its {key} marks; fill them first")
            checkpoint()
            release_pages(array)
