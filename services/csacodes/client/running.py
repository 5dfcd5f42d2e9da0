"""A planned job, run to its report."""

import math
from collections.abc import Mapping, Sequence

from csacodes.client.feeds import Feed, SourceFeed
from csacodes.client.options import Options
from csacodes.client.results import Result
from csacodes.client.rounds import Rounds
from csacodes.client.session import Opened, Session
from csacodes.errors import Unavailable
from csacodes.jobs import Plan
from csacodes.reporting.report import Report
from csacodes.reporting.timeline import Span
from csacodes.v1 import user_pb2
from csacodes.wire.status import printable
from csacodes.wire.streams import Call
from csacodes.wire.tasks import task_group

_PHASES = ("upload", "compute", "download", "decode")


async def run_job(
    session: Session,
    plan: Plan,
    operands: Sequence[Opened],
    feeds: Mapping[int, Feed],
    result: Result,
    options: Options,
) -> Report:
    """Fill `result`."""
    held = [each.operand for each in operands if each.operand]
    checking = options.verify and bool(plan.tile) and len(held) == len(operands)
    remote = [feed for feed in feeds.values() if isinstance(feed, SourceFeed)]
    finished = False

    async def listen(feed: SourceFeed) -> None:
        try:
            await feed.listen()
        except Unavailable:
            if not finished:  # Afterwards only the source's totals are lost.
                raise

    with session.user() as stub:
        peer = f"the user service at {session.address}"
        call = Call[user_pb2.RunJobRequest, user_pb2.RunJobResponse](stub.RunJob, peer)
        rounds = Rounds(call, plan, feeds, result, held if checking else (), options.progress)
        try:
            async with task_group() as group:
                for feed in remote:
                    group.create_task(listen(feed))
                outcome = await rounds.run(ask_spares=options.verify and not checking)
                finished = True
                for feed in remote:
                    feed.close()
        finally:
            call.cancel()
    report = _report(plan, outcome, feeds, rounds, checking, result.error_bound)
    if options.verify and report.checked == "none":
        report.warnings.append(_unchecked(plan, outcome))
    return report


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
    feeds: Mapping[int, Feed],
    rounds: Rounds,
    checked: bool,
    error_bound: float,
) -> Report:
    layout = plan.layout

    def cost(symbols: int, item: tuple[int, ...]) -> float:
        return symbols / (len(plan.lanes) * layout.count * max(math.prod(item), 1))

    return Report(
        job_id=printable(plan.job_id),
        operation=layout.operation.name,
        code=plan.code,
        workers=len(plan.roster),
        threshold=plan.threshold,
        secure=plan.secure,
        byzantine=plan.byzantine,
        rounds=plan.rounds,
        moduli=[lane.field.order for lane in plan.lanes],
        used=list(map(printable, outcome.used)),
        stragglers=list(map(printable, outcome.stragglers)),
        liars=list(map(printable, outcome.liars)),
        upload_cost=tuple(
            cost(feeds[i].totals.symbols if i in feeds else 0, item)
            for i, item in enumerate(layout.items)
        ),
        download_cost=cost(outcome.download_symbols, layout.analysis.shape),
        bytes={
            "upload": sum(feed.totals.bytes for feed in feeds.values()),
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
        checked="inputs" if checked else "redundancy" if outcome.confirmations else "none",
        error_bound=error_bound,
        timeline=[
            Span(s.worker, s.phase, s.start_seconds, s.end_seconds) for s in outcome.timeline
        ],
    )
