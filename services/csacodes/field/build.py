"""Compile the core in place: `python -m csacodes.field.build [COMPILER FLAG ...]`."""

import sys

from csacodes.field.libraries import BUILDS, build

if __name__ == "__main__" and not build(list(BUILDS), sys.argv[1:]):
    sys.exit("No C compiler worked: install gcc or clang, or name one in CC.")
