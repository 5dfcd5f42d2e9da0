"""describe, and regress with a formula: studies of tables as they are."""

import argparse
import contextlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import csacodes
from csacodes.cli import compute, flags, operands
from csacodes.cli.read_flags import read_options
from csacodes.client.client import Client
from csacodes.errors import InvalidInput
from csacodes.files import Table, write_table
from csacodes.files.records import read_records
from csacodes.reporting.report import Report
from csacodes.tables.result import LazyResult
from csacodes.transport.status import printable

_HELP = "a .csv, .tsv, .parquet or .xlsx file, or source://HOST:PORT/NAME"
_FIGURES = ("count", "mean", "std")


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("with --formula (csacodes[tables])").add_argument
    add("--family", choices=("gaussian", "binomial", "poisson"), help="of the response (gaussian)")
    add("--offset", metavar="TERM", help="for binomial or poisson, such as 'np.log(years)'")
    add("--cov-type", choices=("HC0", "HC1", "HC2", "HC3"), help="robust errors, for gaussian")
    add("--on", metavar="KEY", help="put the tables side by side, paired by this column")


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=_HELP)
    add("-o", "--output", type=Path, metavar="FILE", help="for the result (standard output)")
    add("--select", type=flags.names, metavar="NAME,...", help="the columns to describe (all)")
    add("--by", metavar="NAME", help="describe each group of this column apart")
    add("--on", metavar="KEY", help="put the tables side by side, paired by this column")
    add("--explain", action="store_true", help="print the plan, and compute nothing")
    compute.add_job_flags(parser)
    parser.set_defaults(run=describe)


def _table(stack: contextlib.ExitStack, args: argparse.Namespace) -> tuple[Client, Any]:
    compute.prepare(args)
    inputs: list[Any] = []
    for text in args.inputs:
        if operands.stored_name(text) is not None:
            raise InvalidInput("stored data has no rows to work on; name the file or its source")
        if args.inputs.count(text) > 1:
            raise InvalidInput(f"{text!r} is listed twice, so its rows would count twice")
        if text.startswith("source://"):
            inputs.append(operands.load(text, args))
        else:
            inputs.append(read_records(Path(text), read_options(args), operands.note))
    client = compute.connect(stack, args, degree=4 if args.on else 1)
    with operands.warnings_as_lines():
        return client, client.table(inputs, on=args.on)


def _computed(
    stack: contextlib.ExitStack,
    client: Client,
    lazy: Sequence[LazyResult],
    args: argparse.Namespace,
) -> tuple[tuple[Any, ...], Report]:
    job = client.submit("compute", *lazy, **compute.job_options(stack, args))
    with operands.warnings_as_lines():
        return job.result(), job.report


def _plain(value: Any) -> Any:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _show(
    frame: Any, text: str, more: dict[str, Any], report: Report, args: argparse.Namespace
) -> None:
    rows, columns = ([printable(str(each)) for each in axis] for axis in frame.axes)
    values = frame.to_numpy(np.float64)
    if args.output:
        write_table(args.output, Table(values, tuple(columns), tuple(rows)))
    elif args.json:
        cells = [list(map(_plain, row)) for row in values.tolist()]
        result = {"rows": rows, "columns": columns, "values": cells} | more
        print(json.dumps(report.as_dict() | {"result": result}))
        args.json, args.quiet = False, True
    else:
        print(text, end="\n" if args.quiet else "\n\n")
    if report.code or args.json or args.timeline:
        compute.show(report, args)


def _summary_of(table: Any, name: str, by: str | None) -> LazyResult:
    """Counts by level for a category, the three figures for numbers, and else only a count."""
    column = table[name]
    rows = table.groupby(by)[name] if by else column
    if column.dtype.name in ("category", "bool"):
        lazy: LazyResult = (table.groupby([by, name] if by else name, observed=False)).size()
    else:
        lazy = rows.agg(list(_FIGURES if column.dtype.kind in "if" else _FIGURES[:1]))
    return lazy


def _described(table: Any, found: dict[str, Any], by: str | None) -> Any:
    """A row for each column or level. The mean of a level is its share."""
    import pandas

    rows: dict[str, dict[str, float]] = {}
    for name, result in found.items():
        by_level = table[name].dtype.name in ("category", "bool")
        groups = [("", result)]
        if by:
            keys = result.index.get_level_values(0).unique()
            groups = [(f"{by}={key}: ", result.loc[key]) for key in keys]
        for prefix, own in groups:
            for label, value in own.items():
                if by_level:
                    share = value / own.sum() if own.sum() else math.nan
                    cells = {f"{prefix}count": value, f"{prefix}mean": share}
                    rows.setdefault(f"{name}={label}", {}).update(cells)
                else:
                    rows.setdefault(name, {})[f"{prefix}{label}"] = value
    prefixes = dict.fromkeys(c.rpartition(" ")[0] for row in rows.values() for c in row)
    columns = [f"{prefix} {figure}".lstrip() for prefix in prefixes for figure in _FIGURES]
    cells_by_row = [[row.get(column, math.nan) for column in columns] for row in rows.values()]
    return pandas.DataFrame(cells_by_row, list(rows), columns, float)


def _cell(value: float) -> str:
    if math.isnan(value):
        return ""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"


def describe(args: argparse.Namespace) -> None:
    with contextlib.ExitStack() as stack:
        client, table = _table(stack, args)
        names = [name for name in args.select or table if name not in (args.by, args.on)]
        if not names:
            raise InvalidInput("there is no column to describe")
        lazy = [_summary_of(table, name, args.by) for name in names]
        if args.explain:
            lines = (line for each in lazy for line in each.explain().splitlines())
            print("\n".join(dict.fromkeys(lines)))
            return
        found, report = _computed(stack, client, lazy, args)
    frame = _described(table, dict(zip(names, found, strict=True)), args.by)
    cells = [
        [printable(name), *map(_cell, row)]
        for name, row in zip(frame.index, frame.to_numpy().tolist(), strict=True)
    ]
    _show(frame, flags.table(["", *map(printable, frame.columns)], cells), {}, report, args)


def regress(args: argparse.Namespace) -> None:
    if args.select or args.side_by_side or not args.intercept:
        raise InvalidInput(
            "--formula names the columns itself; drop --select, write - 1 for --no-intercept, and "
            "pass --on KEY for --side-by-side"
        )
    linear = args.family in (None, "gaussian")
    if args.offset if linear else args.cov_type:
        raise InvalidInput("--offset is for binomial and poisson, and --cov-type for gaussian")
    with contextlib.ExitStack() as stack:
        client, table = _table(stack, args)
        if linear:
            model = csacodes.ols(args.formula, table, cov_type=args.cov_type or "nonrobust")
        else:
            model = csacodes.glm(args.formula, table, args.family, offset=args.offset)
        if args.explain:
            print(model.explain())
            return
        [fit], report = _computed(stack, client, [model], args)
    summary = fit.summary()
    figures = {name: _plain(value) for name, value in summary.figures.items()}
    _show(summary.table, summary.as_text(), figures, report, args)
