"""Read NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from csacodes.files._messages import Reporter, quote

_LISTED_KEYS = 20


def read_npy(path: Path, report: Reporter) -> NDArray[Any]:
    with path.open("rb") as stream:
        _check_header(stream, path.stat().st_size, report)
    try:
        array: NDArray[Any] = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError):
        raise report.error("is damaged: NumPy cannot load it") from None
    return array


def read_npz(path: Path, key: str | None, report: Reporter) -> NDArray[Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            member = _choose_member(archive, key, report)
            with archive.open(member) as stream:
                _check_header(stream, member.file_size, report)
                stream.seek(0)
                try:
                    return npy.read_array(stream, allow_pickle=False)
                except (ValueError, OverflowError):
                    raise report.error("is damaged: NumPy cannot load it") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError):
        raise report.error("is not a .npz archive, or is damaged or cut short") from None


def _choose_member(archive: zipfile.ZipFile, key: str | None, report: Reporter) -> zipfile.ZipInfo:
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if key in members:
        return members[key]
    if not members:
        raise report.error("holds no arrays")
    if key is None and len(members) == 1:
        return next(iter(members.values()))
    if key is None and {"format", "shape", "data"} <= members.keys():
        raise report.error("holds a SciPy sparse matrix; save it with scipy.io.mmwrite as .mtx")
    keys = ", ".join(map(quote, list(members)[:_LISTED_KEYS]))
    if len(members) > _LISTED_KEYS:
        keys += ", ..."
    problem = f"holds {len(members)} arrays" if key is None else f"has no array {quote(key)}"
    raise report.error(f"{problem}; add :KEY to its name, where KEY is one of {keys}")


def _check_header(stream: IO[bytes], size: int, report: Reporter) -> None:
    """Check that `size` bytes hold exactly the numbers that the header declares."""
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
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
