"""The trade-off figures of Jia and Jafar's paper, from the planner's own cost functions."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING

import numpy as np

from csacodes.codes import CSA, EP, GCSA, Code, Workload
from csacodes.codes.costs import Column, Table, costs, enumerate_codes
from csacodes.reporting import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Sizes at which padding, which the paper does not have, is below a part in 10^11.
_HUGE = 1 << 50
# The paper's η = R/S in its latency figure.
_ANSWERING = 0.75


def _square(batch: int, side: int = _HUGE) -> Workload:
    return Workload.matmul(batch, side, side, side)


def _lower_hull(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The falling part of the lower convex hull, from left to right."""
    hull: list[tuple[float, float]] = []
    for x, y in sorted(points):
        if hull and y >= hull[-1][1]:
            continue
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull


def frontier(codes: Table, workers: int) -> list[tuple[float, float]]:
    """The best (upload, download) costs of those `codes` that upload as much for both inputs."""
    cost = costs(_square(_HUGE), codes.where(codes.m == codes.n), workers, 0, 0)
    upload, download = (column.round(6).tolist() for column in (cost.upload[0], cost.download))
    return _lower_hull(list(zip(upload, download, strict=True)))


def communication_time(codes: Sequence[Code], job: int, limits: Column) -> Column:
    """For each K in `limits`, the least max(upload, download) of a job, in matrices sent.

    A worker may compute 1/K of one product. Where no code is that quick, the time is infinite.
    """
    rows = [(c.groups, c.group_size, c.p, c.m, c.n, c.threshold()) for c in codes]
    table = Table(*np.array(rows).T)
    cost = costs(_square(job), table, 1, 0, 0)
    workers = np.ceil(table.threshold / _ANSWERING)
    time = job * np.maximum(workers * sum(cost.upload), cost.download)
    quick = cost.work * job * limits[:, None] <= 1 + 1e-9
    return np.asarray(np.where(quick, time, np.inf).min(-1))


def _draw_frontiers(
    axes: "Axes", workers: int, most: int, curves: Sequence[tuple[str, str, Table]]
) -> None:
    from matplotlib.ticker import LogLocator

    for label, colour, codes in curves:
        corners = frontier(codes, workers)
        # A straight line between two corners bends on logarithmic axes.
        line = np.concatenate(
            [*(np.linspace(a, b, 50) for a, b in pairwise(corners)), corners[-1:]]
        )
        axes.plot(*line.T, color=colour, label=label)
        axes.plot(*np.array(corners).T, "o", color=colour, markersize=3)
    axes.set(xscale="log", yscale="log", title=f"S = {workers}, R ≤ {most}")
    axes.set(xlabel="upload cost", ylabel="download cost")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _draw_ep_against_csa(axes: "Axes", workers: int, most: int) -> None:
    ep = enumerate_codes(_square(1), 0, 0, most)
    csa = enumerate_codes(_square(_HUGE, side=1), 0, 0, most)
    _draw_frontiers(axes, workers, most, [("EP", figures.RED, ep), ("CSA", figures.BLUE, csa)])


def _draw_gcsa(axes: "Axes", workers: int, most: int) -> None:
    codes = enumerate_codes(_square(_HUGE), 0, 0, most)
    blocks = codes.p * codes.m * codes.n
    curves = [
        ("EP", figures.RED, codes.where(codes.groups * codes.group_size == 1)),
        ("GCSA, pmn ≥ 27", figures.PINK, codes.where(blocks >= 27)),
        ("GCSA, pmn ≥ 8", figures.ORANGE, codes.where(blocks >= 8)),
        ("GCSA, pmn ≥ 2", figures.GREEN, codes.where(blocks >= 2)),
        ("CSA: pmn = 1", figures.BLUE, codes.where(blocks == 1)),
        ("LCC", "black", codes.where(blocks * codes.groups == 1)),
    ]
    _draw_frontiers(axes, workers, most, curves)


def _draw_latency(axes: "Axes", job: int) -> None:
    limits = np.arange(1, 251) / 10
    # The best cuts have p near 2m/η, and pm² near 25 J for EP and 25 for GCSA: well inside these.
    ep = [EP(p, m, m) for p, m in product(range(1, 100), range(1, 40))]
    gcsa = [GCSA(1, job, p, m, m) for p, m in product(range(1, 26), range(1, 6))]
    csa = [CSA(groups, job // groups) for groups in range(1, job + 1) if job % groups == 0]
    for label, colour, width, codes in (
        ("EP", figures.RED, 1.5, ep),
        ("GCSA", figures.ORANGE, 1.5, gcsa),
        ("CSA and LCC (K ≤ 1 only)", figures.BLUE, 4, csa),
    ):
        time = communication_time(codes, job, limits)
        axes.plot(limits, time, color=colour, linewidth=width, label=label, drawstyle="steps-pre")
    axes.set(title=f"J = {job} products, R/S = {_ANSWERING}", xlim=(0, 25), ylim=(0, None))
    axes.set(xlabel="K: a worker's limit is 1/K of a product")
    axes.set(ylabel="max(upload, download) in matrices")


def draw() -> "Figure":
    """EP against CSA on three cluster sizes; GCSA by pmn; communication against latency."""
    figure = figures.new_figure(12, 7.2)
    top, bottom = figure.subplots(2, 3)
    for axes, workers in zip(top, (30, 300, 3000), strict=True):
        _draw_ep_against_csa(axes, workers, workers * 5 // 6)
    _draw_gcsa(bottom[0], 300, 250)
    for axes, job in zip(bottom[1:], (100, 1000), strict=True):
        _draw_latency(axes, job)
    for axes in figure.axes:
        figures.tidy(axes)
        axes.legend(frameon=False, fontsize=9)
    return figure
