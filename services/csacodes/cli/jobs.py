"""The command `jobs`."""

import argparse
import contextlib
import datetime
import json
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

import grpc

from csacodes.cli import flags, watching
from csacodes.cli.watching import Row
from csacodes.client.session import Session
from csacodes.errors import InvalidInput
from csacodes.transport.status import printable
from csacodes.v1 import user_pb2

if TYPE_CHECKING:
    from csacodes.v1.user_pb2_grpc import UserServiceAsyncStub

_HEADER = ("id", "client", "operation", "state", "rounds", "age", "waits for")
_WAITS = {"slot": "a slot", "uploads": "uploads to", "verdict": "the client's verdict"}
_NAMED_WORKERS = 5


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cancel", metavar="ID", help="end this job; its client gets Cancelled")
    watching.add_flags(parser)
    parser.set_defaults(run=run)


@contextlib.asynccontextmanager
async def _user_service(session: Session) -> AsyncIterator["UserServiceAsyncStub"]:
    """A stub that tells a user service that is too old from another kind of service."""
    with session.user() as stub:
        try:
            yield stub
        except grpc.aio.AioRpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                raise
            await stub.ListWorkers(user_pb2.ListWorkersRequest())
            raise InvalidInput(
                f"the user service at {session.address} is too old to list or cancel jobs; "
                "upgrade it"
            ) from None


async def _look(session: Session) -> list[Row]:
    async with _user_service(session) as stub:
        reply = await stub.ListJobs(user_pb2.ListJobsRequest())
    return [watching.as_row(job) for job in reply.jobs]


def _wait_in_words(job: Row) -> str:
    workers = job["workers"][:_NAMED_WORKERS]
    if len(job["workers"]) > _NAMED_WORKERS:
        workers.append("...")
    return f"{_WAITS.get(job['waits_for'], job['waits_for'])} {', '.join(workers)}"


def _text(jobs: list[Row]) -> str:
    rows = []
    for job in jobs:
        progress = f"{job['rounds_done']}/{job['rounds']}"
        age = datetime.timedelta(seconds=int(job["age_seconds"]))
        rows.append([*map(job.get, _HEADER[:4]), progress, age, _wait_in_words(job)])
    running = sum(job["state"] == "running" for job in jobs)
    return f"{flags.table(_HEADER, rows)}\n{running} running, {len(jobs) - running} waiting"


def run(args: argparse.Namespace) -> None:
    if args.cancel is None:
        watching.show(args, _look, _text)
        return
    if args.watch:
        raise InvalidInput("--cancel acts once; drop --watch")
    id = printable(args.cancel)

    async def cancel(session: Session) -> None:
        async with _user_service(session) as stub:
            await stub.CancelJob(user_pb2.CancelJobRequest(job_id=id))

    watching.with_session(args, cancel)
    print(json.dumps({"cancelled": id}) if args.json else f"cancelled job {id}")
