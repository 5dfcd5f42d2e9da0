"""status."""

import argparse
import contextlib
import json
import sys
import time
from typing import Any

from csacodes.cli import flags
from csacodes.client.client import Client
from csacodes.errors import Unavailable


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, a line for each look")
    parser.add_argument("--watch", action="store_true", help="look again each second until Ctrl-C")
    flags.add_cluster(parser, flags.DEFAULT_CLUSTER)
    parser.set_defaults(run=run)


def _text(workers: list[dict[str, Any]]) -> str:
    columns = ("id", "address", "domain", "state", "kernel", "used", "late", "lies")
    rows = [
        [*map(worker.get, columns), f"{worker['held_bytes'] / 2**20:.1f} MiB"] for worker in workers
    ]
    up = sum(worker["state"] == "up" for worker in workers)
    return f"{flags.table((*columns, 'held'), rows)}\n{up} of {len(workers)} workers are up"


def run(args: argparse.Namespace) -> None:
    show = json.dumps if args.json else _text
    with Client(args.cluster, tls=args.tls) as client:
        if not args.watch:
            print(show(client.status()))
            return
        clear = "\x1b[H\x1b[2J" if sys.stdout.isatty() and not args.json else ""
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                try:
                    print(clear + show(client.status()), flush=True)
                except Unavailable as error:
                    print(f"csacodes: {error}", file=sys.stderr)
                time.sleep(1)
