"""Growth in the side, the batch and the workers. Past 64 workers it is a simulation."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import Row, medians, operands, path_seconds, running, save
from benchmarks.large_code import coding_seconds
from csacodes import LCC

SIDE = 64

#: A size, our seconds, and those of NumPy in one process.
Point = tuple[int, float, float]


def _sizes(jobs: dict[int, tuple[int, int]]) -> Iterator[Point]:
    with running(9) as (_, client):
        for size, (batch, side) in jobs.items():
            a, b, expected = operands(batch, side)
            plain = functools.partial(np.matmul, a.astype(float), b.astype(float))
            ours, peer = medians([functools.partial(client.matmul, a, b), plain], expected, 5)
            yield size, ours, peer


def _code(workers: int) -> LCC:
    """The longest batch that leaves a fifth of the workers to spare. Each does one product."""
    return LCC(max(2 * workers // 5, 1))


def _coding(workers: int) -> float:
    """Set-up is left out, as a cluster's schemes are cached."""
    seconds = coding_seconds(_code(workers), workers, SIDE)
    return seconds["encode"] + seconds["decode"]


def _real(workers: int) -> float:
    code = _code(workers)
    a, b, expected = operands(code.group_size, SIDE)
    with running(workers) as (cluster, client):
        return path_seconds(cluster, lambda: client.matmul(a, b, code=code), expected, 40)


def rows(quick: bool) -> Iterator[Row]:
    figure, few = Figure((12, 3.8), layout="constrained"), 2 if quick else None
    *panels, by_workers = figure.subplots(1, 3)
    series = {
        "n, for 4 products": {n: (4, n) for n in (128, 256, 512, 1024, 2048)[:few]},
        "products, for n=128": {count: (count, 128) for count in (4, 16, 64, 256, 1024)[:few]},
    }
    for axes, (name, jobs) in zip(panels, series.items(), strict=True):
        points = list(_sizes(jobs))
        yield from (Row(f"{name}: {size}", ours, "NumPy", peer) for size, ours, peer in points)
        sizes, ours, peer = zip(*points, strict=True)
        axes.loglog(sizes, ours, "o-", label="9 workers on this host")
        axes.loglog(sizes, peer, "s-", label="NumPy, one process")
        axes.set(xlabel=name, ylabel="seconds", xticks=sizes, xticklabels=sizes)
        axes.set_xticks([], minor=True)
        axes.legend()

    # The simulation runs the real coding with no network, and adds a line fitted to the rest.
    real = {workers: _real(workers) for workers in (4, 8, 16, 32, 64)[:few]}
    coding = {workers: _coding(workers) for workers in (*real, *(128, 300, 1000, 3000)[:few])}
    line = np.polyfit(list(real), [real[s] - coding[s] for s in real], 1)
    simulated = {s: seconds + float(np.polyval(line, s)) for s, seconds in coding.items()}
    for s, seconds in simulated.items():
        if s in real:
            yield Row(f"{s} real workers", real[s], "simulated", seconds)
        else:
            yield Row(f"{s} workers, simulated", seconds, "of which coding", coding[s])
    by_workers.loglog(*zip(*simulated.items(), strict=True), "--", label="simulation")
    by_workers.loglog(*zip(*real.items(), strict=True), "o", label="real workers")
    by_workers.set(xlabel=f"S, for 0.4·S products of n={SIDE}")
    by_workers.set(ylabel="CPU seconds: client, user, one worker")
    by_workers.legend()
    save(figure, "growth.png")
