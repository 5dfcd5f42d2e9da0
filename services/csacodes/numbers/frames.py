"""The frames and columns of pandas, Polars and Arrow, as arrays with the same values.

Left to themselves, these libraries turn a missing value into NaN and round an integer that sits
beside a float. So each column is checked, and converted in its own type.
"""

import re
import sys
from typing import Any

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.numbers.objects import from_columns, may_be_rounded, missing_entries

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def columns_of(value: Any) -> list[Any] | None:
    """The columns of a pandas, Polars or Arrow table, or None if `value` is no such table."""
    kind = type(value)
    if hasattr(kind, "iloc") and value.ndim == 2:
        return [column for _, column in value.items()]
    if hasattr(kind, "get_columns"):
        return list(value.get_columns())
    return (
        list(value.columns) if hasattr(kind, "column_names") and hasattr(kind, "schema") else None
    )


def without_index(value: Any) -> tuple[Any, list[Any] | None]:
    """A Polars or Arrow table without the columns that hold pandas' index, and that index."""
    kind = type(value)
    if hasattr(kind, "get_columns"):
        names, declared = value.columns, []
    elif hasattr(kind, "column_names") and hasattr(kind, "select") and hasattr(kind, "schema"):
        names = value.column_names
        declared = (value.schema.pandas_metadata or {}).get("index_columns", [])
    else:
        return value, None
    index = [name for name in names if name in declared or _UNNAMED_INDEX.fullmatch(name)]
    if not index or len(index) == len(names):
        return value, None
    kept = [place for place, name in enumerate(names) if name not in index]
    if hasattr(kind, "get_columns"):
        rest, levels = value[:, kept], [value[name].to_list() for name in index]
    else:
        rest, levels = value.select(kept), [value[name].to_pylist() for name in index]
    return rest, levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))


def from_frame(value: Any, name: str) -> Array | None:
    """The array of a frame or a column, or None if `value` is neither."""
    kind = type(value)
    polars = sys.modules.get("polars")
    if polars and isinstance(value, polars.LazyFrame):
        raise InvalidInput(f"{name} is a lazy frame; call its collect() first")
    if polars and isinstance(value, polars.DataFrame | polars.Series):
        return _from_polars(value, name, polars)
    if hasattr(kind, "isna") and hasattr(kind, "__array__"):
        return _from_pandas(value, name)
    if hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "__arrow_c_array__"):
        try:
            import pyarrow
        except ImportError:
            raise InvalidInput(f"{name} is Arrow data, which needs: pip install pyarrow") from None
        if hasattr(kind, "__arrow_c_stream__"):
            return _from_arrow(pyarrow.chunked_array(value), name, pyarrow)
        return _from_arrow(pyarrow.chunked_array([pyarrow.array(value)]), name, pyarrow)
    return None


def _not_numbers(name: str, dtype: object) -> InvalidInput:
    return InvalidInput(
        f"{name} has a column of {dtype}; leave it out, or cast it to integers or floats"
    )


def _from_pandas(value: Any, name: str) -> Array:
    dtypes = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    nullable = not all(isinstance(dtype, np.dtype) for dtype in dtypes)
    if nullable and np.asarray(value.isna()).any():
        raise missing_entries(name)
    array = np.asarray(value)
    if array.dtype.kind in "fc" and len(dtypes) > 1:
        floats = any(dtype.kind in "fc" for dtype in dtypes)
        if not floats or may_be_rounded(array):
            return np.array(value.astype(object), object)
    return array


def _from_polars(value: Any, name: str, polars: Any) -> Array:
    if isinstance(value, polars.DataFrame):
        return from_columns([_from_polars(each, name, polars) for each in value], name)
    dtype = value.dtype
    if value.null_count():
        raise missing_entries(name)
    if dtype == polars.Struct:
        return _from_polars(value.struct.unnest(), name, polars)
    if dtype == polars.Array:
        entries = _from_polars(value.reshape((-1,)), name, polars)
        return entries.reshape(len(value), *dtype.shape, *entries.shape[1:])
    if dtype == polars.Object or str(dtype) in ("Int128", "UInt128"):
        return np.fromiter(value.to_list(), object, len(value))
    if dtype.is_integer() or dtype.is_float() or dtype == polars.Boolean:
        return np.asarray(value.to_numpy())
    raise _not_numbers(name, dtype.base_type())


def _from_arrow(column: Any, name: str, pyarrow: Any) -> Array:
    """The array of a ChunkedArray. That of a table is one column of structs."""
    types, dtype = pyarrow.types, column.type
    if column.null_count:
        raise missing_entries(name)
    if types.is_struct(dtype):
        return from_columns([_from_arrow(each, name, pyarrow) for each in column.flatten()], name)
    if types.is_dictionary(dtype):
        return _from_arrow(column.cast(dtype.value_type), name, pyarrow)
    if types.is_fixed_size_list(dtype):
        chunks = [chunk.flatten() for chunk in column.chunks]
        entries = _from_arrow(pyarrow.chunked_array(chunks, dtype.value_type), name, pyarrow)
        return entries.reshape(len(column), dtype.list_size, *entries.shape[1:])
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_boolean(dtype):
        return np.asarray(column.to_numpy())
    raise _not_numbers(name, dtype)
