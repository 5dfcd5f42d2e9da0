"""The options that settle what a text file leaves open, and their command flags."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, fields

from csacodes.errors import InvalidInput
from csacodes.files._messages import quote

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


@dataclass(frozen=True)
class ReadOptions:
    """How to read a text file. A field that is None is detected.

    Attributes:
        encoding: The name of a Python codec. A byte-order mark takes precedence.
        delimiter: One character. " " is any run of blanks, and "" a file of one column.
        decimal: "." or ",". The other one may group thousands.
        header: Whether the table's first row names the columns.
        row_labels: Whether the table's first column names the rows.
        skip_rows: How many lines at the top of the file to drop unread.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "0".encode(self.encoding)
            except (LookupError, ValueError):
                raise InvalidInput(
                    f"the encoding must be one such as utf-8 or cp1252, not {quote(self.encoding)}"
                ) from None
        if self.delimiter and not can_delimit(self.delimiter):
            raise InvalidInput(
                "the delimiter must be comma, semicolon, tab, space, pipe, none or one character "
                f"that is no part of a number, not {quote(self.delimiter)}"
            )
        if self.decimal not in (None, ".", ","):
            raise InvalidInput(
                f"the decimal mark must be a point or a comma, not {quote(self.decimal)}"
            )
        for name, value in (("header", self.header), ("row_labels", self.row_labels)):
            if value is not None and not isinstance(value, bool):
                raise InvalidInput(f"{name} must be True, False or None, not {quote(value)}")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InvalidInput(f"the rows to skip must be 0 or more, not {self.skip_rows}")


def can_delimit(text: str) -> bool:
    return len(text) == 1 and not text.isalnum() and text not in '+-."\r\n\0'


def _answer(text: str) -> bool:
    if text.lower() not in _ANSWERS:
        raise InvalidInput(f"the value must be yes or no, not {quote(text)}")
    return _ANSWERS[text.lower()]


def _count(text: str) -> int:
    if not text.isdecimal():
        raise InvalidInput(f"the value must be a whole number, not {quote(text)}")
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
