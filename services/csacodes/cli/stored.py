"""store, stored and release."""

import argparse
import contextlib
import json

from csacodes.cli import flags, operands
from csacodes.client.client import Client
from csacodes.errors import NotEnoughWorkers


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    if name == "store":
        add("input", metavar="INPUT", help="a file, or source://HOST:PORT/NAME")
        add("--name", required=True, help="jobs then take stored://NAME; store again to refresh")
        add(
            "--secure",
            type=flags.count,
            default=0,
            metavar="X",
            help="colluding workers that learn nothing",
        )
        add(
            "--result-bits",
            type=flags.positive,
            metavar="N",
            help="the widest result of later jobs",
        )
        add(
            "--share-with",
            action="append",
            default=[],
            metavar="CLIENT",
            help="who else may use it",
        )
        operands.add_number_flags(parser)
    elif name == "stored":
        add("--json", action="store_true", help="print JSON")
    else:
        add("name", metavar="NAME", help="as `csacodes stored` lists it")
        add("--force", action="store_true", help="its missing workers are gone for good")
    flags.add_cluster(parser, flags.DEFAULT_CLUSTER, sources=name == "store")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    with Client(args.cluster, source=getattr(args, "source", None), tls=args.tls) as client:
        if args.command == "release":
            if not args.force:
                with contextlib.suppress(NotEnoughWorkers):  # Data that is lost can be released.
                    client.handle(args.name)
            client.release(args.name, force=args.force)
            return
        if args.command == "store":
            names = ("name", "secure", "field", "precision", "result_bits", "share_with")
            data = operands.load(args.input, args)
            options = {name: getattr(args, name) for name in names}
            with operands.warnings_as_lines():
                handles = [client.store(data, bound=operands.bounds(args, 1), **options)]
        else:
            handles = client.handles()
    header = ("name", "shape", "dtype", "secure", "holders", "spare_holders")
    if getattr(args, "json", False):
        print(json.dumps([{name: getattr(handle, name) for name in header} for handle in handles]))
    else:
        rows = [
            (h.name, h.shape, h.dtype, h.secure, len(h.holders), h.spare_holders) for h in handles
        ]
        print(flags.table(header, rows))
