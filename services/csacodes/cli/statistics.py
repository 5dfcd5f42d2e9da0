"""mean, cov and regress on the pooled tables of several owners."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from csacodes.arrays.array import Array, doubts_of, with_columns
from csacodes.cli import compute, flags, operands, studies
from csacodes.client.client import Client
from csacodes.errors import InvalidInput
from csacodes.files import Table, write_table
from csacodes.names import places_of
from csacodes.transport.status import printable

_INTERCEPT = "(intercept)"


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=operands.HELP)
    add("-o", "--output", type=Path, metavar="FILE", help="for the result (standard output)")
    add("--select", type=flags.names, metavar="NAME,...", help="the columns to use (all)")
    add("--side-by-side", action="store_true", help="the inputs have other columns, not other rows")
    if name == "regress":
        either = parser.add_mutually_exclusive_group(required=True).add_argument
        either("--formula", metavar="TEXT", help="such as 'outcome ~ age * sex + np.log(dose)'")
        either("--target", metavar="NAME", help="the column to explain by all the others")
        studies.add_model_flags(parser)
        add("--no-intercept", dest="intercept", action="store_false", help="fit no constant term")
    add("--explain", action="store_true", help="print the plan, and compute nothing")
    compute.add_job_flags(parser)
    parser.set_defaults(run=run)


def _pooled(client: Client, inputs: list[Any], args: argparse.Namespace) -> Array:
    tables = []
    for text, data in zip(args.inputs, inputs, strict=True):
        table = client.array(
            client.handle(data) if isinstance(data, str) else data, align=args.align
        )
        if table.ndim != 2:
            raise InvalidInput(f"{text!r} has shape {table.shape}, and is no table")
        if args.select and not args.side_by_side and table.columns:
            # The owners need not have the same other columns.
            wanted = list(args.select)
            if "target" in args:
                wanted.append(args.target)
            places = [places_of(name, table.columns) for name in wanted]
            if all(len(own) == 1 for own in places):
                table = table[list(dict.fromkeys(table.columns[own[0]] for own in places))]
        tables.append(table)
    pooled: Any = np.concatenate(tables, axis=int(args.side_by_side))
    assert isinstance(pooled, Array)
    for doubt in doubts_of(pooled):
        raise InvalidInput(doubt)
    return pooled


def _statistic(table: Any, args: argparse.Namespace) -> tuple[Array, list[str], list[str]]:
    """A matrix, and the names of its rows and columns. With no header, columns count from 1."""
    header = list(table.columns or map(str, range(1, table.shape[1] + 1)))

    def place(name: str) -> int:
        if len(found := places_of(name, header)) != 1:
            raise InvalidInput(
                f"there must be one column {name!r} in {' and '.join(table.owners)}; the columns "
                f"are {printable(', '.join(header))}"
            )
        return found[0]

    target = place(args.target) if args.command == "regress" else None
    places = [each for each in range(len(header)) if each != target]
    places = list(map(place, args.select)) if args.select else places
    x, names = table[:, places], [header[each] for each in places]
    if args.command == "mean":
        return x.mean(axis=0)[:, None], names, ["mean"]
    if args.command == "cov":
        covariances: Any = np.cov(x, rowvar=False)
        return covariances.reshape(len(names), len(names)), names, names
    if args.intercept:
        x, names = np.column_stack([np.ones_like(table[:, 0]), x]), [_INTERCEPT, *names]
    x = with_columns(x, names)
    coefficients: Any = np.linalg.lstsq(x, table[:, [target]])[0]
    return coefficients, names, [args.target]


def run(args: argparse.Namespace) -> None:
    if args.command == "regress":
        if args.formula is not None:
            studies.regress(args)
            return
        if args.family or args.offset or args.cov_type or args.on:
            raise InvalidInput("--family, --offset, --cov-type and --on need --formula")
    compute.prepare(args)
    inputs = [
        operands.stored_name(text) or operands.load(text, args, lenient=True)
        for text in args.inputs
    ]
    if args.columns and not any(isinstance(each, Table) for each in inputs):
        raise InvalidInput("--columns is for reading files here; choose columns with --select")
    if len(args.bound or ()) > 1:
        raise InvalidInput("give --bound once, for all the tables")
    with contextlib.ExitStack() as stack:
        client = compute.connect(stack, args, degree=2)
        statistic, rows, columns = _statistic(_pooled(client, inputs, args), args)
        if args.explain:
            print(statistic.explain())
            return
        bound = args.bound[0] if args.bound else None
        bound = np.array(bound, object) if isinstance(bound, list) else bound
        options = compute.job_options(stack, args) | {"bound": bound, "align": True}
        job = client.submit("compute", statistic, **options)
        with operands.warnings_as_lines():
            [values] = job.result()
    if args.output:
        write_table(args.output, Table(values, tuple(columns), tuple(rows)))
    elif args.json:
        plain = values.astype(str) if values.dtype.kind == "c" else values
        result = {"rows": rows, "columns": columns, "values": plain.tolist()}
        print(json.dumps(job.report.as_dict() | {"result": result}))
        args.json, args.quiet = False, True
    else:
        lines = [[printable(name), *row] for name, row in zip(rows, values.tolist(), strict=True)]
        print(flags.table(["", *map(printable, columns)], lines))
        if not args.quiet:
            print()
    compute.show(job.report, args)
