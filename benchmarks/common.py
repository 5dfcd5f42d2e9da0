"""What the benchmarks share."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

import csacodes
from csacodes.field import Array, kernel

PRIME = 4194301
#: Where the plots go.
OUTPUT = Path(".cache/bench")
PROGRAMS = Path(__file__).with_name("programs")
rng = np.random.default_rng(0)

#: What a clock reads: seconds, or those of several processes.
Seconds = TypeVar("Seconds", float, Array)


@dataclass(frozen=True)
class Row:
    work: str
    ours: float
    peer_name: str
    peer: float
    #: The largest ratio of ours to the peer's that is allowed.
    target: float | None = None
    unit: str = "s"

    def cells(self, judged: bool) -> list[str]:
        ratio, verdict = self.ours / self.peer, ""
        if judged and self.target is not None:
            verdict = f"{self.target:.3g}: {'met' if ratio <= self.target else 'MISSED'}"
        ours, peer = (f"{value:.3g} {self.unit}" for value in (self.ours, self.peer))
        return [self.work, ours, f"{self.peer_name}: {peer}", f"{ratio:.3g}", verdict]


def has_byte_kernel() -> bool:
    """Whether this CPU multiplies bytes, with AMX or VNNI. Some targets are higher then."""
    return kernel().multiplies_bytes


def operands(batch: int, n: int) -> tuple[Array, Array, Array]:
    """Entries small enough for one prime, and their exact products."""
    a, b = rng.integers(-16, 17, (2, batch, n, n))
    return a, b, a.astype(float) @ b.astype(float)


def check(right: bool) -> None:
    if not right:
        raise AssertionError("wrong result")


def timed(
    work: Callable[[], Any], expected: Array, clock: Callable[[], Seconds] = time.perf_counter
) -> Seconds:
    start = clock()
    result = work()
    seconds = clock() - start
    check(np.array_equal(result, expected))
    return seconds


def medians(works: Sequence[Callable[[], Any]], expected: Array, repeats: int) -> list[float]:
    """After a warm-up, the works take turns, so that noise falls on all alike."""
    times = [[timed(work, expected) for work in works] for _ in range(repeats + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


@contextlib.contextmanager
def running(
    workers: int, faults: dict[int, str] | None = None, **options: Any
) -> Iterator[tuple[csacodes.LocalCluster, csacodes.Client]]:
    with (
        csacodes.LocalCluster(workers, faults, **options) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        yield cluster, client


def cpu_seconds(processes: Iterable[Any]) -> float:
    return sum(sum(psutil.Process(each.pid).cpu_times()[:2]) for each in processes)


def path_seconds(
    cluster: csacodes.LocalCluster, work: Callable[[], Any], expected: Array, repeats: int
) -> float:
    """The CPU time of the client, the user service and the average worker, for one job.

    It bounds the job's time on a cluster where each process has a core, which this host is not.
    """

    def clock() -> float:
        workers = cpu_seconds(cluster.workers) / len(cluster.workers)
        return time.process_time() + cpu_seconds([cluster.user]) + workers

    timed(work, expected)
    return statistics.fmean(timed(work, expected, clock) for _ in range(repeats))


def save(figure: Any, name: str) -> None:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=100)
