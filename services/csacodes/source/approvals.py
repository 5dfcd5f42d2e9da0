"""The studies that an owner has approved, in the folder `.approvals` beside its tables.

`csacodes approve` writes them, and a source reads them for each request. docs/policies.md has the
layout.
"""

import contextlib
import dataclasses
import datetime
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from csacodes.durable import lock, make_folder, sync_descriptor, write_whole
from csacodes.errors import InvalidInput
from csacodes.files import quote_path, split_key
from csacodes.source.inputs import data_set_path
from csacodes.source.rules import Rule, Supplier, parse_rules

FOLDER, FORMAT = ".approvals", 1

log = logging.getLogger(__name__)


def table_name(folder: Path, data_set: str) -> str:
    """One name for a table, however a client spells it: its path in the folder, and its sheet."""
    path, sheet = data_set_path(folder, data_set).resolve(), split_key(data_set)[1]
    return path.relative_to(folder.resolve()).as_posix() + (f":{sheet}" if sheet else "")


@dataclass(frozen=True)
class Approval:
    """One study, on one version of one table.

    Attributes:
        version: The digest of the table's file and its schema.
        sums: The digests of the sums that may be released.
        iterated: Those of the sums that take the client's coefficients.
        columns: A digest of the values of each column that is read. Other flags could read the
            same bytes in another way.
        rules_seen: The pooling rules that the study was compared with.
        clients: Empty for any.
        until: When it ends, in ISO 8601; empty for never.
        budget: It names the file that counts the iterations, which each approval has anew.
        text: The study's file.
    """

    id: str
    study: str
    table: str
    version: str
    owners: tuple[Supplier, ...]
    secure: int
    sums: frozenset[str]
    iterated: frozenset[str]
    columns: Mapping[str, str]
    rules_seen: tuple[str, ...]
    min_cell: int
    clients: tuple[str, ...]
    approved: str
    until: str
    iterations: int
    budget: str
    text: str
    revoked: bool = False

    @property
    def expired(self) -> bool:
        now = datetime.datetime.now(datetime.UTC)
        return bool(self.until) and datetime.datetime.fromisoformat(self.until) <= now


def _parse(data: bytes) -> Approval:
    fields = json.loads(data)
    if fields.pop("format") != FORMAT:
        raise ValueError("it has a later format")
    fields["owners"] = tuple(Supplier(*each) for each in fields["owners"])
    fields |= {name: frozenset(fields[name]) for name in ("sums", "iterated")}
    fields |= {name: tuple(fields[name]) for name in ("rules_seen", "clients")}
    approval = Approval(**fields)
    if approval.until and not datetime.datetime.fromisoformat(approval.until).tzinfo:
        raise ValueError("its end has no time zone")
    return approval


class ApprovalFolder:
    def __init__(self, data_folder: Path) -> None:
        self._path = data_folder / FOLDER

    def all(self, strict: bool = False) -> list[Approval]:
        """The oldest first. One that cannot be read allows nothing, or with `strict` raises."""
        found = []
        for path in sorted(self._path.glob("*.json")):
            try:
                found.append(_parse(path.read_bytes()))
            except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
                problem = f"the approval {quote_path(path)} cannot be read ({error})"
                if strict:
                    raise InvalidInput(f"{problem}; restore it, or upgrade csacodes") from None
                log.error("%s", problem)
        return sorted(found, key=lambda each: each.approved)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Two approvals at once would not be compared with each other."""
        try:
            make_folder(self._path)
            with (self._path / "lock").open("ab") as file:
                lock(file)
                yield
        except OSError as error:
            raise InvalidInput(f"{quote_path(self._path)}: {error.strerror}") from None

    def rows_of(self, approval: Approval) -> Path:
        return self._path / f"{approval.id}.rows"

    def _ledger(self, approval: Approval) -> Path:
        return self._path / f"{approval.id}.{approval.budget}.spent"

    def _write(self, approval: Approval) -> None:
        text = json.dumps({"format": FORMAT} | vars(approval), default=sorted, indent=1)
        write_whole(self._path / f"{approval.id}.json", text.encode())

    def add(self, approval: Approval) -> None:
        if approval.iterated:
            write_whole(self._ledger(approval), b"")
        self._write(approval)

    def revoke(self, approval: Approval) -> None:
        """It stays on record, as what it has released is still known."""
        self._write(dataclasses.replace(approval, revoked=True))

    def iterations_left(self, approval: Approval) -> int:
        """The ledger has a byte for each one that was spent. Without a ledger, none is left."""
        try:
            return max(approval.iterations - self._ledger(approval).stat().st_size, 0)
        except OSError:
            return 0

    def spend(self, approval: Approval, count: int) -> bool:
        """False if so many are not left. Sources may share a ledger, as an append is atomic."""
        descriptor = os.open(self._ledger(approval), os.O_WRONLY | os.O_APPEND)
        try:
            written = os.write(descriptor, b"." * count)
            spent = os.lseek(descriptor, 0, os.SEEK_CUR)
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)
        return written == count and spent <= approval.iterations

    def note_rules(self, rules: Sequence[Rule]) -> None:
        """Leave word of a source's pooling rules, which `approve` could not know otherwise."""
        known = [rule.text for rule in self.noted_rules()]
        if new := [rule.text for rule in rules if rule.pool and rule.text not in known]:
            make_folder(self._path)
            write_whole(self._path / "rules", ";\n".join([*known, *new]).encode())

    def noted_rules(self) -> tuple[Rule, ...]:
        try:
            return parse_rules((self._path / "rules").read_text("utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            return ()
