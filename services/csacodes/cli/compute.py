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
from csacodes.client.client import Client, operation_of
from csacodes.client.options import Keywords
from csacodes.clusters.local import LocalCluster
from csacodes.errors import InvalidInput
from csacodes.files import Table, check_output, holds_one_matrix, open_output, write_array
from csacodes.jobs import Layout

_LOCAL_WORKERS = 9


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
    if name in ("einsum", "evaluate"):
        add("--single", action="store_true", help="each file is one item, as text files always are")
    add("--json", action="store_true", help="print the report as JSON")
    add("-q", "--quiet", action="store_true", help="print no report and no progress bar")
    add("--timeline", type=Path, metavar="PICTURE", help="draw who did what when (csacodes[plot])")
    add("--timeout", type=flags.number, metavar="SECONDS", help="give up after this long")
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
    parser.set_defaults(run=run, single=False)


def _named_inputs(args: argparse.Namespace) -> dict[str, str]:
    if args.command != "evaluate":
        return {str(position): text for position, text in enumerate(args.inputs)}
    pairs = [text.partition("=") for text in args.inputs]
    named = {name: text for name, _, text in pairs if name.isidentifier() and text}
    if len(named) != len(pairs):
        raise InvalidInput("give each variable once, as NAME=INPUT, such as x=data.npy")
    return named


def _arguments(args: argparse.Namespace, values: dict[str, Any]) -> tuple[Any, ...]:
    if args.command == "evaluate":
        return args.text, values
    return (args.text, *values.values()) if args.command == "einsum" else tuple(values.values())


def _load(args: argparse.Namespace, named: dict[str, str]) -> tuple[dict[str, Any], bool]:
    """The files and Remotes; and whether each was made a batch of one, as the result will be."""
    values, singles = {}, 0
    for name, text in named.items():
        if operands.stored_name(text) is None:
            value = values[name] = operands.load(text, args)
            is_matrix = holds_one_matrix(text)
            per_item = args.command in ("einsum", "evaluate") and isinstance(value, Table)
            if per_item and (args.single or is_matrix):
                assert isinstance(value, Table)
                values[name] = dataclasses.replace(value, array=value.array[None])
                singles += 1
    return values, singles == len(named)


def _local_workers(args: argparse.Namespace, degree: int) -> int:
    from csacodes.codes import CSA

    threshold = (args.code or CSA(1, 1)).threshold(degree, args.secure, args.byzantine)
    return int(args.workers or max(_LOCAL_WORKERS, min(threshold + (args.stragglers or 0), 32)))


def _progress_bar(stack: contextlib.ExitStack) -> Callable[[int, int], None]:
    from tqdm import tqdm

    bar = stack.enter_context(tqdm(unit="round", leave=False))

    def show(done: int, total: int) -> None:
        bar.total, bar.n = total, done
        bar.refresh()

    return show


def run(args: argparse.Namespace) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    check_output(args.output)
    if args.timeline:
        from csacodes.reporting.figures import check_picture

        check_picture(args.timeline)
    named = _named_inputs(args)
    values, single = _load(args, named)
    degree = 2
    if len(values) == len(named) and all(isinstance(v, Table) for v in values.values()):
        operation, inputs = operation_of(args.command, _arguments(args, values))
        layout = Layout(operation, [np.shape(each.value) for each in inputs])  # type: ignore[arg-type]
        check_output(args.output, layout.result[single:])
        degree = layout.analysis.degree
    if args.cluster and args.workers:
        raise InvalidInput("--workers sizes a local cluster, so it cannot go with --cluster")
    shared = Keywords.__annotations__.keys() & vars(args).keys()
    options: Any = {name: getattr(args, name) for name in shared}
    options["bound"] = operands.bounds(args, len(named))
    with contextlib.ExitStack() as stack:
        if args.output.suffix.lower() == ".npy":
            # The result goes straight to disk, and gets its name as this block ends.
            files = stack.enter_context(contextlib.ExitStack())
            options["out"] = lambda shape, dtype: files.enter_context(
                open_output(args.output, shape[single:], dtype)
            ).reshape(shape)
        address, tls = args.cluster, args.tls
        if not address:
            address, tls = (
                stack.enter_context(LocalCluster(_local_workers(args, degree))).address,
                None,
            )
        client = stack.enter_context(Client(address, source=args.source, tls=tls))
        for name, text in named.items():
            if name not in values:
                values[name] = client.handle(operands.stored_name(text) or "")
        if sys.stderr.isatty() and not args.quiet:
            options["progress"] = _progress_bar(stack)
        job = client.submit(
            args.command, *_arguments(args, {k: values[k] for k in named}), **options
        )
        with operands.warnings_as_lines():
            result = job.result()
        if "out" not in options:
            write_array(args.output, result[0] if single else result)
    if args.timeline:
        job.report.plot(args.timeline)
    if args.json or not args.quiet:
        print(json.dumps(job.report.as_dict()) if args.json else job.report)
