"""Lazy arrays and tables computed: the jobs of a schedule, run in turn with the same options."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from csacodes.arrays.known import Exact, Rounded
from csacodes.arrays.leaves import Held, Packed, inputs_of
from csacodes.arrays.lowering import Part
from csacodes.arrays.schedule import Schedule, Task
from csacodes.arrays.terms import Term
from csacodes.client.inputs.base import Input, JobInput
from csacodes.client.inputs.fields import choose_field
from csacodes.client.inputs.given import Prepared
from csacodes.client.inputs.own import OwnInput
from csacodes.client.inputs.stored import StoredVersions
from csacodes.client.options import Options
from csacodes.client.run.execution import Execution
from csacodes.client.run.progress import Progress
from csacodes.client.run.recovery import Recovery
from csacodes.client.run.results import Result
from csacodes.client.session import Session
from csacodes.errors import InvalidInput, PermissionDenied, UnknownOperation
from csacodes.field import Array
from csacodes.jobs import Layout, ResultBounds
from csacodes.jobs.bounds import UnroundedBounds
from csacodes.jobs.columns import columns_used
from csacodes.jobs.exact import error_of, size_and_error
from csacodes.jobs.work import fingerprint
from csacodes.numbers import ColumnBounds, Scaling, measure
from csacodes.numbers.scaling import as_bound
from csacodes.ops import Matmul
from csacodes.reporting.report import Report, combined
from csacodes.tables.result import LazyResult
from csacodes.tables.schedule import TableSchedule
from csacodes.transport.tasks import offload


def _input_of(part: Part, asked: Scaling) -> tuple[Input, Scaling]:
    """The caller's precision and bound are for each input as a whole, and for nothing else."""
    held, array = part.held, part.array
    if held is None:
        assert array is not None
        packed = isinstance(part.leaf, Packed)
        title = (
            "the client's arrays, side by side" if packed else "a value that the client worked out"
        )
        return OwnInput(title, array), Scaling()
    data, title = held.data, held.data.title
    input = dataclasses.replace(data.input, label=title, labels={}, weak=False)
    if array is not None and data.array is not None:
        if isinstance(asked.bound, ColumnBounds):
            used = columns_used(part.vertex).get(held)
            asked = asked.for_input(data.shape, data.labels, title, used)
            measure(data.array, asked, title, used)
            asked = asked.with_one_bound(array.dtype)
        return dataclasses.replace(input, value=array), asked
    if part.work and input.at_source:
        prepared = Prepared(input.value.address, input.value.name, part.work)
        input = dataclasses.replace(input, value=prepared)
    return input, asked


class _Run(Execution):
    """One job of a computation. Unless the task has a dtype, nothing is rounded."""

    _stands_alone = False

    def __init__(self, session: Session, task: Task, options: Options, inputs: Sequence[Input]):
        super().__init__(session, task.request.operation, inputs, options)
        self._task = task
        self._error: Fraction | None = Fraction(0)
        self._integers: UnroundedBounds | None = None

    @classmethod
    def of(cls, session: Session, task: Task, options: Options, bound: Any) -> "_Run":
        product = isinstance(task.request.operation, Matmul)
        prepared = [
            _input_of(part, Scaling(options.precision, bound, -1 - place if product else None))
            for place, part in enumerate(task.request.parts)
        ]
        run = cls(session, task, options, [input for input, _ in prepared])
        run._scalings = [scaling for _, scaling in prepared]
        return run

    async def run(self) -> tuple[Any, Report]:
        try:
            return await super().run()
        except UnknownOperation:
            too_old = "the user service or workers are too old for lazy arrays; upgrade them"
            raise InvalidInput(too_old) from None

    async def _open(
        self, stack: contextlib.ExitStack, scalings: Mapping[int, Scaling]
    ) -> list[JobInput]:
        operands = await super()._open(stack, scalings)
        for place, job_input in zip(scalings, operands, strict=True):
            part = self._task.request.parts[place]
            held, changed = part.held, job_input.shape != part.vertex.shape
            if isinstance(job_input.input.value, Prepared):
                changed |= not (job_input.description and job_input.description.work)
            elif held and held.data.array is None:
                now = fingerprint(job_input.shape, job_input.profile.dtype, job_input.labels)
                changed = now != held.data.fingerprint
            if changed:
                raise InvalidInput(
                    f"the shape, the dtype or the labels of {job_input.input.label} have changed; "
                    "call client.array on it again"
                )
        return operands

    def _pair(self, layout: Layout, operands: Sequence[JobInput]) -> None:
        """The operands were paired when the expression was written."""

    def _dtype(self, layout: Layout, operands: Sequence[JobInput]) -> str:
        dtype, found = self._task.dtype, super()._dtype(layout, operands)
        if dtype is not None and (found != "integer" or not self._in_field(operands)):
            return dtype.name if dtype.kind in "fc" else "integer"
        if self._task.request.is_complex:
            return "complex128"
        return "integer" if found == "integer" else "float64"

    def _in_field(self, operands: Sequence[JobInput]) -> bool:
        stored = any(each.stored and each.stored.manifest.in_field for each in operands)
        return stored or self._field is not None

    def _may_shorten(self) -> bool:
        worked = any(isinstance(input.value, Prepared) for input in self._inputs)
        return self._task.dtype is not None and not worked

    def _measure_error(self, layout: Layout, operands: Sequence[JobInput]) -> Fraction | None:
        """Owners' rounding reaches the job through their work, and known values bring their own."""
        given = []
        for part, job_input in zip(self._task.request.parts, operands, strict=True):
            size, error = size_and_error(job_input.profile)
            brought = self._task.errors.get(part.leaf, Fraction(0))
            worked = job_input.description.work_error if job_input.description else 0.0
            if brought is None or not 0 <= worked < math.inf:
                return None
            given.append((size, error + brought + Fraction(worked)))
        return error_of(layout.operation, layout.items, given)

    def _result(self, layout: Layout, bounds: ResultBounds, operands: Sequence[JobInput]) -> Result:
        if bounds.field:
            return super()._result(layout, bounds, operands)
        self._error = (
            bounds.rounding if self._may_shorten() else self._measure_error(layout, operands)
        )
        if self._task.dtype is not None:
            return super()._result(layout, bounds, operands)
        self._integers = UnroundedBounds(bounds)
        return Result(layout, self._integers, None)

    def _finish(self, result: Result) -> Exact | Rounded:
        if self._integers:
            return Exact.scaled(
                self._integers.parts(result.array), self._integers.lowest, self._error
            )
        return Rounded(
            result.array if self._options.out is None else super()._finish(result), self._error
        )


class Computation:
    """The jobs that compute some lazy arrays, and some results of lazy tables.

    Whatever needs no service is checked when it is made, on the caller's thread.
    """

    def __init__(
        self, session: Session, wanted: Sequence[Term | LazyResult], options: Options
    ) -> None:
        terms = [each for each in wanted if isinstance(each, Term)]
        self._wanted, self._results = wanted, [e for e in wanted if isinstance(e, LazyResult)]
        if self._results:
            _check_options_for_tables(options)
        if not options.align:
            raise InvalidInput(
                "lazy arrays are paired as the expression is written; to pair by position, use "
                "client.array(data, align=False)"
            )
        if isinstance(options.bound, Sequence) or (options.out is not None and len(terms) != 1):
            raise InvalidInput(
                "for lazy arrays, bound is a number, a NumPy vector or a mapping by column, for "
                "every input; and out= is for one result"
            )
        self._session, self._terms, self._options = session, terms, options
        self._bound, self._stored = as_bound(options.bound), StoredVersions()
        held: list[Held] = [each for term in terms for each in inputs_of(term.vertex)]
        field, self._galois = choose_field(options.field, [each.data.input for each in held])
        if isinstance(options.out, np.ndarray) and any(
            each.data.array is not None and np.may_share_memory(each.data.array, options.out)
            for each in held
        ):
            raise InvalidInput("out must not overlap an input, which is read until the job ends")
        self._in_field = field is not None or any(each.data.in_field for each in held)
        self._latest: _Run | None = None

    def report_so_far(self) -> Report | None:
        """That of the job that was begun last."""
        return self._latest.report_so_far() if self._latest else None

    async def run(self) -> tuple[tuple[Any, ...], Report]:
        """Each job recovers by itself, so this only starts again for new versions."""
        return await Recovery(self._session, (), self._stored, Progress(), 0).run(self._run)

    async def _run(self) -> tuple[tuple[Any, ...], Report]:
        start, options = time.monotonic(), self._options
        wants_batch, exact = options.code is not None, options.precision is None and not self._bound
        schedule = await offload(lambda: Schedule(self._terms, self._in_field, wants_batch, exact))
        tables = TableSchedule(self._results, wants_batch)
        reports: list[Report] = []
        await self._run_jobs(tables, reports)
        written = await self._run_jobs(schedule, reports)
        values, error = (
            ([written[0]], written[1]) if written else await offload(lambda: self._values(schedule))
        )
        learned = [*tables.learned, *schedule.learned]
        report = combined(reports, learned, error, time.monotonic() - start)
        report.warnings.extend(dict.fromkeys([*tables.warnings, *schedule.warnings]))
        report.by_position.extend(schedule.by_position)
        of_arrays, of_tables = iter(values), iter(tables.values(report))
        found = (next(of_arrays if isinstance(each, Term) else of_tables) for each in self._wanted)
        return tuple(found), report

    async def _run_jobs(
        self, schedule: Schedule | TableSchedule, reports: list[Report]
    ) -> tuple[Any, float] | None:
        """Returns the caller's `out` and its error bound, if a job has filled that."""
        options, tasks = self._options, schedule.tasks()
        while task := await offload(lambda: next(tasks, None)):
            out = options.out if task.dtype is not None and task.dtype.kind in "ifc" else None
            own = dataclasses.replace(
                options, field=self._galois or options.field, bound=None, out=out
            )
            run = await offload(functools.partial(_Run.of, self._session, task, own, self._bound))
            run._stored, self._latest = self._stored, run
            try:
                outcome, report = await run.run()
            except PermissionDenied:
                if isinstance(schedule, TableSchedule) and schedule.goes_on_after_refusal():
                    continue
                if isinstance(schedule, Schedule) and (cause := schedule.why_refused(task)):
                    raise PermissionDenied(cause) from None
                raise
            reports.append(report)
            if out is not None:
                return outcome.array, max(report.error_bound, _as_float(outcome.error))
            schedule.deliver(task, outcome)
        return None

    def _values(self, schedule: Schedule) -> tuple[list[Any], float]:
        results = schedule.results()
        error = max((each.error_bound for each in results), default=0.0)
        if self._options.out is not None:
            return [write_out(self._options.out, results[0].array)], error
        return [self._galois(e.array) if self._galois else e.array[()] for e in results], error


def _check_options_for_tables(options: Options) -> None:
    given = [
        name for name in ("field", "precision", "bound", "out") if vars(options)[name] is not None
    ]
    if given or not options.align:
        raise InvalidInput(
            f"{[*given, 'align'][0]} has no meaning for a table, whose sums are exact, have one "
            "fixed scale, and are paired by name; leave it out"
        )


def _as_float(error: Fraction | None) -> float:
    return math.inf if error is None or error > 2**1023 else float(error)


def write_out(out: Any, values: Array) -> Any:
    """Fill the caller's `out` with a result that the client finished, and so has whole."""
    dtype = np.dtype(np.int64) if values.dtype.kind in "iuO" else values.dtype
    target = out(values.shape, dtype) if callable(out) else out
    fits = getattr(target, "shape", None) == values.shape and np.can_cast(
        values.dtype, target.dtype
    )
    if not fits or (values.dtype.kind in "iu" and target.dtype.kind in "fc"):
        raise InvalidInput(
            f"out must be a writable array of shape {values.shape} and {values.dtype}"
        )
    try:
        target[...] = values
    except (ValueError, TypeError, OSError) as error:
        raise InvalidInput(f"out cannot be written: {error}") from None
    return target
