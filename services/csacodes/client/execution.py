"""One job from the caller's arguments to its result and report."""

import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csacodes.client.feeds import Feed, SourceFeed
from csacodes.client.inputs import Input, Remote, check_elements, choose_field
from csacodes.client.options import Options
from csacodes.client.planning import create_job, stored_field
from csacodes.client.results import Result, result_dtype
from csacodes.client.rounds import Rounds
from csacodes.client.session import Opened, Session
from csacodes.errors import InvalidInput, Unavailable
from csacodes.jobs import Layout, Plan, ResultBounds
from csacodes.ops import Matmul, Operation
from csacodes.reporting.report import Report
from csacodes.reporting.timeline import Span
from csacodes.source import Sharing
from csacodes.v1 import user_pb2
from csacodes.wire.status import printable
from csacodes.wire.streams import Call
from csacodes.wire.tasks import offload, task_group

_PHASES = ("upload", "compute", "download", "decode")


class Execution:
    """Making one checks all that can be checked at once, on the caller's thread."""

    def __init__(
        self, session: Session, operation: Operation, inputs: Sequence[Input], options: Options
    ) -> None:
        self._session, self._operation, self._inputs = session, operation, inputs
        self._options = options
        self._field, self._galois = choose_field(options.field, inputs)
        self._scalings = options.scalings(len(inputs), isinstance(operation, Matmul))
        values = [each.value for each in inputs]
        shapes = [value.shape for value in values if not isinstance(value, Remote)]
        if len(shapes) == len(values):
            layout = Layout(operation, shapes)
            if options.code:
                options.code.threshold(layout.analysis.degree, options.secure, options.byzantine)
        if isinstance(options.out, np.ndarray) and any(
            isinstance(value, np.ndarray) and np.may_share_memory(value, options.out)
            for value in values
        ):
            raise InvalidInput("out must not overlap an input, which is read until the job ends")

    async def run(self) -> tuple[Any, Report]:
        start, session, options = time.monotonic(), self._session, self._options
        with contextlib.ExitStack() as stack:
            async with task_group() as group:
                opening = [
                    group.create_task(session.open(stack, input, scaling, self._field))
                    for input, scaling in zip(self._inputs, self._scalings, strict=True)
                ]
            operands = [task.result() for task in opening]
            layout = Layout(self._operation, [each.shape for each in operands])
            field = stored_field(operands, self._field)
            for each in operands if field != self._field else ():
                if field and each.operand:
                    check_elements(field, each.input.label, each.operand.array)
            profiles, dtype = [each.profile for each in operands], result_dtype(layout, operands)
            bounds = await offload(
                lambda: ResultBounds(layout, profiles, dtype, field), layout.analysis.degree**3
            )
            if 0 in (*layout.result, *(layout.matrices or ())):
                result = Result(layout, bounds, options.out)
                result.array[...] = 0
                return self._finish(result), Report(operation=self._operation.name)
            plan, message = await create_job(session, layout, bounds, operands, options)
            result = Result(layout, bounds, options.out)
            feeds: dict[int, Feed] = {}
            for position, each in enumerate(operands):
                await session.hand_over(stack, each)
                if each.feed:
                    each.feed.assign(message, position)
                    feeds[position] = each.feed
                elif each.operand:
                    feeds[position] = Sharing(session.channels, plan, position, each.operand)
            report = await self._run_rounds(plan, operands, feeds, result)
        report.seconds["total"] = time.monotonic() - start
        return self._finish(result), report

    def _finish(self, result: Result) -> Any:
        if self._options.out is not None:
            return result.array
        return self._galois(result.array) if self._galois else result.array[()]

    async def _run_rounds(
        self, plan: Plan, operands: Sequence[Opened], feeds: Mapping[int, Feed], result: Result
    ) -> Report:
        held = [each.operand for each in operands if each.operand]
        checking = self._options.verify and bool(plan.tile) and len(held) == len(operands)
        remote = [feed for feed in feeds.values() if isinstance(feed, SourceFeed)]
        finished = False

        async def listen(feed: SourceFeed) -> None:
            try:
                await feed.listen()
            except Unavailable:
                if not finished:  # Afterwards only the source's totals are lost.
                    raise

        with self._session.user() as stub:
            peer = f"the user service at {self._session.address}"
            call = Call[user_pb2.RunJobRequest, user_pb2.RunJobResponse](stub.RunJob, peer)
            rounds = Rounds(
                call, plan, feeds, result, held if checking else (), self._options.progress
            )
            try:
                async with task_group() as group:
                    for feed in remote:
                        group.create_task(listen(feed))
                    outcome = await rounds.run()
                    finished = True
                    for feed in remote:
                        feed.close()
            finally:
                call.cancel()
        return _report(plan, outcome, feeds, rounds, checking, result.error_bound)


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
            "result": rounds.result_bytes,
        },
        seconds={phase: outcome.seconds[phase] for phase in _PHASES}
        | {"check": rounds.check_seconds},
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
