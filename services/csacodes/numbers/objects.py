"""Arrays of Python objects, and columns of several dtypes, as one array with the same values."""

import sys
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from csacodes.errors import InvalidInput
from csacodes.field import Array

# Integers below this size are all exact in float64.
_EXACT_FLOAT_LIMIT = 2**53


def missing_entries(name: str) -> InvalidInput:
    return InvalidInput(f"{name} has masked entries or missing values; fill them first")


def may_be_rounded(array: Array) -> bool:
    """Whether integers that were cast into this array of floats may have changed."""
    with np.errstate(invalid="ignore", over="ignore"):
        return bool(array.size) and float(np.abs(array).max()) >= _EXACT_FLOAT_LIMIT


def _is_whole(kind: type) -> bool:
    # NumPy counts a duration among its integers.
    return issubclass(kind, Integral | np.bool_) and not issubclass(kind, np.timedelta64)


def _is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is getattr(pandas, "NA", None) or np.ma.is_masked(value)


def from_objects(array: Array, name: str) -> Array:
    """Python integers stay exact; with floats among them, only if a float can hold each."""
    values = array.ravel().tolist()
    kinds = set(map(type, values))
    whole = set(filter(_is_whole, kinds))
    if whole == kinds:
        exact = np.array([int(value) for value in values], object).reshape(array.shape)
        try:
            return exact.astype(np.int64)
        except OverflowError:
            return exact
    floats = (float, complex, np.float16, np.float32, np.complex64)
    for position, value in enumerate(values):
        if isinstance(value, floats):
            continue
        if type(value) in whole:
            number = int(value)
            if abs(number) < 2**1023 and float(number) == number:
                continue
            problem = "an integer that a float cannot hold, among floats; convert one or the other"
        elif _is_missing(value):
            problem = "masked or missing; fill it first"
        else:
            problem = f"a {type(value).__name__}, which is no integer, float or complex number"
        where = tuple(int(i) for i in np.unravel_index(position, array.shape))
        raise InvalidInput(f"{name} at {where} is {problem}")
    real = not any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(np.float64 if real else np.complex128)


def from_columns(columns: Sequence[Array], name: str) -> Array:
    """The matrix of these columns. It holds objects where NumPy's common dtype would not do."""
    if not columns:
        return np.empty((0, 0))
    if any(column.ndim != 1 for column in columns):
        raise InvalidInput(f"{name} has a column of lists; each entry must be one number")
    matrix = np.array(columns)
    if matrix.dtype.kind in "fc":
        whole = [index for index, column in enumerate(columns) if column.dtype.kind in "biu"]
        rounded = any(may_be_rounded(matrix[index]) for index in whole)
        if rounded:
            matrix = np.array([column.astype(object) for column in columns])
        elif len(whole) == len(columns):  # NumPy makes floats of uint64 beside int64.
            matrix = matrix.astype(np.int64)
    return matrix.T
