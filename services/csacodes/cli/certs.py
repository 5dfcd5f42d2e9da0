"""certs."""

import argparse
from pathlib import Path

from csacodes.cli import flags
from csacodes.errors import InvalidInput
from csacodes.wire.certs import Authority
from csacodes.wire.tls import ROLES, host_name


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the authority's; made on first use")
    for role in ROLES:
        summary = f"make FOLDER/NAME, the --tls folder of a {role}"
        add(f"--{role}", nargs="+", action="extend", default=[], metavar="NAME", help=summary)
    add("--days", type=flags.positive, default=365, help="how long the certificates last (365)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    wanted = [(role, name) for role in ROLES for name in getattr(args, role)]
    for role, name in wanted:
        host_name(role, name or "?")
        if (args.folder / name).exists() or [other for _, other in wanted].count(name) > 1:
            raise InvalidInput(f"the name {name!r} is taken; pick another, or remove its folder")
    if args.days > 3650:
        raise InvalidInput("--days may be 3650 at most, which is how long the authority lasts")
    try:
        authority = Authority(args.folder)
        for role, name in wanted:
            authority.issue(role, name, args.folder / name, args.days)
            print(f"{role} {name}: --tls {args.folder / name}")
    except OSError as error:
        raise InvalidInput(f"cannot write in {str(args.folder)!r}: {error.strerror}") from None
