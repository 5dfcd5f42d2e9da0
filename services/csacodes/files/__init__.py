"""Arrays in files: NumPy's formats, delimited text and Matrix Market.

Reading is exact or it fails: what is ambiguous is refused with the flag that settles it.
Writing is atomic.
"""

from csacodes.files._messages import ContentError
from csacodes.files._options import ReadOptions, add_read_flags, read_options
from csacodes.files._read import SUFFIXES, read_array
from csacodes.files._write import check_output, open_output, write_array

__all__ = [
    "SUFFIXES",
    "ContentError",
    "ReadOptions",
    "add_read_flags",
    "check_output",
    "open_output",
    "read_array",
    "read_options",
    "write_array",
]
