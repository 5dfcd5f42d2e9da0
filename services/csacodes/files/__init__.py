"""Arrays in files: NumPy's formats, delimited text, Parquet, workbooks and Matrix Market.

A file is read exactly or not at all. One that could be read in two ways is refused, with the flag
that settles it. A file that is written appears complete or not at all.
"""

# The way of a text file, by module:
#   _snapshot  a private copy of its bytes
#   _decode    its lines
#   _grid      rows of cells, with _delimiter for what separates them
#   _layout    the rectangle of numbers, with _header and _levels for the top, _names for what the
#              top says, and _columns for the sides
#   _lenient   the columns that are refused one by one
#   _values    the array, with _cells for the spellings of a number
# A workbook joins at _layout, by way of _package, _workbook and _sheet. Parquet goes through
# _parts, _arrow and _parquet. Other formats have one module each.
# `records` reads a table for a study, and `schema` what is declared of it.

from importlib import import_module
from typing import TYPE_CHECKING, Any

from csacodes.files._messages import ContentError, quote_path
from csacodes.files._numpy import peek_npy
from csacodes.files._opening import READ_SUFFIXES, SUFFIXES, split_key
from csacodes.files._options import ReadOptions
from csacodes.files._read import (
    file_version,
    holds_one_matrix,
    read_array,
    read_table,
)
from csacodes.files._table import Table
from csacodes.files._write import check_output, open_output, write_array, write_table

__all__ = [
    "READ_SUFFIXES",
    "SUFFIXES",
    "ContentError",
    "ReadOptions",
    "Table",
    "check_output",
    "file_version",
    "holds_one_matrix",
    "open_output",
    "peek_npy",
    "quote_path",
    "read_array",
    "read_table",
    "split_key",
    "write_array",
    "write_table",
]


if not TYPE_CHECKING:  # A type checker would accept every name of a module with this function.

    def __getattr__(name: str) -> Any:
        """Release 0.1.0 had the command's flags here, and programs may still import them."""
        if name in ("add_read_flags", "read_options"):
            return getattr(import_module("csacodes.cli.read_flags"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
