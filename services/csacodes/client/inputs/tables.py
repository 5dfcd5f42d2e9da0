"""What a caller gives as tables, as the owners of a pool."""

import contextlib
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from csacodes.arrays.leaves import Held
from csacodes.client.inputs.given import Prepared, Remote
from csacodes.client.inputs.own import OwnInput
from csacodes.client.inputs.remote import RemoteInput
from csacodes.client.inputs.source_calls import call_source
from csacodes.client.session import Session, split_peer
from csacodes.columns import ColumnInfo, Kind
from csacodes.errors import InvalidInput
from csacodes.field import Array
from csacodes.files import ReadOptions, quote_path
from csacodes.files.records import Records, frame_records, read_records
from csacodes.rows.telling import TableInfo, table_info
from csacodes.rows.work import RowWork
from csacodes.source.rules import Supplier
from csacodes.tables.extra import pandas
from csacodes.tables.pool import Owner
from csacodes.wire.tables import table_info_from

Wait = Callable[[Callable[[], Awaitable[Any]]], Any]


def _remote_owner(session: Session, wait: Wait, remote: Remote, key: str) -> Owner:
    title = f"{remote.name!r} at {split_peer(remote.address)[0]}"

    sources: list[str] = []

    async def ask(*values_of: str) -> TableInfo | None:
        with (
            session.calling(remote.address),
            call_source(session.channels, remote.address, remote.name) as call,
        ):
            told = await call.outline(remote.name, key, values_of)
        sources.append(told.source)
        return table_info_from(told.table) if told.HasField("table") else None

    def as_input(work: RowWork | Array) -> RemoteInput:
        assert isinstance(work, RowWork)
        return RemoteInput(title, Prepared(remote.address, remote.name, work))

    def as_array() -> Held:
        held = Held(RemoteInput(title, remote).describe(session, wait)[0])
        labels = held.data.labels.get(-1)
        if not held.works or len(held.shape) != 2 or not (labels and labels.names):
            raise InvalidInput(
                f"{title} has no named columns, or its source is too old or has rules that allow "
                "no pooled sums; use client.array"
            )
        return held

    info = wait(ask)
    if info and info.takes_steps:
        fallback = None
        if info.also_plain:
            with contextlib.suppress(InvalidInput):  # Such as a table with no column of numbers.
                fallback = as_array()
        supplier = Supplier(sources[0], remote.name)
        return Owner(
            title,
            info,
            lambda name: wait(lambda: ask(name)),
            as_input,
            None,
            None,
            supplier,
            fallback,
        )
    plain = as_array()
    names = plain.data.labels[-1].names or []
    info = info or TableInfo(tuple(ColumnInfo(e, Kind.NUMBER) for e in names), takes_steps=False)
    if {each.name for each in info.columns} != set(names):
        raise InvalidInput(f"{title} has just changed; call client.table again")
    return Owner(title, info, lambda name: info, as_input, plain=plain)


def _own_records(given: Any, title: str) -> tuple[Records, str]:
    if isinstance(given, Records):  # A file that the command has read.
        return given, given.name
    if isinstance(given, str | os.PathLike):
        return read_records(Path(given), ReadOptions()), quote_path(Path(given))
    if isinstance(given, Mapping | pandas().Series):
        try:
            given = pandas().DataFrame(given)
        except (ValueError, TypeError) as error:
            raise InvalidInput(f"{title} cannot be made: {error}") from None
    elif hasattr(given, "to_pandas") and not isinstance(given, pandas().DataFrame):
        given = given.to_pandas()
    if not isinstance(given, pandas().DataFrame):
        raise InvalidInput(
            f"a table is a Remote, the path of a file or a data frame, and not a "
            f"{type(given).__name__}"
        )
    return frame_records(given, title), title


def _own_owner(given: Any, key: str, title: str) -> Owner:
    records, title = _own_records(given, title)

    def info(*values_of: str) -> TableInfo:
        try:
            return table_info(records, False, b"", key, values_of)
        except InvalidInput as error:
            raise InvalidInput(f"{title}: {error}") from None

    def as_input(array: RowWork | Array) -> OwnInput:
        assert not isinstance(array, RowWork)
        return OwnInput(title, array)

    return Owner(title, info(), info, as_input, records)


def owners_of(session: Session, wait: Wait, data: Any, on: Any) -> list[Owner]:
    pandas()
    given: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if not given:
        raise InvalidInput("there is no table in the list")
    if on is not None and not (isinstance(on, str) and on):
        raise InvalidInput("on is the name of one column, which every table has")
    named = [each for each in given if isinstance(each, Remote | str | os.PathLike)]
    if len(set(named)) < len(named):
        raise InvalidInput("a table is listed twice, so its rows would count twice")
    owners = []
    for number, each in enumerate(given, 1):
        if isinstance(each, Remote):
            owners.append(_remote_owner(session, wait, each, on or ""))
        else:
            title = "the client's frame" + f" {number}" * (len(given) > 1)
            owners.append(_own_owner(each, on or "", title))
    return owners
