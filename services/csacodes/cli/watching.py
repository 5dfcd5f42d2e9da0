"""What `status` and `jobs` share: a connection in the client's or the operator's role, --watch."""

import argparse
import asyncio
import contextlib
import json
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from google.protobuf.message import Message

from csacodes.cli import flags
from csacodes.client.session import Session
from csacodes.errors import InvalidInput, Unavailable
from csacodes.tls.folder import Folder
from csacodes.tls.identity import Tls, holder_of
from csacodes.transport import event_loop
from csacodes.transport.channels import Channels
from csacodes.transport.status import printable

Row = dict[str, Any]


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, a line for each look")
    parser.add_argument("--watch", action="store_true", help="look again each second until Ctrl-C")
    parser.epilog = "--tls may also be the folder of a user service, which is the operator's role."
    flags.add_cluster(parser, flags.DEFAULT_CLUSTER)


def as_row(message: Message) -> Row:
    """The fields of a flat message, with its text made safe for a terminal."""
    row: Row = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            value = [printable(text) for text in value]
        elif isinstance(value, str):
            value = printable(value)
        row[field.name] = value
    return row


def _load_tls(folder: str) -> Tls:
    tls = Tls(Folder(Path(folder), holder_of))
    if tls.identity.role not in ("client", "user"):
        raise InvalidInput(
            f"the certificate in {folder!r} is not that of a client or of a user service"
        )
    return tls


def with_session(args: argparse.Namespace, work: Callable[[Session], Awaitable[None]]) -> None:
    """Run `work` with a connection to the user service that the flags name."""

    async def run() -> None:
        channels = Channels(_load_tls(args.tls) if args.tls else None)
        try:
            await work(Session(channels, args.cluster, None))
        finally:
            await channels.close()

    event_loop.run(run())


def show(
    args: argparse.Namespace,
    look: Callable[[Session], Awaitable[list[Row]]],
    as_text: Callable[[list[Row]], str],
) -> None:
    """Print what `look` finds: once, or with --watch each second."""
    render = json.dumps if args.json else as_text

    async def once(session: Session) -> None:
        print(render(await look(session)))

    async def for_ever(session: Session) -> None:
        clear = "\x1b[H\x1b[2J" if sys.stdout.isatty() and not args.json else ""
        while True:
            try:
                print(clear + render(await look(session)), flush=True)
            except Unavailable as error:
                print(f"csacodes: {error}", file=sys.stderr)
            await asyncio.sleep(1)

    if not args.watch:
        with_session(args, once)
        return
    with contextlib.suppress(KeyboardInterrupt):
        with_session(args, for_ever)
