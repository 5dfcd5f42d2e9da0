"""schema: draft the schema of a table, or check the table against the one that it has."""

import argparse
import os
from pathlib import Path

from csacodes.cli import flags, operands
from csacodes.cli.read_flags import add_read_flags, read_options
from csacodes.columns import ColumnInfo, Kind
from csacodes.errors import InvalidInput
from csacodes.files import quote_path
from csacodes.files.drafting import write_draft
from csacodes.files.records import Column, read_records, schema_of
from csacodes.rows.telling import tell
from csacodes.tables.pool import listed
from csacodes.transport.status import printable


def configure(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a .csv, .tsv, .parquet or .xlsx file")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="for the draft (NAME.schema.json beside it)",
    )
    add("--force", action="store_true", help="draft anew, in place of a schema that exists")
    add_read_flags(parser)
    parser.set_defaults(run=run)


def _what_is_told(column: Column, told: ColumnInfo, drafted: bool) -> str:
    if error := column.fault or (column.clash if told.fault else None):
        return f"cannot be used: {printable(str(error))}"
    if told.kind is Kind.TEXT:
        return "nothing but its gaps" + (f", because {told.remark}" if told.remark else "")
    if told.kind is Kind.KEY:
        return "nothing but its gaps"
    levels = told.levels or (sorted(column.counts) if column.counts and drafted else ())
    remark = f"; {told.remark}" if told.remark and told.levels else ""
    return f"sums, and the levels {listed(levels)}{remark}" if levels else "sums"


def run(args: argparse.Namespace) -> None:
    path = args.output or schema_of(args.file)
    exists = os.path.lexists(path)
    if exists and args.output and not args.force:
        raise InvalidInput(f"{quote_path(path)} exists; pass --force to replace it")
    drafts = args.force or not exists
    records = read_records(args.file, read_options(args), operands.note, use_schema=not drafts)
    told = {name: tell(column, private=True) for name, column in records.columns.items()}
    rows = [
        [
            printable(name, 60),
            told[name].kind,
            column.gaps,
            _what_is_told(column, told[name], drafts),
        ]
        for name, column in records.columns.items()
    ]
    if drafts:
        write_draft(path, records, told)
    print(flags.table(["column", "kind", "gaps", "what an analyst can learn"], rows))
    if drafts:
        print(f"\nDrafted {quote_path(path)}. Read it, as analysts are told its categories.")
    else:
        print(f"\nThe {records.rows:,} rows keep to {quote_path(path)}; --force drafts it anew.")
