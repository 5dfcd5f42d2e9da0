"""Argument types and flags that several commands share."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from csacodes.errors import InvalidInput

if TYPE_CHECKING:
    from csacodes.codes import Code

DEFAULT_CLUSTER = "127.0.0.1:7700"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InvalidInput(f"{message}; see `{self.prog} --help`")


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text):
        raise argparse.ArgumentTypeError(f"expected a whole number, 0 or more, not {text!r}")
    return int(text)


def positive(text: str) -> int:
    if not count(text):
        raise argparse.ArgumentTypeError("expected 1 or more")
    return int(text)


def number(text: str) -> int | float:
    """Positive and finite; an integer stays one."""
    try:
        value = int(text) if text.isdigit() else float(text)
    except ValueError:
        value = 0
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")
    return value


def seconds(text: str) -> float:
    """A finite time, which may be 0."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number of seconds, 0 or more, not {text!r}")
    return value


def bound(text: str) -> int | float | list[int | float] | dict[str, int | float]:
    """One number, or one for each column: `120,5` or `age=120,dose=5`."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    limits = [number(limit.strip()) for _, _, limit in pairs]
    if not any(equals for _, equals, _ in pairs):
        return limits if len(limits) > 1 else limits[0]
    names = [name.strip() for name, _, _ in pairs]
    if not all(names) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError("name each column once, as in age=120,dose=5")
    return dict(zip(names, limits, strict=True))


def size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([KMGT])(i?))?B?", text, re.IGNORECASE)
    if match:
        power = " KMGT".index((match[2] or " ").upper())
        if 0 < (value := int(float(match[1]) * (1024 if match[3] else 1000) ** power)) < 2**63:
            return value
    raise argparse.ArgumentTypeError(f"expected a size such as 512MiB or 2GB, not {text!r}")


def field(text: str) -> int:
    if match := re.fullmatch(r"([0-9]{1,19})(?:\^([0-9]{1,2}))?", text):
        return int(int(match[1]) ** int(match[2] or 1))
    raise argparse.ArgumentTypeError(f"expected a prime power such as 65521 or 2^8, not {text!r}")


def code(text: str) -> "Code":
    """A code as the library writes it, with or without the arguments' names."""
    from csacodes.codes import FAMILIES, argument_names

    families = {name.lower(): family for name, family in FAMILIES.items()}
    match = re.fullmatch(r"(\w+)\((.*)\)", text.replace(" ", ""))
    try:
        assert match
        positional, named = [], {}
        for part in match[2].split(","):
            name, _, value = part.rpartition("=")
            if part in ("systematic", "systematic=True"):
                named["systematic"] = 1
            elif name:
                named[name] = int(value)
            else:
                positional.append(int(value))
        return families[match[1].lower()](*positional, **named)  # type: ignore[arg-type]
    except (AssertionError, KeyError, TypeError, ValueError):
        forms = ", ".join(
            f"{name}({','.join(argument_names(family))})" for name, family in FAMILIES.items()
        )
        raise argparse.ArgumentTypeError(f"expected one of {forms}, not {text!r}") from None


def add_guarantees(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("guarantees and the code").add_argument
    add("--secure", type=count, default=0, metavar="X", help="colluding workers that learn nothing")
    add("--byzantine", type=count, default=0, metavar="B", help="wrong answers that are corrected")
    add(
        "--stragglers",
        type=count,
        metavar="N",
        help="workers that may never answer (a fifth; two or more unless --byzantine)",
    )
    add("--code", type=code, help="such as 'CSA(2,2)' or 'EP(2,2,1)' (the planner's choice)")
    add("--prefer", choices=("time", "upload", "download"), default="time", help="what to minimise")
    add("--latency", type=number, metavar="SECONDS", help="the most that one worker may compute")


def add_recovery(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recovery",
        type=seconds,
        metavar="SECONDS",
        help="after a fault, keep trying for this long without progress; 0 turns it off "
        "(60 once a round is finished, else 10)",
    )


def add_cluster(
    parser: argparse.ArgumentParser, default: str | None, sources: bool = False
) -> None:
    add = parser.add_argument_group("cluster").add_argument
    add(
        "--cluster",
        default=os.environ.get("CSACODES_CLUSTER") or default,
        metavar="ADDRESS",
        help=f"the user service (CSACODES_CLUSTER, else {default or 'a local cluster is started'})",
    )
    add(
        "--tls",
        default=os.environ.get("CSACODES_TLS") or None,
        metavar="FOLDER",
        help="a client's folder from `csacodes certs` (CSACODES_TLS)",
    )
    if sources:
        add("--source", metavar="ADDRESS", help="a source service that encodes the files for you")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
