"""One job from the caller's arguments to its result and report."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from csacodes.client.feeds import Feed
from csacodes.client.inputs import Input, Remote, check_elements, choose_field
from csacodes.client.options import Options
from csacodes.client.planning import create_job, stored_field
from csacodes.client.results import Result, result_dtype
from csacodes.client.running import run_job
from csacodes.client.session import Session
from csacodes.errors import InvalidInput
from csacodes.jobs import Layout, ResultBounds
from csacodes.ops import Matmul, Operation
from csacodes.reporting.report import Report
from csacodes.source import Sharing
from csacodes.wire.tasks import offload, task_group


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
            report = await run_job(session, plan, operands, feeds, result, options)
        report.seconds["total"] = time.monotonic() - start
        return self._finish(result), report

    def _finish(self, result: Result) -> Any:
        if self._options.out is not None:
            return result.array
        return self._galois(result.array) if self._galois else result.array[()]
