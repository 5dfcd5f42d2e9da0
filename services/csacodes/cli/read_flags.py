"""The flags that say how to read a text file."""

import argparse
from collections.abc import Callable
from dataclasses import fields

from csacodes.errors import InvalidInput
from csacodes.files import ReadOptions

_DELIMITERS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "pipe": "|",
    "none": "",
}
_DECIMALS = {"point": ".", "dot": ".", "comma": ","}
_ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def _answer(text: str) -> bool:
    if text.lower() not in _ANSWERS:
        raise InvalidInput(f"the value must be yes or no, not {text!r}")
    return _ANSWERS[text.lower()]


def _count(text: str) -> int:
    if not text.isdecimal():
        raise InvalidInput(f"the value must be a whole number, not {text!r}")
    return int(text)


def add_read_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`. Every flag takes a value."""
    group = parser.add_argument_group("text files (each setting is detected unless it is given)")

    def add(name: str, metavar: str, parse: Callable[[str], object], summary: str) -> None:
        def convert(text: str) -> object:
            try:
                value = parse(text)
                read_options(argparse.Namespace(**{name: value}))
            except InvalidInput as error:
                raise argparse.ArgumentTypeError(str(error)) from None
            return value

        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, metavar=metavar, type=convert, help=summary)

    add("encoding", "NAME", str, "the encoding of files without a byte-order mark, such as cp1251")
    add(
        "delimiter",
        "NAME",
        lambda text: _DELIMITERS.get(text.lower(), text),
        "comma, semicolon, tab, space, pipe, a character, or none for a single column",
    )
    add(
        "decimal", "point|comma", lambda text: _DECIMALS.get(text.lower(), text), "the decimal mark"
    )
    add("header", "yes|no", _answer, "whether the first row names the columns")
    add("row_labels", "yes|no", _answer, "whether the first column names the rows")
    add("skip_rows", "N", _count, "the number of lines to drop at the top of the file")


def read_options(args: argparse.Namespace) -> ReadOptions:
    """Collect the flags that `add_read_flags` added."""
    return ReadOptions(**{f.name: getattr(args, f.name, None) for f in fields(ReadOptions)})
