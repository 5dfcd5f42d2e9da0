"""The columns of one Parquet file, and the types that its writer meant them to have.

Parquet has fewer types than the programs that write it. They store a month or a duration as a plain
integer, and say so only in notes of their own in the file's footer.
"""

import base64
import io
import json
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow
import pyarrow.parquet
from pyarrow import types

from csacodes.columns import MAX_LEVELS
from csacodes.files._memory import check_memory
from csacodes.files._messages import Reporter
from csacodes.files._snapshot import Bytes
from csacodes.spool import as_stream

_BATCH_ROWS = 1 << 14
# The parsed footer, for each of its bytes.
_FOOTER_GROWTH = 10

_EXTENSION, _EXTENSION_DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_SPARK_NOTE = b"org.apache.spark.sql.parquet.row.metadata"
_PANDAS_TIMES = re.compile(r"period|timedelta|datetime")
# In the footer: the key of Arrow's note, the length of its value, and the value.
_ARROW_NOTE = re.compile(rb"ARROW:schema\x18[\x80-\xff]*[\x00-\x7f]([A-Za-z0-9+/]+=*)")


def footer_memory(data: Bytes) -> int:
    """The memory that opening a file takes."""
    footer = int.from_bytes(data[-8:-4].tobytes(), "little")
    return footer * _FOOTER_GROWTH if footer < len(data) else 0


class ArrowFile:
    """A Parquet file. Each column is known by its position, counted from 0.

    Attributes:
        names: Those of its columns.
        rows: How many it has.
        pandas: What pandas has noted of the frame, if it wrote the file.
    """

    def __init__(self, data: Bytes, report: Reporter) -> None:
        self._report = report
        #: The columns of 128-bit integers.
        self._wide: set[int] = set()
        try:
            self._file = _open(data)
        except pyarrow.ArrowNotImplementedError:
            metadata, self._wide = _without_wide_integers(data)
            self._file = _open(data, metadata)
        metadata = self._file.metadata
        self._schema = self._file.schema_arrow
        self.names: list[str] = self._schema.names
        self.rows: int = metadata.num_rows
        self.pandas: dict[str, Any] = self._schema.pandas_metadata or {}
        self._times = _noted_times(self.pandas, metadata.metadata or {})
        # Apache's writers cut a column into small pages. Others may write one for a row group.
        if not (metadata.created_by or "").startswith("parquet-"):
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                size = 3 * group.total_byte_size // max(group.num_columns, 1)
                check_memory(size, "has very large row groups", report)

    def _type(self, column: int) -> tuple[Any, str, bytes]:
        """The type that is stored, and the name and the details of one that is built on it."""
        field = self._schema.field(column)
        kind = field.type.value_type if types.is_dictionary(field.type) else field.type
        if isinstance(kind, pyarrow.BaseExtensionType):  # Some library has made it known to Arrow.
            details = getattr(kind, "__arrow_ext_serialize__", bytes)()
            return kind.storage_type, kind.extension_name, details
        notes = field.metadata or {}
        name = notes.get(_EXTENSION, b"").decode(errors="replace")
        return kind, name, notes.get(_EXTENSION_DETAILS, b"")

    def other_type(self, column: int) -> str | None:
        """The name of a column's type, or None if it holds numbers."""
        kind, extension, _ = self._type(column)
        if column in self._wide or extension == "arrow.bool8":
            return None
        if extension:
            return re.sub(r"[^\w.]", "?", extension[:40])
        tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
        if any(test(kind) for test in tests) or types.is_null(kind):
            return self.noted_type(self.names[column])
        return str(kind).partition("<")[0].partition("[")[0]

    def noted_type(self, name: str) -> str | None:
        """The kind of time that the writer says a column holds."""
        return self._times.get(name)

    def is_nested(self, column: int) -> bool:
        """Whether a cell holds several values."""
        kind, extension, _ = self._type(column)
        return types.is_nested(kind) and extension != "pandas.interval"

    def categories(self, column: int) -> tuple[list[str], bool] | None:
        """The levels of a column that pandas calls categorical, or that has an order."""
        field = self._schema.field(column)
        if not types.is_dictionary(field.type) or self.names.count(field.name) > 1:
            return None
        noted = {each["name"]: each["pandas_type"] for each in self.pandas.get("columns", ())}
        if not field.type.ordered and noted.get(field.name) != "categorical":
            return None
        levels = None
        for batch in self._file.iter_batches(_BATCH_ROWS, columns=[field.name], use_threads=False):
            dictionary = batch[0].dictionary
            if len(dictionary) > MAX_LEVELS or levels not in (None, dictionary.to_pylist()):
                return None
            levels = dictionary.to_pylist()
        return (levels, field.type.ordered) if levels else None

    def batches(self, column: int) -> Iterator[Any]:
        """The values of one column, as Arrow arrays of plain types that are not empty."""
        if column in self._wide:  # Parquet has no such type, so nothing fixes the order of bytes.
            raise self._report.error(
                f"has integers of 128 bits in column {column + 1}, which no standard covers; leave "
                "the column out, or cast it to Decimal or Int64"
            )
        name = self.names[column]
        # Arrow picks columns by name, and several may have this one.
        namesake = self._schema.get_all_field_indices(name).index(column)
        count = 0
        for batch in self._file.iter_batches(_BATCH_ROWS, columns=[name], use_threads=False):
            values = batch[batch.schema.get_all_field_indices(name)[namesake]]
            count += len(values)
            if count > self.rows:
                break
            if len(values):
                yield self._plain(values, column)
        if count != self.rows:
            raise ValueError("a column has another length than the file")

    def _plain(self, values: Any, column: int) -> Any:
        if types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if isinstance(values, pyarrow.ExtensionArray):
            values = values.storage
        _, extension, details = self._type(column)
        if extension == "arrow.bool8":
            return values.cast(pyarrow.bool_())
        if extension == "pandas.period":
            return _periods_as_text(values, json.loads(details)["freq"])
        if extension == "pandas.interval":
            return _intervals_as_text(values, json.loads(details)["closed"])
        return values


def _open(data: Bytes, metadata: Any = None) -> Any:
    stream: Any = as_stream(data)
    return pyarrow.parquet.ParquetFile(
        stream.detach(),  # Arrow has a buffer of its own, and a folder has many parts open.
        metadata=metadata,
        buffer_size=1 << 16,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _noted_times(pandas: dict[str, Any], notes: dict[bytes, bytes]) -> dict[str, str]:
    """The columns of periods and durations that pandas or Spark lists, with a word for each."""
    times = {}
    for column in pandas.get("columns", ()):
        if found := _PANDAS_TIMES.match(str(column.get("numpy_type"))):
            times[column.get("field_name") or column["name"]] = found[0]
    for column in json.loads(notes.get(_SPARK_NOTE, "{}")).get("fields", ()):
        if str(column["type"]).startswith("interval"):
            times[column["name"]] = "interval"
    return times


def text_array(texts: list[str | None]) -> Any:
    """An Arrow array of strings. `pyarrow.array` would load pandas into a source."""
    encoded = [(text or "").encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    present = np.packbits([text is not None for text in texts], bitorder="little")
    buffers = map(pyarrow.py_buffer, (present, ends, b"".join(encoded)))
    return pyarrow.Array.from_buffers(pyarrow.large_string(), len(texts), list(buffers))


def repeated_key(value: str | None, numeric: bool, rows: int) -> Iterator[Any]:
    """The column that the name of a folder, such as year=2024, gives the rows in it."""
    for start in range(0, rows, _BATCH_ROWS):
        texts = text_array([value] * min(_BATCH_ROWS, rows - start))
        if not numeric or value is None:
            yield texts
        elif value.isalpha():
            yield texts.cast(pyarrow.bool_())
        else:
            yield texts.cast(pyarrow.float64() if "." in value else pyarrow.int64())


def _periods_as_text(values: Any, frequency: str) -> Any:
    """As pandas prints the usual ones. A period is stored as a count from the start of 1970."""
    unit = {"Y-DEC": "Y", "A-DEC": "Y", "M": "M", "D": "D"}.get(frequency)

    def text(count: int) -> str:
        if frequency == "Q-DEC":
            return f"{1970 + count // 4}Q{count % 4 + 1}"
        return str(np.array(count, f"datetime64[{unit}]")) if unit else f"{frequency} {count}"

    return text_array([None if count is None else text(count) for count in values.to_pylist()])


def _intervals_as_text(values: Any, closed: str) -> Any:
    """As pandas prints them."""
    left, right = "(["[closed in ("left", "both")], ")]"[closed in ("right", "both")]
    ends = values.to_pylist()
    return text_array([each and f"{left}{each['left']}, {each['right']}{right}" for each in ends])


def _without_wide_integers(data: Bytes) -> tuple[Any, set[int]]:
    """A footer that Arrow accepts, and the columns that hold 128-bit integers.

    Arrow refuses a whole file if its note of the types has such a column. The note cannot just be
    dropped, since only it tells a duration from an integer. So it is made to say 64 bits.
    """
    footer = data[-8 - int.from_bytes(data[-8:-4].tobytes(), "little") :].tobytes()
    note = _ARROW_NOTE.search(footer)
    if not note:
        raise pyarrow.ArrowNotImplementedError
    message = bytearray(base64.b64decode(note[1]))
    # The message follows a marker and its length.
    root = _follow(message, 8)
    schema = _follow(message, _slot(message, root, 2))
    fields = _tables(message, _slot(message, schema, 1))
    wide = {column for column, field in enumerate(fields) if _narrow(message, field)}
    footer = footer[: note.start(1)] + base64.b64encode(message) + footer[note.end(1) :]
    metadata = pyarrow.parquet.read_metadata(io.BytesIO(b"PAR1" + footer))
    return metadata, wide


def _narrow(message: bytearray, field: int) -> bool:
    """Narrow a Field of Arrow's Schema.fbs, and those in it. Tell whether it was wide."""
    for child in _tables(message, _slot(message, field, 5)):
        _narrow(message, child)
    kind = _slot(message, field, 2)
    if not kind or message[kind] != 2:  # It is no Int.
        return False
    integer = _follow(message, _slot(message, field, 3))
    width = _slot(message, integer, 0)
    if message[width] != 128:
        return False
    message[width] = 64
    return True


def _slot(message: bytearray, table: int, number: int) -> int:
    """Where a member of a FlatBuffers table is, or 0 if it is left out."""
    layout = table - struct.unpack_from("<i", message, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", message, layout)[0]:
        return 0
    offset: int = struct.unpack_from("<H", message, layout + 4 + 2 * number)[0]
    return offset and table + offset


def _follow(message: bytearray, at: int) -> int:
    return at + int(struct.unpack_from("<I", message, at)[0])


def _tables(message: bytearray, slot: int) -> Iterator[int]:
    """Where each table of a vector is."""
    if slot:
        vector = _follow(message, slot)
        for index in range(struct.unpack_from("<I", message, vector)[0]):
            yield _follow(message, vector + 4 + 4 * index)
