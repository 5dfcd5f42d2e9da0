"""What happened in a job."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from csacodes.codes import Code
from csacodes.reporting.timeline import Span, Timeline, draw


@dataclass(frozen=True)
class Report:
    """`print` it for a table. An empty product needs no worker, and its report has no code."""

    job_id: str = ""
    operation: str = ""
    code: Code | None = None
    #: S, the workers that were sent shares, and R, the answers that were needed.
    workers: int = 0
    threshold: int = 0
    secure: int = 0
    byzantine: int = 0
    rounds: int = 0
    #: The orders of the fields in which the job was computed.
    moduli: list[int] = field(default_factory=list)
    #: Worker ids: those on whose answers the result rests, those that came later or never, and
    #: those proved to lie. A spare worker that only confirmed the result is among the second.
    used: list[str] = field(default_factory=list)
    stragglers: list[str] = field(default_factory=list)
    liars: list[str] = field(default_factory=list)
    #: Symbols sent for each input, and symbols fetched, over the symbols of the plain data.
    upload_cost: tuple[float, ...] = ()
    download_cost: float = 0.0
    bytes: dict[str, int] = field(default_factory=dict)
    #: Summed over the rounds, which overlap; "total" is the time on the clock.
    seconds: dict[str, float] = field(default_factory=dict)
    #: For each guarantee, whether it was in force and nothing was seen to break it.
    guarantees: dict[str, bool] = field(default_factory=dict)
    #: "inputs" (Freivalds' test), "redundancy" (spare workers confirmed every round) or "none".
    checked: str = "none"
    #: The most by which any entry can differ from the exact result; 0 for integers and fields.
    error_bound: float = 0.0
    timeline: list[Span] = field(default_factory=list, repr=False)
    #: What the caller is warned of when it takes the result.
    warnings: list[str] = field(default_factory=list)
    #: For lazy arrays: what the client and the user service learned on the way to the results.
    learned: list[str] = field(default_factory=list)
    #: For lazy arrays: the report of each job.
    jobs: list["Report"] = field(default_factory=list, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, fit for `json.dumps`."""
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        timeline = [span._asdict() for span in self.timeline]
        jobs = [job.as_dict() for job in self.jobs]
        return plain | {"code": self.code and repr(self.code), "timeline": timeline, "jobs": jobs}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The timeline as a matplotlib Figure with a row for each worker, saved to any `path`."""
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
        rows = {
            "job": f"{self.operation} {self.job_id}",
            "code": f"{self.code!r}: {self.threshold} of {self.workers} workers",
            "rounds": f"{self.rounds}, in {len(self.moduli)} field{'s' * (len(self.moduli) != 1)}",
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
        if self.learned:
            rows["learned"] = f"\n{'':<11}".join(self.learned)
        return "\n".join(f"{name:<11}{text or 'none'}" for name, text in rows.items())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def combined(jobs: Sequence[Report], learned: list[str], error: float, seconds: float) -> Report:
    """The report of a computation. A guarantee or a check counts only if every job had it.

    The code and the timeline are those of the job with the fewest workers to spare.
    """
    if not jobs:
        return Report(operation="compute", error_bound=error)

    def union(name: str) -> list[Any]:
        return list(dict.fromkeys(each for job in jobs for each in getattr(job, name)))

    def total(name: str) -> dict[str, Any]:
        return {key: sum(getattr(job, name)[key] for job in jobs) for key in getattr(jobs[0], name)}

    return replace(
        min(jobs, key=lambda job: job.workers - job.threshold),
        operation="compute",
        secure=min(job.secure for job in jobs),
        byzantine=min(job.byzantine for job in jobs),
        rounds=sum(job.rounds for job in jobs),
        moduli=union("moduli"),
        used=union("used"),
        stragglers=union("stragglers"),
        liars=union("liars"),
        upload_cost=tuple(cost for job in jobs for cost in job.upload_cost),
        download_cost=max(job.download_cost for job in jobs),
        bytes=total("bytes"),
        seconds=total("seconds") | {"total": seconds},
        guarantees={name: all(job.guarantees[name] for job in jobs) for name in jobs[0].guarantees},
        checked=min((job.checked for job in jobs), key=["none", "redundancy", "inputs"].index),
        error_bound=error,
        warnings=union("warnings"),
        learned=learned,
        jobs=list(jobs),
    )
