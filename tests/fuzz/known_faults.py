"""KNOWN FAULTS, NOT YET MENDED. The harness passes over these; delete each line with its fault."""

import traceback
from pathlib import Path

#: The error, and the file and function that it passes through.
KNOWN_FAULTS = [
    # A plan with a tile of 2^63 or more.
    (OverflowError, "layout.py", "item"),
    # A task whose blocks are empty, and whose other axes or stripes are too long for NumPy.
    (ValueError, "task.py", "receiver"),
]


def is_known(error):
    frames = traceback.extract_tb(error.__traceback__)
    return any((type(error), Path(f.filename).name, f.name) in KNOWN_FAULTS for f in frames)
