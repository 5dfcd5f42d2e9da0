"""The command `status`."""

import argparse

from csacodes.cli import flags, watching
from csacodes.cli.watching import Row
from csacodes.client.session import Session

_COLUMNS = ("id", "address", "domain", "state", "kernel", "used", "late", "lies")
# A user service of release 0.1.0 does not know these.
_CAUSES = ("unneeded", "slow", "missing", "pace")


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    watching.add_flags(parser)
    parser.set_defaults(run=run)


async def _look(session: Session) -> list[Row]:
    return [watching.as_row(worker) for worker in await session.workers(refresh=True)]


def _text(workers: list[Row]) -> str:
    causes = _CAUSES if all(worker["pace"] for worker in workers) else ()
    rows = []
    for worker in workers:
        held = f"{worker['held_bytes'] / 2**20:.1f} MiB"
        rows.append([*map(worker.get, _COLUMNS), held, *map(worker.get, causes)])
    up = [worker for worker in workers if worker["state"] == "up"]
    summary = f"{len(up)} of {len(workers)} workers are up"
    if slow := [worker["id"] for worker in up if worker["pace"] == "slow"]:
        summary += f"; slow: {', '.join(slow)}"
    return f"{flags.table((*_COLUMNS, 'held', *causes), rows)}\n{summary}"


def run(args: argparse.Namespace) -> None:
    watching.show(args, _look, _text)
