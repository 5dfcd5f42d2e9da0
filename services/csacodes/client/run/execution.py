"""One job from the caller's arguments to its result and report."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from csacodes.client.inputs.aligning import align, paired_by_position
from csacodes.client.inputs.base import Input, Intent, JobInput
from csacodes.client.inputs.fields import check_elements, choose_field
from csacodes.client.inputs.own import hand_over
from csacodes.client.inputs.stored import StoredVersions
from csacodes.client.options import Options
from csacodes.client.run.assigning import assign, check_domains
from csacodes.client.run.planning import create_job, stored_field
from csacodes.client.run.progress import Progress, versions_of
from csacodes.client.run.recovery import PlanAgain, Recovery
from csacodes.client.run.results import Result, result_dtype
from csacodes.client.run.running import checks_inputs, run_plan
from csacodes.client.run.shortcut import can_shorten, shortcut_precision
from csacodes.client.session import Session
from csacodes.errors import InvalidInput
from csacodes.jobs import Layout, ResultBounds
from csacodes.numbers import RoundingUnproved, Scaling, is_chunked
from csacodes.ops import Matmul, Operation
from csacodes.reporting.report import Report
from csacodes.transport.tasks import offload, task_group
from csacodes.wire.messages import operation_to


class Execution:
    """One job. Whatever needs no service is checked when it is made, on the caller's thread."""

    _stands_alone = True

    def __init__(
        self, session: Session, operation: Operation, inputs: Sequence[Input], options: Options
    ) -> None:
        self._session, self._operation, self._inputs = session, operation, inputs
        self._options, self._out, self._stored = options, options.out, StoredVersions()
        self._progress, self._rounding_unproved = Progress(options.progress), False
        self._by_position: list[str] = []
        self._field, self._galois = choose_field(options.field, inputs)
        self._scalings = options.scalings(len(inputs), isinstance(operation, Matmul))
        values = [each.value for each in inputs]
        shapes = [each.value.shape for each in inputs if not each.at_source]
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
        start = time.monotonic()
        seconds, renews = self._options.recovery, self._stands_alone
        recovery = Recovery(
            self._session, self._inputs, self._stored, self._progress, seconds, renews
        )
        with contextlib.closing(self._progress):
            result, report = await recovery.run(self._run)
        if is_chunked(result.out):
            await offload(result.deliver)
        if report.code:
            report.seconds["total"] = time.monotonic() - start
        return self._finish(result), report

    def report_so_far(self) -> Report | None:
        return self._progress.report()

    async def _run(self) -> tuple[Result, Report]:
        try:
            with contextlib.ExitStack() as stack:
                return await self._attempt(stack)
        except RoundingUnproved:
            if self._rounding_unproved:
                raise
        self._rounding_unproved = True
        await self._progress.discard()
        raise PlanAgain

    def _may_shorten(self) -> bool:
        return True

    def _dtype(self, layout: Layout, operands: Sequence[JobInput]) -> str:
        return result_dtype(layout, operands)

    def _intent(self, position: int) -> Intent:
        options = self._options
        # Domains and stored operands can each raise `secure` above what was asked.
        raised = options.by_domain or any(each.is_stored for each in self._inputs)
        return Intent(
            operation=operation_to(self._operation),
            operand=position,
            from_source=[each.at_source for each in self._inputs],
            secure=None if raised else options.secure,
            private_result=bool(options.private_result),
        )

    async def _open(
        self, stack: contextlib.ExitStack, scalings: Mapping[int, Scaling]
    ) -> list[JobInput]:
        async with task_group() as group:
            opening = [
                group.create_task(
                    self._inputs[i].open(self._session, stack, each, self._intent(i), self._field)
                )
                for i, each in scalings.items()
            ]
        return [self._stored.pin(task.result()) for task in opening]

    async def _shorten(
        self, stack: contextlib.ExitStack, operands: list[JobInput], precision: int
    ) -> None:
        """Open again, with fewer bits, each operand that has more than `precision`."""
        scalings = {
            position: dataclasses.replace(each.scaling, precision=precision)
            for position, each in enumerate(operands)
            if can_shorten(each, precision)
        }
        for position in scalings:
            if source_call := operands[position].source_call:
                source_call.cancel()
        for position, again in zip(scalings, await self._open(stack, scalings), strict=True):
            if again.shape != operands[position].shape:
                raise RoundingUnproved  # A file has changed, so the job starts afresh.
            again.warnings.clear()  # Nothing is lost: the proof covers the bits left out.
            operands[position] = again

    def _pair(self, layout: Layout, operands: Sequence[JobInput]) -> None:
        self._by_position = paired_by_position(layout, operands, self._options.align)
        if self._options.align:
            align(layout, operands)

    async def _prepare(
        self, stack: contextlib.ExitStack
    ) -> tuple[list[JobInput], Layout, ResultBounds]:
        """Open the inputs, pair their labels, and bound the result."""
        options = self._options
        operands = await self._open(stack, dict(enumerate(self._scalings)))
        layout = Layout(self._operation, [each.shape for each in operands])
        field = stored_field(operands, self._field)
        if field and field != self._field:
            for each in operands:
                if each.operand:
                    check_elements(field, each.input.label, each.operand.array)
        dtype, work = self._dtype(layout, operands), layout.analysis.degree**3
        precision = None
        if self._may_shorten() and not self._rounding_unproved and not field:
            precision = await offload(
                lambda: shortcut_precision(layout, operands, dtype, options), work
            )
        if precision:
            await self._shorten(stack, operands, precision)
            dtype = self._dtype(layout, operands)
        labelled = sum(math.prod(each.shape) for each in operands if each.labels)
        await offload(lambda: self._pair(layout, operands), 10 * labelled)
        profiles = [each.profile for each in operands]
        bounds = await offload(
            lambda: ResultBounds(layout, profiles, dtype, field, proved=bool(precision)), work
        )
        return operands, layout, bounds

    async def _attempt(self, stack: contextlib.ExitStack) -> tuple[Result, Report]:
        """Plan the job, and run the rounds that it still lacks.

        Each attempt opens the inputs anew, so their owners' policies judge every plan.
        """
        session, options, progress = self._session, self._options, self._progress
        operands, layout, bounds = await self._prepare(stack)
        if 0 in (*layout.result, *(layout.matrices or ())):
            await progress.discard()
            result = self._result(layout, bounds, operands)
            result.array[...] = 0
            return result, Report(operation=self._operation.name)
        for each in operands:
            await hand_over(session, stack, each)
        agreed = await create_job(session, layout, bounds, operands, options, progress.plan)
        plan = agreed.plan
        if options.verify and not checks_inputs(plan, operands, options):
            progress.require_spare(plan)
        warnings = [warning for each in operands for warning in each.warnings]
        warnings += await check_domains(session, agreed, operands)
        may_resume = options.recovery != 0 and (plan.rounds > 1 or progress.rounds_run > 0)
        senders = await assign(session, agreed, operands, with_versions=may_resume)
        result, skipped = await progress.start(
            plan, versions_of(operands), lambda: self._result(layout, bounds, operands)
        )
        if not await run_plan(session, plan, operands, senders, result, skipped, progress, options):
            progress.recoveries.append("workers had gone, and others were there")
            raise PlanAgain
        progress.check_liars()
        report = progress.report()
        assert report
        report.warnings.extend(dict.fromkeys(warnings))
        report.by_position.extend(self._by_position)
        return result, report

    def _result(self, layout: Layout, bounds: ResultBounds, operands: Sequence[JobInput]) -> Result:
        result = Result(layout, bounds, self._out)
        if callable(self._out):  # It is called once, though a second attempt may follow.
            self._out = result.out
        return result

    def _finish(self, result: Result) -> Any:
        if self._options.out is not None:
            return result.out
        return self._galois(result.array) if self._galois else result.array[()]
