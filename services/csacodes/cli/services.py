"""worker, user and source. Each flag `--some-flag` can be set as CSACODES_SOME_FLAG."""

import argparse
import logging
import os
import re
from pathlib import Path

from csacodes.cli import flags
from csacodes.errors import InvalidInput
from csacodes.field import kernel
from csacodes.tls.identity import Tls
from csacodes.transport import event_loop
from csacodes.transport.server import Listener, Service, serve
from csacodes.transport.telemetry import configure_logs

_PORTS = {"user": 7700, "source": 7701, "worker": 7710}
_LEVELS = ("debug", "info", "warning", "error")


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


def _port(text: str) -> int:
    if flags.count(text) > 65535:
        raise argparse.ArgumentTypeError("a port is at most 65535")
    return int(text)


def _add_worker_flags(parser: argparse.ArgumentParser) -> None:
    from csacodes.worker import FAULTS

    add = parser.add_argument
    add("--id", help="its name (that on its certificate or its --store, else HOSTNAME-PORT)")
    add("--domain", default="", help="its failure domain, such as a host or rack (its host name)")
    add("--memory", type=flags.size, default="2GiB", metavar="SIZE", help="for shares and work")
    add("--store", type=Path, metavar="FOLDER", help="keeps stored shares there, not in memory")
    add("--max-degree", type=flags.positive, default=1024, metavar="N", help="of an operation")
    add(
        "--share-seconds",
        type=flags.number,
        default=600,
        metavar="N",
        help="how long abandoned shares live",
    )
    add(
        "--fault",
        default="",
        help="for drills. " + "; ".join(f"{k}: {v}" for k, v in FAULTS.items()),
    )


def _add_user_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--workers",
        type=_names,
        default=(),
        metavar="HOST:PORT,...",
        help="every address of each name is a worker",
    )
    add("--workers-file", type=Path, metavar="FILE", help="more of them, read again each second")
    add(
        "--memory",
        type=flags.size,
        default="4GiB",
        metavar="SIZE",
        help="for answers; it also caps a source's round",
    )
    add(
        "--max-entries",
        type=flags.positive,
        default=2**40,
        metavar="N",
        help="in a job's operands and result",
    )
    add("--max-dimension", type=flags.positive, default=2**32, metavar="N", help="of any axis")
    add("--max-degree", type=flags.positive, default=1024, metavar="N", help="of an operation")
    add(
        "--max-jobs", type=flags.positive, default=16, metavar="N", help="slots; clients share them"
    )
    add(
        "--max-queue",
        type=flags.count,
        default=256,
        metavar="N",
        help="waiting; more are told busy",
    )
    add(
        "--patience",
        type=flags.number,
        default=10,
        metavar="SECONDS",
        help="of silence before a worker is given up",
    )
    add(
        "--quarantine",
        type=flags.count,
        default=300,
        metavar="SECONDS",
        help="for which a liar is left out, and a worker that has gone is remembered",
    )


def _add_source_flags(parser: argparse.ArgumentParser) -> None:
    from csacodes.cli.read_flags import add_read_flags

    add = parser.add_argument
    add("--name", default="", help="what rules call it without --tls, where nothing proves that")
    add("--data", type=Path, metavar="FOLDER", help="its data sets")
    add("--memory", type=flags.size, default="4GiB", metavar="SIZE", help="for encoding")
    add(
        "--max-input",
        type=flags.size,
        default="64GiB",
        metavar="SIZE",
        help="of an array that a client sends",
    )
    add("--max-jobs", type=flags.positive, default=512, metavar="N", help="inputs open at once")
    add("--audit-log", type=Path, metavar="FILE", help="for each request's line (the log)")
    add = parser.add_argument_group("policy, enforced whatever plan is sent").add_argument
    add("--min-secure", type=flags.count, default=0, metavar="X", help="the least `secure`")
    add(
        "--allow-workers",
        type=_names,
        default=(),
        metavar="PATTERN,...",
        help="ids, or addresses if with a colon",
    )
    add(
        "--allow-operations",
        default="",
        metavar="RULE;...",
        help="such as 'det;einsum:ij,ik->jk where all from self and all shape 1,100+,*'",
    )
    add(
        "--allow-clients", type=_names, default=(), metavar="NAME,...", help="names on certificates"
    )
    add("--require-private-result", action="store_true", help="refuse jobs without private_result")
    add(
        "--bound",
        type=flags.bound,
        help="of every |entry|, which hides their size; by column, 120,5 or age=120,dose=5",
    )
    add("--precision", type=flags.positive, metavar="BITS", help="kept of floats, from the bound")
    add_read_flags(parser)


def _apply_environment(parser: argparse.ArgumentParser) -> None:
    for action in parser._actions:
        if action.dest == "help" or action.help == argparse.SUPPRESS:
            continue
        variable = f"CSACODES_{action.dest.upper()}"
        shown = "%(default)s; " if action.default else ""
        action.help = f"{action.help} ({shown}{variable})"
        if not (text := os.environ.get(variable)):
            continue
        on, off = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
        allowed = action.choices or (action.nargs == 0 and (*on, *off))
        if allowed and text.lower() not in allowed:
            raise InvalidInput(f"{variable} must be one of {', '.join(allowed)}, not {text!r}")
        if action.nargs == 0:
            action.default = text.lower() in on
        else:
            action.default = text.lower() if allowed else text


def configure(role: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--listen",
        default=f"127.0.0.1:{_PORTS[role]}",
        metavar="HOST:PORT",
        help="port 0 picks a free one",
    )
    add("--tls", type=Path, metavar="FOLDER", help=f"a {role}'s folder from `csacodes certs`")
    add("--insecure", action="store_true", help="allow plain text off loopback")
    add("--health-port", type=_port, metavar="PORT", help="for health checks alone, in plain text")
    add("--metrics-port", type=_port, metavar="PORT", help="for Prometheus; off unless given")
    add("--log-level", choices=_LEVELS, default="info", help="the least that is logged")
    add("--log-format", choices=("text", "json"), default="text", help="of each line")
    add("--watch-stdin", action="store_true", help=argparse.SUPPRESS)
    {"worker": _add_worker_flags, "user": _add_user_flags, "source": _add_source_flags}[role](
        parser
    )
    _apply_environment(parser)
    parser.set_defaults(run=run)


def _worker(args: argparse.Namespace, tls: Tls | None) -> Service:
    from csacodes.worker import Fault, WorkerService

    if tls and args.id not in (None, tls.identity.name):
        raise InvalidInput(
            f"with --tls the id is the certificate's, {tls.identity.name!r}; drop --id"
        )
    if args.id and not re.fullmatch(r"[\w.-]{1,64}", args.id, re.ASCII):
        raise InvalidInput("--id is up to 64 letters, digits, '.', '-' or '_'")
    return WorkerService(
        id=tls.identity.name if tls else args.id or "",
        domain=args.domain,
        memory=args.memory,
        max_degree=args.max_degree,
        share_seconds=args.share_seconds,
        fault=Fault.parse(args.fault),
        store=args.store,
    )


def _user(args: argparse.Namespace, tls: Tls | None) -> Service:
    from csacodes.user import Limits, UserService

    return UserService(
        workers=args.workers,
        workers_file=args.workers_file,
        tls=tls,
        limits=Limits(**{name: getattr(args, name) for name in Limits.__annotations__}),
        patience=args.patience,
        quarantine=args.quarantine,
    )


def _source(args: argparse.Namespace, tls: Tls | None) -> Service:
    from csacodes.cli.read_flags import read_options
    from csacodes.numbers import Scaling
    from csacodes.source import Policy, SourceService, parse_rules

    policy = Policy(
        min_secure=args.min_secure,
        workers=args.allow_workers,
        rules=parse_rules(args.allow_operations),
        clients=args.allow_clients,
        private_result=args.require_private_result,
        scaling=Scaling(args.precision, args.bound),
    )
    return SourceService(
        folder=args.data,
        read_options=read_options(args),
        policy=policy,
        tls=tls,
        memory=args.memory,
        max_input=args.max_input,
        max_jobs=args.max_jobs,
        audit_log=args.audit_log,
        name=args.name,
    )


def run(args: argparse.Namespace) -> None:
    configure_logs(args.log_level, args.log_format == "json")
    if warning := kernel().warning:
        logging.getLogger(__name__).warning("%s", warning)
    tls = Tls.load(args.tls, args.command) if args.tls else None
    service = {"worker": _worker, "user": _user, "source": _source}[args.command](args, tls)
    listener = Listener(
        args.listen, tls, args.insecure, args.health_port, args.metrics_port, args.watch_stdin
    )
    event_loop.run(serve(service, listener))
