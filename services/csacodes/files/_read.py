"""Choose the reader for a file, and turn the system's failures into messages."""

import re
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from csacodes.errors import NotFound
from csacodes.files._decode import decode
from csacodes.files._grid import split_grid
from csacodes.files._layout import find_layout
from csacodes.files._market import read_market
from csacodes.files._messages import Reporter, quote_path
from csacodes.files._numpy import read_npy, read_npz
from csacodes.files._options import ReadOptions, options_for
from csacodes.files._snapshot import read_version
from csacodes.files._values import parse_values

SUFFIXES = (".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx")

_DETECT = ReadOptions()


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers in a file, and the names that the file gives them.

    Attributes:
        array: The numbers.
        columns: The header's name for each column of `array`, or None if there is no header.
        rows: The label of each row of `array`, or None if there are no row labels.
    """

    array: NDArray[Any]
    columns: tuple[str, ...] | None = None
    rows: tuple[str, ...] | None = None


def read_array(
    path: Path, options: ReadOptions = _DETECT, note: Callable[[str], None] = lambda line: None
) -> NDArray[Any]:
    """The array that `read_table` finds in a file, without the names."""
    return read_table(path, options, note).array


def read_table(
    path: Path, options: ReadOptions = _DETECT, note: Callable[[str], None] = lambda line: None
) -> Table:
    """Read the numbers in a file, whose extension gives the format, and their names.

    The result is one version of the file, and does not change when the file does. A .npy file
    gives a read-only array, which maps a temporary copy if it is large. `file.npz:key` picks one
    array of an archive. Text and Matrix Market give a 2-D array of int64, Python ints (where
    int64 is too small), float64 or complex128. `note` receives a line for each part of a text
    file that is skipped; no note quotes a cell.

    Raises:
        NotFound: There is no such file.
        ContentError: A cell is refused.
        LimitExceeded: The temporary folder has no room for the copy.
        InvalidInput: The file cannot be read for another reason.
    """
    path, key = Path(path), None
    report = Reporter(path, note)
    try:
        keyed = re.fullmatch(r"(.*?\.npz):(.*)", str(path), re.IGNORECASE)
        if keyed and not path.exists():
            path, key = Path(keyed[1]), keyed[2]
            report = Reporter(path, note)
        return _read(path, key, options_for(path, options), report)
    except (FileNotFoundError, NotADirectoryError):
        raise NotFound(f"{quote_path(path)}: there is no such file") from None
    except OSError as error:
        raise report.error(f"cannot be read: {error.strerror or 'input error'}") from None
    except MemoryError:
        raise report.error("does not fit in memory; a .npy file is read piece by piece") from None


def _read(path: Path, key: str | None, options: ReadOptions, report: Reporter) -> Table:
    try:
        mode = path.stat().st_mode
    except ValueError:
        raise report.error("is not a valid file name") from None
    if not stat.S_ISREG(mode):
        raise report.error("is a folder" if stat.S_ISDIR(mode) else "is not a regular file")
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise report.error(f"has an unknown extension; save it as one of {', '.join(SUFFIXES)}")
    if suffix == ".npy":
        return Table(read_npy(path, report))
    if suffix == ".npz":
        return Table(read_npz(path, key, report))
    text = decode(read_version(path, report), options.encoding, report)
    if suffix == ".mtx":
        return Table(read_market(text, report))
    if text[:14].lower() == "%%matrixmarket":
        raise report.error("is a Matrix Market file; give it the extension .mtx")
    layout = find_layout(split_grid(text, options, report), options, report)
    return Table(parse_values(layout.body, options.decimal, report), layout.columns, layout.rows)
