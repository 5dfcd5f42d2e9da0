"""Arrays in files: NumPy's formats, delimited text, Parquet, workbooks and Matrix Market.

Reading is exact or it fails: what is ambiguous is refused with the flag that settles it.
Writing is atomic.
"""

from csacodes.files._messages import ContentError
from csacodes.files._options import ReadOptions
from csacodes.files._read import (
    READ_SUFFIXES,
    SUFFIXES,
    file_version,
    holds_one_matrix,
    read_array,
    read_table,
    split_key,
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
    "read_array",
    "read_table",
    "split_key",
    "write_array",
    "write_table",
]
