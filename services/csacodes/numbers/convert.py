"""What callers bring, as a plain NumPy array with the same values."""

import array as array_module
import math
from collections import UserString
from collections.abc import Sequence
from itertools import chain
from numbers import Complex
from typing import Any

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.field import Array
from csacodes.numbers.chunked import from_chunked
from csacodes.numbers.frames import columns_of, from_frame
from csacodes.numbers.labels import labels_of
from csacodes.numbers.objects import from_columns, from_objects, may_be_rounded, missing_entries
from csacodes.numbers.packing import check_no_gap, check_not_packed

_MAX_DENSIFIED = 1 << 30
_MAX_DIMENSIONS = 64  # NumPy's limit.
_SCALARS = (int, float, complex, np.generic)
_DLPACK_CPU = 1


def as_array(value: Any, name: str) -> Array:
    """A numeric array with the same values, without a copy where `value` is one already."""
    try:
        check_not_packed(value, name)
        array = _convert(value, name)
    except InvalidInput:
        raise
    except (ValueError, TypeError, RecursionError) as error:
        raise InvalidInput(f"{name} is not a rectangular array of numbers") from error
    except (OSError, RuntimeError) as error:
        raise InvalidInput(f"{name} cannot be read: {error}") from error
    if array.dtype.kind == "O":
        if array.ndim == 0 and not isinstance(array.item(), Complex):
            raise InvalidInput(f"{name} must be an array of numbers, not {type(value).__name__}")
        return from_objects(array, name)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise InvalidInput(
            f"{name} must hold integers, or floats or complex numbers of up to double precision, "
            f"not {array.dtype}"
        )
    check_no_gap(value, array, name)
    return array


def as_columns(value: Any, name: str) -> tuple[Array, dict[int, InvalidInput]]:
    """As `as_array`, but a frame's column that is refused holds zeros, and its error is kept."""
    try:
        return as_array(value, name), {}
    except InvalidInput:
        columns = columns_of(value)
        if not columns:
            raise
    arrays, faults = [], {}
    header = labels_of(value, (len(value), len(columns)), name)[-1].names or []
    for place, (title, column) in enumerate(zip(header, columns, strict=True)):
        try:
            array = as_array(column, f"column {title!r:.80} of {name}")
            if array.ndim != 1:
                raise InvalidInput(f"{name} has a column of lists; each entry must be one number")
        except InvalidInput as error:
            array, faults[place] = np.zeros(len(value), bool), error.with_traceback(None)
        arrays.append(array)
    if len(faults) == len(columns):
        raise faults[0]
    return as_array(from_columns(arrays, name), name), faults


def _convert(value: Any, name: str) -> Array:
    """An array of any dtype, in which nothing is masked and no value has changed."""
    kind = type(value)
    if kind is np.ndarray:
        return np.asarray(value)
    if _is_nest(kind):
        return _from_nest(value, name)
    if (copy := from_chunked(value, name)) is not None:
        return copy
    if hasattr(kind, "__dask_graph__"):
        # Asked for an array, Dask drops the mask.
        value = value.compute()
    if hasattr(value, "toarray") and hasattr(value, "nnz"):
        if math.prod(value.shape) > _MAX_DENSIFIED:
            raise LimitExceeded(
                f"{name} is sparse with shape {value.shape}; shares are dense, and more than 2^30 "
                "entries are not made dense in memory: cut it up, or pass a memory-mapped array"
            )
        value = value.toarray()
    array = from_frame(value, name)
    if array is not None:
        return array
    array = _from_protocols(value, name)
    if np.ma.is_masked(value) or np.ma.is_masked(array):
        raise missing_entries(name)
    return np.asarray(array)


def is_matrix(value: Any) -> bool:
    """Whether `*` is a matrix product for it, as for NumPy's, SciPy's and SymPy's matrices."""
    return any(
        kind.__name__ in ("matrix", "spmatrix", "MatrixBase") for kind in type(value).__mro__
    )


def _is_nest(kind: type) -> bool:
    """Whether NumPy would go through such an object item by item, as it does a list."""
    whole = issubclass(kind, str | UserString | bytes | bytearray | memoryview | array_module.array)
    return issubclass(kind, Sequence) and not whole and not hasattr(kind, "__array__")


def _from_nest(value: Sequence[Any], name: str) -> Array:
    kinds = _leaf_kinds(value)
    if not all(kind is np.ndarray or issubclass(kind, _SCALARS) for kind in kinds):
        # NumPy would take these items without their masks.
        value = [_convert(item, name)[()] for item in value]
    array = np.asarray(value)
    if array.dtype.kind not in "fc" or kinds <= {float, complex}:
        return array
    # NumPy makes floats of integers beside floats, and of uint64 beside int64.
    if may_be_rounded(array) or not _holds_floats(value):
        return np.array(value, object)
    return array


def _leaf_kinds(value: Sequence[Any]) -> set[type]:
    """The types at the first depth of nested lists that holds anything but lists."""
    first: Any = value
    for _ in range(_MAX_DIMENSIONS + 1):
        first = first[0] if isinstance(first, list | tuple) and first else None
    if first is not None:
        raise ValueError("the lists are nested too deeply, or hold themselves")
    rows = [value]
    while (kinds := set(map(type, chain.from_iterable(rows)))) and kinds <= {list, tuple}:
        rows = list(chain.from_iterable(rows))
    return kinds


def _holds_floats(value: Any) -> bool:
    if isinstance(value, Sequence):
        return any(map(_holds_floats, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "fc"
    return isinstance(value, float | complex)


def _from_protocols(value: Any, name: str) -> Array:
    """The array that `value` offers through NumPy's own protocols, or else through DLPack."""
    only_dlpack = hasattr(value, "__dlpack__") and not hasattr(value, "__array__")
    try:
        array: Array = np.from_dlpack(value) if only_dlpack else np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        if getattr(value, "requires_grad", False):
            problem = "records gradients, which a job cannot follow; call its detach() first"
        elif not _is_on_cpu(value):
            problem = "is not in the CPU's memory; move it there first, as with its cpu()"
        elif any(word in str(getattr(value, "dtype", "")) for word in ("bfloat", "float8")):
            problem = f"holds {value.dtype}, which NumPy lacks; convert it to float32 first"
        else:
            problem = f"cannot be made a NumPy array: {error}"
        raise InvalidInput(f"{name} {problem}") from error
    return array


def _is_on_cpu(tensor: Any) -> bool:
    try:
        return bool(tensor.__dlpack_device__()[0] == _DLPACK_CPU)
    except (AttributeError, ValueError, RuntimeError):
        return str(getattr(tensor, "device", "cpu")).lower() == "cpu"
