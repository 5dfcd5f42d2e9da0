"""matmul, einsum, det and evaluate on files."""

import argparse
import contextlib
import dataclasses
import json
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from csacodes.cli import flags, operands
from csacodes.client.client import Client, operation_of, outline_at
from csacodes.client.inputs.given import Prepared, Remote
from csacodes.clusters.local import LocalCluster
from csacodes.errors import InvalidInput
from csacodes.files import Table, check_output, holds_one_matrix, open_output, write_array
from csacodes.jobs import Layout
from csacodes.jobs.keywords import Keywords
from csacodes.reporting.report import Report

# A local cluster has the usual number of workers, or up to the most if the guarantees need them.
_USUAL_WORKERS = 9
_MOST_WORKERS = 32
# These commands take axis 0 of each input for a batch, unless it is one item.
_PER_ITEM = ("einsum", "evaluate")


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    if name == "einsum":
        add("text", metavar="SUBSCRIPTS", help="for one item, such as 'ij,jk,kl->il'")
    if name == "evaluate":
        add("text", metavar="EXPRESSION", help="for one item, such as 'x.T @ (x @ w - y)'")
    metavar = "NAME=INPUT" if name == "evaluate" else "INPUT"
    add("inputs", nargs={"matmul": 2, "det": 1}.get(name, "+"), metavar=metavar, help=operands.HELP)
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="written whole or not at all",
    )
    if name in _PER_ITEM:
        add("--single", action="store_true", help="each file is one item, as text files always are")
    add_job_flags(parser)
    parser.set_defaults(run=run, single=False)


def add_job_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print the report as JSON")
    add("-q", "--quiet", action="store_true", help="print no report and no progress bar")
    add("--timeline", type=Path, metavar="PICTURE", help="draw who did what when (csacodes[plot])")
    add("--timeout", type=flags.number, metavar="SECONDS", help="give up after this long")
    flags.add_recovery(parser)
    add("--private-result", action="store_true", help="let the decoder learn only the result")
    add("--by-domain", action="store_true", help="count the guarantees in failure domains")
    add("--no-verify", dest="verify", action="store_false", help="do not check the result, or warn")
    add("--no-align", dest="align", action="store_false", help="pair by position, not by label")
    add(
        "--workers",
        type=flags.positive,
        metavar="S",
        help="the size of a local cluster (9, or more)",
    )
    flags.add_guarantees(parser)
    flags.add_cluster(parser, None, sources=True)
    operands.add_number_flags(parser)


def _named_inputs(args: argparse.Namespace) -> dict[str, str]:
    """Each input as it was typed, by its variable's name or else by its position."""
    if args.command != "evaluate":
        return {str(position): text for position, text in enumerate(args.inputs)}
    named = {}
    for pair in args.inputs:
        name, _, text = pair.partition("=")
        if not name.isidentifier() or not text or name in named:
            raise InvalidInput("give each variable once, as NAME=INPUT, such as x=data.npy")
        named[name] = text
    return named


def _arguments(args: argparse.Namespace, values: dict[str, Any]) -> tuple[Any, ...]:
    """What the client's method of the same name as the command takes."""
    if args.command == "evaluate":
        return args.text, values
    if args.command == "einsum":
        return args.text, *values.values()
    return tuple(values.values())


def _load(args: argparse.Namespace, named: dict[str, str]) -> tuple[dict[str, Any], int]:
    """The files and Remotes, and how many of the files were made a batch of one."""
    values = {}
    singles = 0
    for name, text in named.items():
        if operands.stored_name(text) is not None:
            continue  # Only a client can find stored data.
        value = operands.load(text, args)
        one_item = args.command in _PER_ITEM and (args.single or holds_one_matrix(text))
        if one_item and isinstance(value, Table):
            value = dataclasses.replace(value, array=value.array[None])
            singles += 1
        values[name] = value
    return values, singles


def _is_one_item(client: Client, remote: Remote, args: argparse.Namespace) -> bool:
    """Whether a data set is one item and no batch. Only its source can tell if it is a table."""
    batch = remote.name.lower().endswith(".npy") and not args.single
    if batch or args.command not in _PER_ITEM:
        return False
    told = outline_at(client, remote, args.timeout)
    if args.single and not told.HasField("outline"):
        raise InvalidInput(f"the source at {remote.address} is too old for --single; upgrade it")
    return bool(args.single or told.outline.table)


def _local_workers(args: argparse.Namespace, degree: int) -> int:
    from csacodes.codes import CSA

    code = args.code or CSA(1, 1)
    needed = code.threshold(degree, args.secure, args.byzantine) + (args.stragglers or 0)
    return int(args.workers or max(_USUAL_WORKERS, min(needed, _MOST_WORKERS)))


def _progress_bar(stack: contextlib.ExitStack) -> Callable[[int, int], None]:
    from tqdm import tqdm

    bar = stack.enter_context(tqdm(unit="round", leave=False))

    def advance(done: int, total: int) -> None:
        bar.total, bar.n = total, done
        bar.refresh()

    return advance


def prepare(args: argparse.Namespace) -> None:
    """Refuse now what would fail only after the job."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if args.output:
        check_output(args.output)
    if args.timeline:
        from csacodes.reporting.figures import check_picture

        check_picture(args.timeline)
    if args.cluster and args.workers:
        raise InvalidInput("--workers sizes a local cluster, so it cannot go with --cluster")


def connect(stack: contextlib.ExitStack, args: argparse.Namespace, degree: int) -> Client:
    """A client of the cluster that is named, or else of a new local one."""
    if args.cluster:
        return stack.enter_context(Client(args.cluster, source=args.source, tls=args.tls))
    cluster = stack.enter_context(LocalCluster(_local_workers(args, degree)))
    return stack.enter_context(Client(cluster.address, source=args.source, tls=None))


def job_options(stack: contextlib.ExitStack, args: argparse.Namespace) -> Any:
    """The flags that are options of a job, and a progress bar if there is a terminal."""
    options = {name: getattr(args, name) for name in Keywords.__annotations__ if name in args}
    if sys.stderr.isatty() and not args.quiet:
        options["progress"] = _progress_bar(stack)
    return options


def show(report: Report, args: argparse.Namespace) -> None:
    if args.timeline:
        report.plot(args.timeline)
    if args.json:
        print(json.dumps(report.as_dict()))
    elif not args.quiet:
        print(report)


def _check_job(args: argparse.Namespace, tables: dict[str, Any], single: bool) -> int:
    """Check a job on local files before any cluster is started, and return its degree."""
    operation, inputs = operation_of(args.command, _arguments(args, tables))
    layout = Layout(operation, [np.shape(each.value) for each in inputs])
    check_output(args.output, layout.result[1:] if single else layout.result)
    return layout.analysis.degree


def _npy_output(files: contextlib.ExitStack, path: Path, single: bool) -> Callable[..., Any]:
    """A job's `out` that goes straight to disk. The file gets its name when `files` closes."""

    def make(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        array = files.enter_context(open_output(path, shape[1:] if single else shape, dtype))
        return array.reshape(shape)

    return make


def run(args: argparse.Namespace) -> None:
    prepare(args)
    named = _named_inputs(args)
    values, singles = _load(args, named)
    degree = 2
    if all(isinstance(values.get(name), Table) for name in named):
        degree = _check_job(args, values, single=singles == len(named))
    bounds = operands.bounds(args, len(named))
    # The client closes first, so nothing writes to the output once it has its name.
    with contextlib.ExitStack() as files, contextlib.ExitStack() as stack:
        client = connect(stack, args, degree)
        inputs: dict[str, Any] = {}
        for name, text in named.items():
            value = values.get(name)
            if value is None:
                value = client.handle(operands.stored_name(text) or "")
            elif isinstance(value, Remote) and _is_one_item(client, value, args):
                value = Prepared(value.address, value.name)
                singles += 1
            inputs[name] = value
        # If each input is one item, so is the result, and it is written without the batch's axis.
        single = singles == len(named)
        options = job_options(stack, args) | {"bound": bounds}
        if args.output.suffix.lower() == ".npy":
            options["out"] = _npy_output(files, args.output, single)
        job = client.submit(args.command, *_arguments(args, inputs), **options)
        with operands.warnings_as_lines():
            result = job.result()
        if "out" not in options:
            write_array(args.output, result[0] if single else result)
    show(job.report, args)
