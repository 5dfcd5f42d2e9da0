"""Read NumPy's .npy and .npz files. Nothing is ever unpickled.

NumPy parses the header and `zipfile` unpacks the archive. `numpy.load` cannot do the rest: it holds
a whole array in memory or maps the owner's own file, and it ignores bytes after the array.
"""

import io
import math
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from csacodes.errors import InvalidInput
from csacodes.files._messages import Reporter, quote, quote_all
from csacodes.files._snapshot import Bytes
from csacodes.spool import Spool, as_stream, check_room
from csacodes.syntax import parser_lock

_HEADER_BYTES = 1 << 14  # NumPy refuses a header of more than 10,000 bytes.
_CHUNK_BYTES = 1 << 20
_NO_ARCHIVE = "is not a .npz archive, or is damaged, cut short or being written"
_ARCHIVE_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


@dataclass(frozen=True)
class _Header:
    """What the start of a .npy file says about the bytes that follow it."""

    length: int
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]


def peek_npy(path: Path) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
    """Find the shape and the dtype of a `.npy` file from its header, without copying the file.

    It checks that the file has the size that its header declares. It looks at no entry, and the
    file may change afterwards.

    Args:
        path: The file.

    Returns:
        The shape and the dtype. For any other format, and for a file that is missing, damaged or
        half written, it returns None and raises nothing: `read_table` then gives the reason.

    Examples:
        >>> np.save("data.npy", np.ones((3, 2)))
        >>> peek_npy("data.npy")
        ((3, 2), dtype('float64'))
    """
    path = Path(path)
    try:
        if path.suffix.lower() != ".npy" or not path.is_file():
            return None
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            header = _parse_header(stream.read(_HEADER_BYTES), size, Reporter(path))
    except (OSError, InvalidInput):
        return None
    return header.shape, header.dtype


def read_npy(data: Bytes, report: Reporter) -> NDArray[Any]:
    """The array in a .npy file, as a view of its bytes."""
    header = _parse_header(data[:_HEADER_BYTES].tobytes(), len(data), report)
    return _shaped(data, header, report)


def read_npz(data: Bytes, key: str | None, report: Reporter) -> NDArray[Any]:
    """One array of an archive."""
    try:
        with zipfile.ZipFile(as_stream(data)) as archive:
            member = _choose_member(archive, key, report)
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise report.error("is not compressed as NumPy does it; save it again")
            with archive.open(member) as stream:
                return _read_member(stream, member.file_size, report)
    except InvalidInput:
        raise
    except _ARCHIVE_FAULTS:
        raise report.error(_NO_ARCHIVE) from None


def _read_member(stream: IO[bytes], size: int, report: Reporter) -> NDArray[Any]:
    """Unpack one .npy file of `size` bytes. A large one goes to disk."""
    chunk = stream.read(_HEADER_BYTES)
    header = _parse_header(chunk, size, report)
    check_room(report.name, size)
    unpacked = Spool(report.name)
    while chunk:
        unpacked.write(chunk)
        chunk = stream.read(_CHUNK_BYTES)
    if unpacked.size != size:
        raise report.error(_NO_ARCHIVE)
    return _shaped(unpacked.array(np.uint8), header, report)


def _shaped(data: NDArray[np.uint8], header: _Header, report: Reporter) -> NDArray[Any]:
    try:
        values = data[header.length :].view(header.dtype)
        return values.reshape(header.shape, order="F" if header.fortran_order else "C")
    except (ValueError, TypeError, OverflowError):
        raise report.error("is damaged: NumPy cannot load it") from None


def _choose_member(archive: zipfile.ZipFile, key: str | None, report: Reporter) -> zipfile.ZipInfo:
    """The array that `key` names, or the only one."""
    members = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            members[member.filename.removesuffix(".npy")] = member
    if key in members:
        return members[key]
    if not members:
        raise report.error("holds no arrays")
    if key is None and len(members) == 1:
        return next(iter(members.values()))
    if key is None and {"format", "shape", "data"} <= members.keys():
        raise report.error("holds a SciPy sparse matrix; save it with scipy.io.mmwrite as .mtx")
    keys = quote_all(list(members))
    problem = f"holds {len(members)} arrays" if key is None else f"has no array {quote(key)}"
    raise report.error(f"{problem}; add :KEY to its name, where KEY is one of {keys}")


def _parse_header(start: bytes, size: int, report: Reporter) -> _Header:
    """The header at the `start` of `size` bytes, which must hold exactly what it declares."""
    stream = io.BytesIO(start)
    try:
        version = npy.read_magic(stream)
        length_bytes = 2 if version == (1, 0) else 4
        length = int.from_bytes(stream.read(length_bytes), "little")
        if length > len(start) - stream.tell():
            raise ValueError
        # NumPy takes seconds over a damaged header with a long run of blanks.
        text = b" ".join(stream.read(length).split())
        shortened = io.BytesIO(len(text).to_bytes(4, "little") + text)
        with parser_lock:
            shape, fortran_order, dtype = npy.read_array_header_2_0(shortened)
        if version not in ((1, 0), (2, 0), (3, 0)) or min(shape, default=0) < 0:
            raise ValueError
    except (ValueError, TypeError, IndexError, SyntaxError, TokenError, RecursionError):
        raise report.error("is not in NumPy's format, or its header is damaged") from None
    if dtype.hasobject:
        raise report.error(
            "holds pickled objects, which could run code when read; "
            "save a numeric dtype, or use .csv for integers beyond 64 bits"
        )
    if dtype.kind not in "biufc":
        raise report.error(f"holds {quote(dtype.name)} values, not numbers")
    surplus = size - stream.tell() - math.prod(shape) * dtype.itemsize
    if surplus < 0:
        raise report.error("is cut short: it holds less data than its header declares")
    if surplus > 0:
        raise report.error("holds more data than its header declares; save one array to a file")
    return _Header(stream.tell(), shape, fortran_order, dtype)
