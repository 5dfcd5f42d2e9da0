"""The limit on arrays that are much larger than the files that hold them."""

import os

from csacodes.files._messages import Reporter


def check_memory(size: int, subject: str, report: Reporter) -> None:
    """Refuse an array of `size` bytes that would crowd out everything else."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        memory = 16 << 30
    if size > memory // 2:
        raise report.error(
            f"{subject}, which would take more than half of this machine's memory; "
            "a .npy file is read piece by piece"
        )
