"""A source's part in a study: it describes a table, and runs row steps on it."""

import hashlib

from csacodes.columns import ColumnInfo, Kind
from csacodes.errors import InvalidInput
from csacodes.files.records import Records
from csacodes.files.schema import Schema
from csacodes.jobs import Operand
from csacodes.names import places_of
from csacodes.numbers import Scaling, measure
from csacodes.rows.steps import columns_of
from csacodes.rows.telling import TableInfo, table_info
from csacodes.rows.totals import shared_columns, totals, work_bytes
from csacodes.rows.work import RowWork
from csacodes.source.opening import DataFolder, OpenInput
from csacodes.source.origins import LABEL_BYTES
from csacodes.source.policy import Policy
from csacodes.source.pooling import ALONE
from csacodes.source.working import check_room
from csacodes.v1 import source_pb2 as pb

_DECLARED = {"date": Kind.DATE, "datetime": Kind.DATE, "string": Kind.TEXT, "boolean": Kind.BOOLEAN}


def _version(records: Records, secret: bytes) -> bytes:
    """Without the secret, a client could test its guesses of the file."""
    return hashlib.blake2b(records.version, key=hashlib.blake2b(secret).digest()).digest()[:32]


def _as_declared(name: str, schema: Schema) -> ColumnInfo:
    """A column of which nothing is told that depends on its cells."""
    fields = [own for key, own in schema.fields.items() if places_of(key, [name])]
    if any(places_of(key, [name]) for key in schema.key):
        return ColumnInfo(name, Kind.KEY)
    if fields and fields[0].categories is not None:
        return ColumnInfo(name, Kind.CATEGORY)
    return ColumnInfo(name, _DECLARED.get(fields[0].type if fields else "", Kind.NUMBER))


def describe_table(
    data: DataFolder, name: str, policy: Policy, asked: pb.TableRequest, secret: bytes
) -> TableInfo:
    """Under a policy it has just the columns that lazy arrays know, and no levels."""
    if not policy.in_force:
        records = data.records(name, policy)
        version = _version(records, secret)
        return table_info(records, True, version, asked.key, set(asked.values_of))
    table, schema = data.read(name, policy, full_names=True), data.schema(name)
    if table.columns is None:
        raise InvalidInput(f"{name!r} has no header; use client.array")
    columns = tuple(_as_declared(column, schema) for column in table.columns)
    labels = table.label_name or ""
    key = labels if asked.key and table.rows is not None and places_of(asked.key, [labels]) else ""
    return TableInfo(columns, takes_steps=False, key=key)


def describe_row_work(work: RowWork) -> str:
    """The work in words, for the audit log."""
    what = f"{sum(each.count for each in work.sums)} sums" if work.sums else "shared columns"
    return f"{what} after row steps on {', '.join(columns_of(work.steps)) or 'no column'}"


def run_row_work(
    data: DataFolder, name: str, policy: Policy, work: RowWork, secret: bytes, memory: int
) -> OpenInput:
    records = data.records(name, policy)
    if work.version != _version(records, secret):
        raise InvalidInput("the table or its schema has changed; call client.table again")
    check_room(work_bytes(work) + LABEL_BYTES * records.rows * bool(work.sorted_by), memory)
    operand: Operand
    if work.sums:
        operand = totals(records, work, private=True)
    else:
        columns = shared_columns(records, work, private=True)
        operand = Operand(columns, measure(columns, Scaling(), repr(name)))
    return OpenInput(operand, name, work=ALONE)
