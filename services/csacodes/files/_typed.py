"""The columns of formats that know their types: Parquet, and pandas' frames."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from csacodes.columns import Kind
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.files._builder import ColumnBuilder
from csacodes.files._cells import EXACT_FLOAT_LIMIT, fits_float
from csacodes.files._column import Floats
from csacodes.files._messages import Reporter

_BLOCK_ROWS = 1 << 14
_IN_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "day": 86_400e6}


def _with_gaps(values: Any, gaps: Any) -> Floats:
    return np.where(gaps, np.nan, values.astype(np.float64))


def _add_numbers(builder: ColumnBuilder, values: Any, gaps: Any, lines: range) -> None:
    kind = {"b": Kind.BOOLEAN, "f": Kind.NUMBER}.get(values.dtype.kind, Kind.INTEGER)
    if kind is Kind.INTEGER:
        large = values[~gaps & (np.abs(values.astype(np.float64)) >= EXACT_FLOAT_LIMIT)]
        if not all(map(fits_float, large.tolist())):  # It may be a key, which text holds exactly.
            texts = zip(values.tolist(), gaps.tolist(), strict=True)
            builder.add_text(["" if gap else str(value) for value, gap in texts], lines)
            return
    builder.add_values(_with_gaps(values, gaps), kind, lines)


def _add_times(
    builder: ColumnBuilder, counts: Any, gaps: Any, unit: str, kind: Kind, lines: range
) -> None:
    if unit == "ns":
        counts, unit = counts // 1000, "us"
    builder.add_values(_with_gaps(counts, gaps) * _IN_MICROSECONDS[unit], kind, lines)


def _arrow_numbers(batch: Any) -> tuple[Any, Any]:
    """The values and the gaps of a plain array. `to_numpy` would load pandas into a source."""
    import pyarrow

    gaps = np.from_dlpack(batch.is_null().cast(pyarrow.uint8())).view(bool)
    kind = batch.type
    if pyarrow.types.is_boolean(kind):
        batch = batch.cast(pyarrow.uint8())
    elif pyarrow.types.is_temporal(kind):
        batch = batch.view(pyarrow.int32() if kind.bit_width == 32 else pyarrow.int64())
    buffers = [None, batch.buffers()[1]]
    bare = pyarrow.Array.from_buffers(batch.type, len(batch), buffers, offset=batch.offset)
    values = np.from_dlpack(bare)
    return (values.astype(bool) if pyarrow.types.is_boolean(kind) else values), gaps


def _add_arrow(builder: ColumnBuilder, batch: Any, lines: range) -> bool:
    """False if the type is none that a study can use."""
    from pyarrow import types

    kind = batch.type
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        _add_numbers(builder, *_arrow_numbers(batch), lines)
    elif types.is_timestamp(kind) or types.is_duration(kind):
        time = Kind.DATE if types.is_timestamp(kind) else Kind.DURATION
        _add_times(builder, *_arrow_numbers(batch), kind.unit, time, lines)
    elif types.is_date(kind):
        unit = "day" if kind.bit_width == 32 else "ms"
        _add_times(builder, *_arrow_numbers(batch), unit, Kind.DATE, lines)
    elif types.is_decimal(kind):
        values = [np.nan if each is None else float(each) for each in batch.to_pylist()]
        builder.add_values(np.array(values), Kind.NUMBER, lines)
    elif ("string" in str(kind) and not types.is_nested(kind)) or types.is_null(kind):
        builder.add_strings(batch.to_pylist(), lines)
    else:
        return False
    return True


def read_arrow_column(
    builder: ColumnBuilder, batches: Iterator[Any], position: int, report: Reporter
) -> None:
    row = 1
    try:
        for batch in batches:
            if not _add_arrow(builder, batch, range(row, row + len(batch))):
                raise report.error(
                    f"has values of another type than numbers, booleans, text and dates in column "
                    f"{position}; cast it to one of those"
                )
            row += len(batch)
    except LimitExceeded:
        raise
    except InvalidInput as error:
        builder.column.fault = error.with_traceback(None)


def _settled(series: Any) -> Any:
    """A column of Python objects in the dtype that they have in common, if they have one."""
    import pandas

    found = pandas.api.types.infer_dtype(series, skipna=True)
    if found == "boolean":
        return series.astype("boolean")
    if found in ("floating", "mixed-integer-float", "decimal"):
        return series.mask(series.isna(), np.nan).astype(np.float64)
    if found in ("date", "datetime", "datetime64"):
        return pandas.to_datetime(series, utc=True)
    return pandas.to_timedelta(series) if found in ("timedelta", "timedelta64") else series


def read_series(builder: ColumnBuilder, series: Any) -> None:
    """A column of a pandas frame. Rows count from 1, in the frame's order."""
    import pandas

    dtype = series.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        series = series.astype(object if series.hasnans else dtype.categories.dtype)
    builder.column.nullable = getattr(dtype, "na_value", None) is pandas.NA
    if series.dtype == object:
        series = _settled(series)
    for start in range(0, len(series), _BLOCK_ROWS):
        part = series.iloc[start : start + _BLOCK_ROWS]
        lines, gaps = range(start + 1, start + 1 + len(part)), part.isna().to_numpy()
        letter = part.dtype.kind
        if letter in "biuf":
            plain = {"b": bool, "i": np.int64, "u": np.uint64, "f": np.float64}[letter]
            _add_numbers(builder, part.to_numpy(plain, na_value=plain(0)), gaps, lines)
        elif letter in "mM":
            if letter == "M":
                part = pandas.to_datetime(part, utc=True).dt.tz_localize(None)
            times = part.to_numpy(f"{letter}8[us]", na_value=np.array("NaT", f"{letter}8[us]")[()])
            kind = Kind.DATE if letter == "M" else Kind.DURATION
            _add_times(builder, times.view(np.int64), gaps, "us", kind, lines)
        else:
            cells = [None if gap else cell for cell, gap in zip(part, gaps, strict=True)]
            texts = [None if cell is None else str(cell) for cell in cells]
            if any(isinstance(cell, int | float | complex | np.number) for cell in cells):
                builder.add_text([text or "" for text in texts], lines)
            else:
                builder.add_strings(texts, lines)
