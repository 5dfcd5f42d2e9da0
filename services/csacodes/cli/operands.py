"""Operands as the command line names them."""

import argparse
import sys
from pathlib import Path
from typing import Any

from csacodes.cli import flags
from csacodes.cli.read_flags import add_read_flags, read_options
from csacodes.client.inputs import Remote
from csacodes.files import read_array

HELP = "a .npy, .npz, .csv, .tsv or .mtx file, source://HOST:PORT/NAME, or stored://NAME"


def add_number_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("numbers").add_argument
    add("--field", type=flags.field, metavar="Q", help="compute in this finite field")
    add("--precision", type=flags.positive, metavar="BITS", help="bits kept of floats")
    add("--bound", type=flags.number, help="a promise about every |entry|, so that none is leaked")
    add_read_flags(parser)


def stored_name(text: str) -> str | None:
    return text.removeprefix("stored://") if text.startswith("stored://") else None


def load(text: str, args: argparse.Namespace) -> Any:
    if text.startswith("source://"):
        address, _, name = text.removeprefix("source://").partition("/")
        return Remote(address, name)
    return read_array(Path(text), read_options(args), lambda line: print(line, file=sys.stderr))
