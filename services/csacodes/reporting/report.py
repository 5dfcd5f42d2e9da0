"""What happened in a job."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from csacodes.codes import Code
from csacodes.reporting.timeline import Span, Timeline, draw


@dataclass(frozen=True)
class Report:
    """What happened in a job: its plan, its workers, its costs and its checks.

    `print` it for a table. An empty product needs no worker, and its report has no code. If the
    job was planned more than once, the code and the timeline are those of the last plan, while
    workers, costs and times are those of all.

    Attributes:
        job_id: The id under which the services log the job.
        operation: Such as "matmul", or "compute" for lazy arrays and tables.
        code: The code that the job ran with.
        workers: How many workers were sent shares (the paper's S).
        threshold: How many answers were needed (the paper's R).
        secure: How many workers could collude and learn nothing.
        byzantine: How many wrong answers could be corrected.
        rounds: Into how many rounds the job was cut.
        rounds_done: How many of them were finished. It is less only in an error's report.
        moduli: The orders of the fields in which the job was computed.
        used: The ids of the workers on whose answers the result rests.
        stragglers: Those whose answers came later or never. A spare worker that only confirmed
            the result is among them.
        liars: Those that were proved to lie.
        upload_cost: For each input, the symbols sent over the symbols of the plain data.
        download_cost: The symbols fetched over the symbols of the result.
        bytes: What moved, by phase. Of a plan that broke off, only the client's own traffic counts.
        seconds: By phase, summed over the rounds, which overlap. "total" is the time on the clock.
        guarantees: For each guarantee, whether it was in force and nothing was seen to break it.
        checked: "inputs" if the client tested the result against its inputs, "redundancy" if
            spare workers confirmed every round, and otherwise "none".
        error_bound: The most by which an entry can differ from the exact result. It is 0 for
            integers and fields.
        timeline: When each worker uploaded, computed and answered, in the first rounds.
        warnings: What the caller is warned of when it takes the result.
        learned: For lazy arrays and tables, what the client and the user service learned.
        jobs: For lazy arrays and tables, the report of each job.
        recoveries: Why the job was planned again, once for each time.
        by_position: A line for each time that rows of different owners were paired by position.

    Examples:
        >>> report = client.submit("matmul", [[1, 2]], [[3], [4]], secure=1).report
        >>> report.secure, report.checked, report.liars
        (1, 'inputs', [])
    """

    job_id: str = ""
    operation: str = ""
    code: Code | None = None
    workers: int = 0
    threshold: int = 0
    secure: int = 0
    byzantine: int = 0
    rounds: int = 0
    moduli: list[int] = field(default_factory=list)
    used: list[str] = field(default_factory=list)
    stragglers: list[str] = field(default_factory=list)
    liars: list[str] = field(default_factory=list)
    upload_cost: tuple[float, ...] = ()
    download_cost: float = 0.0
    bytes: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    guarantees: dict[str, bool] = field(default_factory=dict)
    checked: str = "none"
    error_bound: float = 0.0
    timeline: list[Span] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    learned: list[str] = field(default_factory=list)
    jobs: list["Report"] = field(default_factory=list, repr=False)
    rounds_done: int = 0
    recoveries: list[str] = field(default_factory=list)
    by_position: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """The report in plain values.

        Returns:
            One key for each attribute, fit for `json.dumps`.

        Examples:
            >>> client.submit("det", [[1, 2], [3, 4]]).report.as_dict()["operation"]
            'det'
        """
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        timeline = [span._asdict() for span in self.timeline]
        jobs = [job.as_dict() for job in self.jobs]
        return plain | {"code": self.code and repr(self.code), "timeline": timeline, "jobs": jobs}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the timeline, with a row for each worker. It needs the extra `plot`.

        Args:
            path: A file to save the picture in. Its extension gives the format.

        Returns:
            The matplotlib figure.

        Raises:
            InvalidInput: matplotlib is not installed, or the file cannot be written.

        Examples:
            >>> figure = client.submit("matmul", [[2]], [[3]]).report.plot("timeline.png")
        """
        title = "No worker was needed"
        if self.code is not None:
            title = (
                f"{self.operation} with {self.code!r}: {self.threshold} of {self.workers} workers, "
                f"secure={self.secure}, byzantine={self.byzantine}"
            )
        return draw(Timeline(title, self.timeline, self.used, self.stragglers, self.liars), path)

    def __str__(self) -> str:
        checks = {
            "inputs": "against the inputs",
            "redundancy": "by redundancy only",
            "none": "not at all",
        }
        held = {
            "secure": f"secure={self.secure}",
            "byzantine": f"byzantine={self.byzantine}",
            "stragglers": f"stragglers={self.workers - self.threshold}",
            "private_result": "private_result",
        }
        upload = " + ".join(f"{cost:.3g}" for cost in self.upload_cost)
        fields = "field" if len(self.moduli) == 1 else "fields"
        rows = {
            "job": f"{self.operation} {self.job_id}",
            "code": f"{self.code!r}: {self.threshold} of {self.workers} workers",
            "rounds": f"{self.rounds}, in {len(self.moduli)} {fields}",
            "used": " ".join(self.used),
            "stragglers": " ".join(self.stragglers),
            "liars": " ".join(self.liars),
            "upload": f"cost {upload or 0}, {self.bytes.get('upload', 0):,} bytes",
            "download": f"cost {self.download_cost:.3g}, {self.bytes.get('download', 0):,} bytes",
            "seconds": ", ".join(f"{phase} {value:.3f}" for phase, value in self.seconds.items()),
            "guarantees": ", ".join(held[name] for name, on in self.guarantees.items() if on),
            "checked": checks[self.checked],
            "error": f"at most {self.error_bound:.3g}" if self.error_bound else "",
        }
        if len(self.jobs) > 1:
            rows["job"] = ", ".join(f"{job.operation} {job.job_id}" for job in self.jobs)
        if self.rounds_done < self.rounds:
            rows["rounds"] = f"{self.rounds_done} finished of {rows['rounds']}"
        if self.recoveries:
            rows["recovered"] = f"\n{'':<11}".join(self.recoveries)
        if self.by_position:
            rows["paired"] = f"\n{'':<11}".join(self.by_position)
        if self.learned:
            rows["learned"] = f"\n{'':<11}".join(self.learned)
        return "\n".join(f"{name:<11}{text or 'none'}" for name, text in rows.items())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _union(reports: Sequence[Report], name: str) -> list[Any]:
    return list(dict.fromkeys(each for report in reports for each in getattr(report, name)))


def _total(reports: Sequence[Report], name: str) -> dict[str, Any]:
    tables = [getattr(report, name) for report in reports]
    return {key: sum(table[key] for table in tables) for key in tables[0]}


def _merged(main: Report, reports: Sequence[Report]) -> Report:
    """`main`, with the workers and totals of all. A guarantee or a check counts if all had it."""
    guarantees = {name: all(each.guarantees[name] for each in reports) for name in main.guarantees}
    return replace(
        main,
        secure=min(each.secure for each in reports),
        byzantine=min(each.byzantine for each in reports),
        moduli=_union(reports, "moduli"),
        used=_union(reports, "used"),
        stragglers=_union(reports, "stragglers"),
        liars=_union(reports, "liars"),
        bytes=_total(reports, "bytes"),
        seconds=_total(reports, "seconds"),
        guarantees=guarantees,
        checked=min((each.checked for each in reports), key=["none", "redundancy", "inputs"].index),
        warnings=_union(reports, "warnings"),
    )


def joined(plans: Sequence[Report]) -> Report:
    """The report of one job, from those of its plans in their order."""
    if len(plans) == 1:
        return plans[0]
    report = _merged(plans[-1], plans)
    upload_costs = zip(*(plan.upload_cost for plan in plans), strict=True)
    return replace(
        report,
        used=[worker for worker in report.used if worker not in report.liars],
        stragglers=[worker for worker in report.stragglers if worker not in report.liars],
        upload_cost=tuple(sum(costs) for costs in upload_costs),
        download_cost=sum(plan.download_cost for plan in plans),
    )


def combined(jobs: Sequence[Report], learned: list[str], error: float, seconds: float) -> Report:
    """The report of a computation.

    The code and the timeline are those of the job with the fewest workers to spare.
    """
    if not jobs:
        return Report(operation="compute", error_bound=error, learned=learned)
    report = _merged(min(jobs, key=lambda job: job.workers - job.threshold), jobs)
    return replace(
        report,
        operation="compute",
        rounds=sum(job.rounds for job in jobs),
        rounds_done=sum(job.rounds_done for job in jobs),
        upload_cost=tuple(cost for job in jobs for cost in job.upload_cost),
        download_cost=max(job.download_cost for job in jobs),
        seconds=report.seconds | {"total": seconds},
        error_bound=error,
        learned=learned,
        jobs=list(jobs),
        recoveries=[cause for job in jobs for cause in job.recoveries],
    )
