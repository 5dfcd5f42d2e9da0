"""Arrays and lists that are too large for memory, in temporary files.

The files have no name, so each is gone when its last user or the process is.
"""

from csacodes.spool.arrays import as_stream, is_mapped, release_pages, scatter, zeros
from csacodes.spool.lists import ListBuilder, LongList, sorted_on_disk
from csacodes.spool.store import (
    IN_MEMORY_BYTES,
    Spool,
    append,
    check_room,
    free_room,
    needing_room,
    reserve,
    temporary_file,
)

__all__ = [
    "IN_MEMORY_BYTES",
    "ListBuilder",
    "LongList",
    "Spool",
    "append",
    "as_stream",
    "check_room",
    "free_room",
    "is_mapped",
    "needing_room",
    "release_pages",
    "reserve",
    "scatter",
    "sorted_on_disk",
    "temporary_file",
    "zeros",
]
