"""What owners tell of their tables, and the work on their rows, to messages and back."""

from collections.abc import Sequence

from csacodes.columns import MAX_LEVELS, ColumnInfo, Kind
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.jobs.moments import MAX_MOMENTS
from csacodes.numbers import AxisLabels
from csacodes.rows.steps import RowStep, Verb, step
from csacodes.rows.telling import TableInfo
from csacodes.rows.work import MAX_STEPS, RowWork, Sums
from csacodes.transport.status import printable
from csacodes.v1 import source_pb2 as pb


def row_work_to(work: RowWork) -> pb.RowWork:
    places = {each: place for place, each in enumerate(work.steps)}
    message = pb.RowWork(version=work.version, sorted_by=work.sorted_by)
    for each in places:
        message.steps.add(
            verb=each.verb,
            inputs=[places[one] for one in each.inputs],
            numbers=each.numbers,
            column=each.column,
            levels=each.levels,
        )
    for sums in work.sums:
        message.sums.add(
            columns=[places[one] for one in sums.columns],
            pairs=[place for pair in sums.pairs for place in pair],
            mask=places[sums.mask] if sums.mask else None,
            groups=[places[one] for one, _ in sums.groups],
            group_sizes=[size for _, size in sums.groups],
        )
    message.shared.extend(places[one] for one in work.shared)
    return message


def row_work_from(message: pb.RowWork) -> RowWork:
    listed = sum(len(e.pairs) + len(e.columns) + len(e.groups) for e in message.sums)
    if max(len(message.steps), len(message.shared)) > MAX_STEPS or listed > 4 * MAX_MOMENTS:
        raise LimitExceeded("the work on rows is too long; compute fewer results at once")
    steps: list[RowStep] = []

    def at(places: Sequence[int]) -> tuple[RowStep, ...]:
        if any(place >= len(steps) for place in places):
            raise InvalidInput("a row step may use only earlier ones")
        return tuple(steps[place] for place in places)

    for each in message.steps:
        if each.verb not in list(Verb):
            raise InvalidInput(f"there is no row step {each.verb!r:.40}; upgrade this source")
        verb, inputs = Verb(each.verb), at(each.inputs)
        steps.append(
            step(verb, *inputs, numbers=each.numbers, column=each.column, levels=each.levels)
        )
    sums = []
    for own in message.sums:
        if len(own.pairs) % 2 or len(own.groups) != len(own.group_sizes) or len(own.groups) > 64:
            raise InvalidInput("sums have whole pairs, and a size for each of up to 64 groupings")
        pairs = tuple(zip(own.pairs[::2], own.pairs[1::2], strict=True))
        mask = at([own.mask])[0] if own.HasField("mask") else None
        groups = tuple(zip(at(own.groups), own.group_sizes, strict=True))
        sums.append(Sums(at(own.columns), pairs, mask, groups))
    return RowWork(message.version, tuple(sums), at(message.shared), message.sorted_by)


def table_info_to(info: TableInfo) -> pb.TableInfo:
    message = pb.TableInfo(
        version=info.version, takes_steps=info.takes_steps, key=info.key, rows=info.rows
    )
    if info.key_labels:
        message.key_order_digest = info.key_labels.order_digest
        message.key_set_digest = info.key_labels.set_digest
    for each in info.columns:
        message.columns.add(
            name=each.name,
            kind=each.kind,
            tells_levels=each.levels is not None,
            levels=each.levels or (),
            declared=each.declared,
            ordered=each.ordered,
            nullable=each.nullable,
            fault=each.fault,
            remark=each.remark,
        )
    return message


def _column_from(message: pb.TableInfo.Column) -> ColumnInfo:
    if message.kind not in list(Kind):
        return ColumnInfo(message.name, Kind.TEXT, fault="its kind is new; upgrade this client")
    levels = tuple(message.levels)
    if not len(set(levels)) == len(levels) <= MAX_LEVELS:
        raise InvalidInput(f"a column has up to {MAX_LEVELS} levels, and each once")
    return ColumnInfo(
        name=message.name,
        kind=Kind(message.kind),
        levels=levels if message.tells_levels else None,
        declared=message.declared,
        ordered=message.ordered,
        nullable=message.nullable,
        fault=printable(message.fault),
        remark=printable(message.remark),
    )


def table_info_from(message: pb.TableInfo) -> TableInfo:
    labels = None
    if message.key_order_digest:
        labels = AxisLabels.hidden(message.key_order_digest, message.key_set_digest)
    columns = tuple(map(_column_from, message.columns))
    return TableInfo(
        columns, message.version, message.takes_steps, message.key, labels, message.rows
    )
