"""A source's part in a study: it describes a table, and runs row steps on it."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass

from csacodes.columns import ColumnInfo, Kind
from csacodes.errors import InvalidInput, LimitExceeded, NotFound, PermissionDenied
from csacodes.files import file_version, split_key
from csacodes.files.records import Records, with_schema
from csacodes.files.schema import Schema, schema_bytes
from csacodes.jobs import Operand, Plan
from csacodes.names import places_of
from csacodes.numbers import Scaling, measure
from csacodes.rows.steps import columns_of
from csacodes.rows.telling import TableInfo, declared_columns, table_info
from csacodes.rows.totals import shared_columns, totals, values_digest, work_bytes
from csacodes.rows.work import RowWork
from csacodes.source.approvals import ApprovalFolder, table_name
from csacodes.source.audit import Request
from csacodes.source.inputs import data_set_path
from csacodes.source.opening import DataFolder, OpenInput
from csacodes.source.origins import LABEL_BYTES
from csacodes.source.permits import Asker, Permit, coefficients_of, permits_for, refuse
from csacodes.source.policy import Policy
from csacodes.source.pooling import ALONE
from csacodes.source.rules import Rule, Supplier
from csacodes.source.working import check_room
from csacodes.v1 import source_pb2 as pb

log = logging.getLogger(__name__)


def _version(records: Records, secret: bytes) -> bytes:
    """Without the secret, a client could test its guesses of the file."""
    return hashlib.blake2b(records.version, key=hashlib.blake2b(secret).digest()).digest()[:32]


def _without_levels(name: str, schema: Schema) -> ColumnInfo:
    """A column of which nothing is told that depends on its cells."""
    for each in declared_columns(schema):
        if places_of(each.name, [name]):
            return ColumnInfo(name, Kind.CATEGORY if each.levels else each.kind)
    return ColumnInfo(name, Kind.NUMBER)


def describe_table(
    data: DataFolder, own: Supplier, policy: Policy, asked: pb.TableRequest, secret: bytes
) -> TableInfo:
    """Under `approved`, only the schema is read. Any other policy tells no levels."""
    name = own.data_set
    if not policy.in_force:
        records = data.records(name, policy)
        version = _version(records, secret)
        return table_info(records, True, version, asked.key, set(asked.values_of))
    schema, pooled = data.schema(name), bool(policy.pools_of(own))
    if policy.approves and not (pooled and (asked.key or not schema.fields)):
        if asked.key:
            refuse("tables that lie side by side cannot be approved")
        if not (columns := declared_columns(schema, set(asked.values_of))):
            refuse(f"{name!r} declares no columns; its owner drafts them with `csacodes schema`")
        return TableInfo(columns, needs_approval=True, also_plain=pooled)
    table = data.read(name, policy, full_names=True)
    if table.columns is None:
        raise InvalidInput(f"{name!r} has no header; use client.array")
    columns = tuple(_without_levels(column, schema) for column in table.columns)
    labels = table.label_name or ""
    key = labels if asked.key and table.rows is not None and places_of(asked.key, [labels]) else ""
    return TableInfo(columns, takes_steps=False, key=key)


@dataclass(frozen=True)
class RowRequest:
    """Work on the rows of one data set, from its opening to its plan."""

    data: DataFolder
    own: Supplier
    policy: Policy
    work: RowWork
    asked: Request

    def open(self, secret: bytes, memory: int) -> OpenInput:
        work, name = self.work, self.own.data_set
        what = f"{sum(each.count for each in work.sums)} sums" if work.sums else "shared columns"
        self.asked.work = f"{what} after row steps on {', '.join(columns_of(work.steps)) or 'none'}"
        self.asked.coefficients = coefficients_of(work)
        if self.policy.in_force:
            return self._open_approved(memory)
        records = self.data.records(name, self.policy)
        if work.version != _version(records, secret):
            raise InvalidInput("the table or its schema has changed; call client.table again")
        check_room(work_bytes(work) + LABEL_BYTES * records.rows * bool(work.sorted_by), memory)
        if work.sums:
            return OpenInput(totals(records, work, private=True), name, work=work.digest())
        columns = shared_columns(records, work, private=True)
        operand = Operand(columns, measure(columns, Scaling(), repr(name)))
        return OpenInput(operand, name, work=ALONE)

    @property
    def _approvals(self) -> ApprovalFolder:
        assert self.data.path
        return ApprovalFolder(self.data.path)

    def _permits(self, version: bytes) -> list[Permit]:
        assert self.data.path
        table = table_name(self.data.path, self.own.data_set)
        pooling = tuple(rule.text for rule in self.policy.pools_of(self.own))
        asker = Asker(self.asked.client, self.own, table, version.hex(), pooling)
        return permits_for(self.work, asker, self._approvals)

    def _open_approved(self, memory: int) -> OpenInput:
        """The bytes are compared before they are parsed, so no fault in other ones can show."""
        name = self.own.data_set
        path = data_set_path(self.data.path, name)
        try:
            version = with_schema(file_version(path), schema_bytes(path, split_key(name)[1]))
        except InvalidInput:
            version = b""
        permits = self._permits(version)
        self.asked.studies = permits[0].studies
        check_room(work_bytes(self.work), memory)
        try:
            records = self.data.records(name, self.policy)
        except (NotFound, LimitExceeded):
            raise
        except InvalidInput as error:
            log.error("data set %r: %s", name, error)
            records = None
        approved = (each.columns.items() for permit in permits for each in permit.approvals)
        if (
            not records
            or records.version != version
            or any(
                values_digest(records, column) != digest
                for each in approved
                for column, digest in each
            )
        ):
            refuse(
                "the table does not read as it did for `csacodes approve`; its owner must give "
                "both the same flags for reading, and approve it again"
            )
        operand = totals(records, self.work, private=True, approved=True)
        return OpenInput(operand, name, work=self.work.digest(), approved_version=version)

    def check_plan(
        self, opened: OpenInput, plan: Plan, origins: Sequence[pb.Origin], position: int
    ) -> tuple[Rule, Permit]:
        """The approvals are read again, since a client could hold a call open past their end."""
        refusals = []
        for permit in self._permits(opened.approved_version):
            try:
                permit.check_secure(plan.secure)
                self.policy.check_worked_plan(plan, origins, position, [permit.rule])
            except PermissionDenied as refusal:
                refusals.append(refusal)
            else:
                self.asked.studies = permit.studies
                return permit.rule, permit
        raise refusals[0]

    def spend(self, permit: Permit) -> None:
        permit.spend(self._approvals)
