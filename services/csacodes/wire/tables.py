"""What owners tell of their tables, and the work on their rows, to messages and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from csacodes.columns import MAX_LEVELS, ColumnInfo, Kind
from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.jobs.moments import MAX_MOMENTS
from csacodes.numbers import AxisLabels
from csacodes.rows.steps import RowStep, Verb, step
from csacodes.rows.telling import TableInfo
from csacodes.rows.work import MAX_STEPS, RowWork, Sums
from csacodes.transport.status import printable
from csacodes.v1 import source_pb2 as pb

_MOST_GROUPINGS = 24
_TOO_LONG = "the work on rows is too long; compute fewer results at once"


def steps_to(places: Mapping[RowStep, int]) -> list[pb.RowStep]:
    """`places` has the steps in order."""
    return [
        pb.RowStep(
            verb=each.verb,
            inputs=[places[one] for one in each.inputs],
            numbers=each.numbers,
            column=each.column,
            levels=each.levels,
        )
        for each in places
    ]


def sums_to(sums: Sums, places: Mapping[RowStep, int]) -> pb.RowWork.Sums:
    return pb.RowWork.Sums(
        columns=[places[one] for one in sums.columns],
        pairs=[place for pair in sums.pairs for place in pair],
        mask=places[sums.mask] if sums.mask else None,
        groups=[places[one] for one, _ in sums.groups],
        group_sizes=[size for _, size in sums.groups],
    )


def row_work_to(work: RowWork) -> pb.RowWork:
    places = {each: place for place, each in enumerate(work.steps)}
    return pb.RowWork(
        version=work.version,
        steps=steps_to(places),
        sums=[sums_to(each, places) for each in work.sums],
        shared=[places[each] for each in work.shared],
        sorted_by=work.sorted_by,
    )


class StepList:
    """The steps of a message, which the rest of it names by their places."""

    def __init__(self, messages: Sequence[pb.RowStep]) -> None:
        if len(messages) > MAX_STEPS:
            raise LimitExceeded(_TOO_LONG)
        self._steps: list[RowStep] = []
        for each in messages:
            if each.verb not in list(Verb):
                raise InvalidInput(f"there is no row step {each.verb!r:.40}; upgrade csacodes here")
            verb, inputs = Verb(each.verb), self.at(each.inputs)
            self._steps.append(
                step(verb, *inputs, numbers=each.numbers, column=each.column, levels=each.levels)
            )

    def at(self, places: Sequence[int]) -> tuple[RowStep, ...]:
        if any(place >= len(self._steps) for place in places):
            raise InvalidInput("a row step may use only earlier ones")
        return tuple(self._steps[place] for place in places)

    def optional(self, message: Any, field: str) -> RowStep | None:
        return self.at([getattr(message, field)])[0] if message.HasField(field) else None


def sums_from(message: pb.RowWork.Sums, steps: StepList) -> Sums:
    sizes = message.group_sizes
    if len(message.pairs) % 2 or len(message.groups) != len(sizes) or len(sizes) > _MOST_GROUPINGS:
        raise InvalidInput(
            f"sums have whole pairs, and a size for each of up to {_MOST_GROUPINGS} groupings"
        )
    pairs = tuple(zip(message.pairs[::2], message.pairs[1::2], strict=True))
    groups = tuple(zip(steps.at(message.groups), sizes, strict=True))
    return Sums(steps.at(message.columns), pairs, steps.optional(message, "mask"), groups)


def row_work_from(message: pb.RowWork) -> RowWork:
    listed = sum(len(e.pairs) + len(e.columns) + len(e.groups) for e in message.sums)
    if len(message.shared) > MAX_STEPS or listed > 4 * MAX_MOMENTS:
        raise LimitExceeded(_TOO_LONG)
    steps = StepList(message.steps)
    sums = tuple(sums_from(each, steps) for each in message.sums)
    return RowWork(message.version, sums, steps.at(message.shared), message.sorted_by)


def table_info_to(info: TableInfo) -> pb.TableInfo:
    message = pb.TableInfo(
        version=info.version, takes_steps=info.takes_steps, key=info.key, rows=info.rows
    )
    message.needs_approval, message.also_plain = info.needs_approval, info.also_plain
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
        columns,
        message.version,
        message.takes_steps,
        message.key,
        labels,
        message.rows,
        message.needs_approval,
        message.also_plain,
    )
