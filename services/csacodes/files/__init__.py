"""Arrays in files: NumPy's formats, delimited text and Matrix Market.

Reading is exact or it fails: what is ambiguous is refused with the flag that settles it.
Writing is atomic.
"""

from csacodes.files._messages import ContentError
from csacodes.files._options import ReadOptions
from csacodes.files._read import SUFFIXES, Table, read_array, read_table
from csacodes.files._write import check_output, open_output, write_array

__all__ = [
    "SUFFIXES",
    "ContentError",
    "ReadOptions",
    "Table",
    "check_output",
    "open_output",
    "read_array",
    "read_table",
    "write_array",
]
