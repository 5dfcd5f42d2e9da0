"""Inputs as the command line names them."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from csacodes.cli import flags
from csacodes.cli.read_flags import add_read_flags, read_options
from csacodes.client.inputs.given import Remote
from csacodes.errors import InvalidInput
from csacodes.files import Table, read_table

HELP = "a .npy, .npz, .csv, .tsv, .parquet, .xlsx or .mtx file, source://HOST:PORT/NAME, or stored://NAME"


def add_number_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("numbers").add_argument
    add("--field", type=flags.field, metavar="Q", help="compute in this finite field")
    add("--precision", type=flags.positive, metavar="BITS", help="bits kept of floats")
    add(
        "--bound",
        type=flags.bound,
        action="append",
        help="a promise about every |entry|, so that none is leaked; by column, 120,5 or "
        "age=120,dose=5; once, or once for each input",
    )
    add_read_flags(parser)


def bounds(args: argparse.Namespace, count: int) -> list[Any] | None:
    """The `--bound` of each of `count` inputs."""
    if not args.bound:
        return None
    if len(args.bound) == count:
        return list(args.bound)
    if len(args.bound) > 1 and not all(isinstance(each, int | float) for each in args.bound):
        raise InvalidInput(f"give --bound once, or once for each of the {count} inputs")
    return [args.bound[-1]] * count


@contextlib.contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Print the library's warnings as the command's own, with no line of source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for warning in caught:
        print(f"csacodes: warning: {warning.message}", file=sys.stderr)


def note(line: str) -> None:
    """Tell what a reader has skipped or assumed."""
    print(line, file=sys.stderr)


def stored_name(text: str) -> str | None:
    """The NAME of stored://NAME, or None for any other input."""
    return text.removeprefix("stored://") if text.startswith("stored://") else None


def load(text: str, args: argparse.Namespace, lenient: bool = False) -> Remote | Table:
    """The data set that source://HOST:PORT/NAME names, or else the table in a file."""
    if text.startswith("source://"):
        address, _, name = text.removeprefix("source://").partition("/")
        return Remote(address, name)
    return read_table(Path(text), read_options(args), note, lenient=lenient)
