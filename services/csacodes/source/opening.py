"""An input made ready to share, and what the client is told of it."""

import dataclasses
import logging
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from csacodes.errors import InvalidInput, LimitExceeded, NotFound, PermissionDenied
from csacodes.field import Array
from csacodes.files import ReadOptions, Table, split_key
from csacodes.files.records import Records
from csacodes.files.schema import Schema, parse_schema, schema_bytes
from csacodes.jobs import Operand
from csacodes.jobs.columns import check_columns
from csacodes.jobs.work import Work
from csacodes.names import short_names
from csacodes.numbers import Labels, Profile, Scaling, measure, rounding_losses, table_labels
from csacodes.source.inputs import data_set_path, read_data_set, read_data_set_records
from csacodes.source.policy import Policy
from csacodes.source.rules import Rule, parse_rules
from csacodes.source.singling import warn_of_singling

_RULES_SUFFIX = ".rules"

log = logging.getLogger(__name__)


@dataclass
class OpenInput:
    operand: Operand
    #: Empty for an array that the client sent.
    data_set: str = ""
    labels: Labels = field(default_factory=dict)
    #: For the client.
    warnings: list[str] = field(default_factory=list)
    #: A fault in the data. It is raised only once the policy has allowed the request.
    fault: InvalidInput | None = None
    #: The policy that covers it.
    policy: Policy = field(default_factory=Policy)
    #: Whether it was given a new axis 0.
    one_item: bool = False
    #: For the outcome of work, as `Description` in source.proto explains.
    work: str = ""
    rows: int = 0
    work_error: float = 0.0
    #: The pooling rules that allow the work.
    pools: tuple[Rule, ...] = ()
    #: If the profile holds for only some columns of a table, whether it does for each.
    used: Array | None = None
    #: For the sums of an approved study, the digest of the file and the schema that gave them.
    approved_version: bytes = b""

    def check_sound(self) -> None:
        if self.fault:
            raise self.fault


def _hidden_fault(name: str, error: InvalidInput) -> InvalidInput:
    log.error("data set %r: %s", name, error)
    return InvalidInput(
        f"{name!r} cannot be read, or has an entry that is not finite or is beyond the declared "
        "bound; its owner finds the details in the source's log"
    )


def _measured(table: Table, scaling: Scaling, name: str, used: Array | None) -> OpenInput:
    array, labels = table.array, table_labels(table.rows, table.columns)
    scaling = scaling.for_input(array.shape, labels, repr(name), used)
    profile = measure(array, scaling, repr(name), used)
    losses = rounding_losses(array, profile, labels, scaling.axis, repr(name), used)
    return OpenInput(Operand(array, profile), name, labels, losses, used=used)


def _measured_alike(table: Table, scaling: Scaling, name: str, used: Array | None) -> OpenInput:
    """With one profile whichever columns are used, so that it tells nothing of a single one."""
    if used is not None and scaling.bound is None:
        with suppress(InvalidInput):
            return _measured(table, scaling, name, None)
    return _measured(table, scaling, name, used)


def _told_profile(array: Array, scaling: Scaling, measured: Profile | None) -> Profile:
    """What a policy lets the client know. For faulty data, that of zeros stands in."""
    if measured is None:
        scaling = scaling.with_one_bound(array.dtype)
        measured = measure(np.zeros(1, array.dtype), scaling, "")
    return measured.coarsened() if scaling.bound is None else measured


def _under_policy(table: Table, scaling: Scaling, name: str, used: Array | None) -> OpenInput:
    array, labels = table.array, table_labels(table.rows, table.columns)
    measured = fault = None
    try:
        check_columns(table.faults, used)
        opened = _measured_alike(table, scaling, name, used)
    except InvalidInput as error:
        fault = _hidden_fault(name, error)
    else:
        measured, used = opened.operand.profile, opened.used
        for warning in opened.warnings:
            log.warning("%s", warning)
    profile = _told_profile(array, scaling, measured)
    return OpenInput(Operand(array, profile), name, labels, fault=fault, used=used)


@dataclass(frozen=True)
class DataFolder:
    """A source's own data sets."""

    path: Path | None
    read_options: ReadOptions
    memory: int
    policy: Policy
    #: Whether the source has a certificate, and whether its owner gave it a name.
    tls: bool = False
    named: bool = False

    def _rules_in(self, file: Path) -> Policy:
        rules = parse_rules(file.read_text("utf-8"))
        if not rules:
            raise InvalidInput("it names no operation")
        policy = dataclasses.replace(self.policy, rules=rules)
        policy.check_identities(self.tls, self.named)
        return policy

    def policies(self) -> dict[str, Policy]:
        """The policies in the files of rules at the top of the folder. Raises if one is bad."""
        if not self.path:
            return {}
        found = {}
        for file in sorted(self.path.glob(f"*{_RULES_SUFFIX}")):
            try:
                found[file.name] = self._rules_in(file)
            except (OSError, ValueError) as error:
                raise InvalidInput(f"{file.name!r} in --data: {error}") from None
        return found

    def _tables_around(self, path: Path) -> list[Path]:
        """The folders of Parquet parts in which a data set lies."""
        assert self.path
        root = self.path.resolve()
        folders = [each for own in (path.resolve(), path) for each in own.parents]
        return [e for e in folders if e.suffix.lower() == ".parquet" and root in e.parents]

    def policy_of(self, name: str) -> Policy:
        """The source's policy, with the rules in a file beside the data set if there is one."""
        try:
            path = data_set_path(self.path, name)
        except InvalidInput:
            return self.policy
        candidates = []
        for each in (path.resolve(), path):
            candidates += [Path(f"{each}{_RULES_SUFFIX}"), each.with_suffix(_RULES_SUFFIX)]
        for folder in self._tables_around(path):
            if any(
                os.path.lexists(f"{each}{_RULES_SUFFIX}")
                for each in (folder, folder.with_suffix(""))
            ):
                raise PermissionDenied(f"{name!r} is a part of a table with rules; name that table")
        files = [file for file in candidates if os.path.lexists(file)]
        try:
            return self._rules_in(files[0]) if files else self.policy
        except (OSError, ValueError) as error:
            log.error("%s: %s", files[0], error)
            raise PermissionDenied(
                f"the rules for {name!r} cannot be read; its owner finds why in the source's log"
            ) from None

    def read(self, name: str, policy: Policy, full_names: bool) -> Table:
        """`full_names` is as `Open` in source.proto explains."""
        try:
            table = read_data_set(self.path, name, self.read_options, self.memory)
        except (NotFound, LimitExceeded):
            raise
        except InvalidInput as error:
            if policy.in_force:
                raise _hidden_fault(name, error) from None
            raise
        if self.policy_of(name) != policy:
            raise PermissionDenied(f"the rules for {name!r} have just changed; try again")
        if pooling := [rule for rule in policy.rules if rule.pool]:
            warn_of_singling(name, table, pooling)
        if full_names or not table.columns:
            return table
        if data_set_path(self.path, name).suffix.lower() == ".parquet":
            return table
        return dataclasses.replace(table, columns=tuple(short_names(table.columns)))

    def records(self, name: str, policy: Policy) -> Records:
        """A data set for a study. `policy` is the one under which the request was allowed."""
        records = read_data_set_records(self.path, name, self.read_options, self.memory)
        if self.policy_of(name) != policy:
            raise PermissionDenied(f"the rules for {name!r} have just changed; try again")
        return records

    def schema(self, name: str) -> Schema:
        """What is declared of a data set under a policy; nothing, if it has no schema."""
        path = data_set_path(self.path, name)
        try:
            text = schema_bytes(path, split_key(name)[1])
            return Schema() if text is None else parse_schema(text, path)
        except InvalidInput as error:
            raise _hidden_fault(name, error) from None

    def open(
        self, name: str, asked: Scaling, policy: Policy, full_names: bool, work: Work | None
    ) -> OpenInput:
        """Read a data set, and measure the columns that `work` uses; with no work, all.

        Under a policy, nothing that the client `asked` touches the data.
        """
        table, used = self.read(name, policy, full_names), None
        if work:
            work.check_fits(table.array, table_labels(table.rows, table.columns))
            used = work.columns_used(table.array.shape)
        if policy.in_force and table.faults and not work:
            raise _hidden_fault(name, table.faults[min(table.faults)])
        if policy.in_force:
            return _under_policy(table, policy.scaling, name, used)
        check_columns(table.faults, used)
        return _measured(table, asked, name, used)
