"""One plan of a job, run to its report."""

import math
from collections.abc import Iterable, Mapping, Sequence

from csacodes.client.inputs.base import JobInput
from csacodes.client.inputs.source_calls import Sender, SourceCall
from csacodes.client.options import Options
from csacodes.client.run.finished import Ranges
from csacodes.client.run.progress import Progress
from csacodes.client.run.results import Result
from csacodes.client.run.rounds import Heard, Rounds
from csacodes.client.session import Session
from csacodes.errors import Unavailable
from csacodes.jobs import Plan
from csacodes.reporting.report import Report
from csacodes.reporting.timeline import Span
from csacodes.transport.status import printable
from csacodes.transport.streams import Call
from csacodes.transport.tasks import task_group
from csacodes.v1 import user_pb2

_PHASES = ("upload", "compute", "download", "decode")


def checks_inputs(plan: Plan, operands: Sequence[JobInput], options: Options) -> bool:
    """Whether the client checks each result against the inputs, and so needs no spare worker."""
    return options.verify and bool(plan.tile) and all(each.operand for each in operands)


async def run_plan(
    session: Session,
    plan: Plan,
    operands: Sequence[JobInput],
    senders: Mapping[int, Sender],
    result: Result,
    skipped: Ranges,
    progress: Progress,
    options: Options,
) -> bool:
    """Fill `result`, and tell `progress` how it went. False if rounds are left for another plan."""
    checking = checks_inputs(plan, operands, options)
    held = [each.operand for each in operands if each.operand and checking]
    ask_spares = options.verify and not checking
    may_end_early = options.recovery != 0 and progress.can_be_kept
    remote = [sender for sender in senders.values() if isinstance(sender, SourceCall)]
    outcome: user_pb2.JobReport | None = None

    async def listen(sender: SourceCall) -> None:
        try:
            await sender.listen()
        except Unavailable:
            if outcome is None:  # Afterwards only the source's totals are lost.
                raise

    def record(rounds: Rounds) -> None:
        told = outcome or _outcome_so_far(plan, rounds.heard)
        report = _report(plan, told, senders, rounds, checking, result.error_bound)
        if ask_spares and report.checked == "none":
            report.warnings.append(_unchecked(plan, told))
        progress.record(report, rounds.accepted, rounds.heard.backing if ask_spares else None)

    with session.user() as stub:
        peer = f"the user service at {session.address}"
        call = Call[user_pb2.RunJobRequest, user_pb2.RunJobResponse](stub.RunJob, peer)
        rounds = Rounds(call, plan, senders, result, skipped, held, progress.tell)
        try:
            async with task_group() as group:
                for sender in remote:
                    group.create_task(listen(sender))
                outcome = await rounds.run(ask_spares, may_end_early)
                for sender in remote:
                    sender.close()
        finally:
            call.cancel()
            record(rounds)
    return not outcome.ended_early


def _ids(plan: Plan, places: Iterable[int]) -> list[str]:
    return [printable(plan.roster[place].id) for place in sorted(places)]


def _outcome_so_far(plan: Plan, heard: Heard) -> user_pb2.JobReport:
    """It stands in for the report of a plan that broke off."""
    unused = set(range(len(plan.roster))) - heard.used - heard.liars
    return user_pb2.JobReport(
        used=_ids(plan, heard.used - heard.liars),
        stragglers=_ids(plan, unused if heard.used else ()),
        liars=_ids(plan, heard.liars),
        confirmations=heard.confirmations,
        check_bytes=None if heard.from_old_service else 0,
    )


def _unchecked(plan: Plan, outcome: user_pb2.JobReport) -> str:
    """The warning. It holds no names or numbers, so that Python shows each kind once."""
    if len(plan.roster) == plan.threshold:
        cause = "the job had no spare worker"
        cure = "Add workers, or leave room with stragglers=2 or a smaller code"
    elif not outcome.HasField("check_bytes"):
        cause, cure = "the user service is too old to ask spare workers", "Upgrade it"
    else:
        cause = "no spare worker answered in time"
        cure = "Mend the workers that are slow or down, or add more"
    return (
        f"the result is unchecked, because {cause}, so a faulty worker would go unnoticed. {cure}; "
        "verify=False turns the check and this warning off"
    )


def _report(
    plan: Plan,
    outcome: user_pb2.JobReport,
    senders: Mapping[int, Sender],
    rounds: Rounds,
    checked: bool,
    error_bound: float,
) -> Report:
    layout = plan.layout

    def cost(symbols: int, item: tuple[int, ...]) -> float:
        return symbols / (len(plan.lanes) * layout.count * max(math.prod(item), 1))

    if checked:
        check = "inputs"
    elif outcome.confirmations:
        check = "redundancy"
    else:
        check = "none"
    return Report(
        job_id=printable(plan.job_id),
        operation=layout.operation.name,
        code=plan.code,
        workers=len(plan.roster),
        threshold=plan.threshold,
        secure=plan.secure,
        byzantine=plan.byzantine,
        rounds=plan.rounds,
        rounds_done=rounds.done,
        moduli=[lane.field.order for lane in plan.lanes],
        used=list(map(printable, outcome.used)),
        stragglers=list(map(printable, outcome.stragglers)),
        liars=list(map(printable, outcome.liars)),
        upload_cost=tuple(
            cost(senders[i].totals.symbols if i in senders else 0, item)
            for i, item in enumerate(layout.items)
        ),
        download_cost=cost(outcome.download_symbols, layout.analysis.shape),
        bytes={
            "upload": sum(sender.totals.bytes for sender in senders.values()),
            "download": outcome.download_bytes,
            "check": outcome.check_bytes,
            "result": rounds.result_bytes,
        },
        seconds={phase: outcome.seconds[phase] for phase in _PHASES}
        | {"check": outcome.seconds["check"] + rounds.check_seconds},
        guarantees={
            "secure": plan.secure > 0,
            "byzantine": plan.byzantine >= max(len(outcome.liars), 1),
            "stragglers": len(plan.roster) > plan.threshold,
            "private_result": plan.private_result,
        },
        checked=check,
        error_bound=error_bound,
        timeline=[
            Span(s.worker, s.phase, s.start_seconds, s.end_seconds) for s in outcome.timeline
        ],
    )
