"""Job times on 12 workers that are delayed at random, on loopback and behind a slow downlink."""

import contextlib
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import csacodes
from benchmarks.common import Row, operands, save, timed
from csacodes import CSA, EP, GCSA, LCC
from csacodes.clusters.local import await_workers
from csacodes.field import Array

WORKERS, BATCH, SIDE = 12, 120, 36
#: Each task waits for an exponential time with this mean, in seconds.
DELAY = 0.1
LINKS = {"loopback": None, "16 Mbit/s down": 2e6}
# Each decodes from any 9 workers, and divides the batch and the side.
CODES = {"EP": EP(1, 3, 3), "LCC": LCC(5), "CSA": CSA(4, 2), "GCSA": GCSA(1, 2, 1, 3, 1)}
UNCODED = "no redundancy"


@contextlib.contextmanager
def _started(*arguments: object) -> Iterator[list[str]]:
    """A Python process, and the words of its first line."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout
            yield child.stdout.readline().split()
        finally:
            child.kill()


def _client(stack: contextlib.ExitStack, workers: Sequence[str]) -> csacodes.Client:
    flags = ["--listen=127.0.0.1:0", "--log-level=error", f"--workers={','.join(workers)}"]
    address = stack.enter_context(_started("-m", "csacodes", "user", *flags))[-1]
    await_workers(address, None, len(workers))
    return stack.enter_context(csacodes.Client(address))


def _schemes(
    stack: contextlib.ExitStack, workers: Sequence[str], a: Array, b: Array
) -> dict[str, Callable[[], Any]]:
    everyone = _client(stack, workers)
    pairs = [_client(stack, workers[i : i + 2]) for i in range(0, WORKERS, 2)]

    def replicated() -> Array:
        """Each pair of workers gets the same sixth of the batch, and its first answer counts."""
        parts = zip(pairs, np.split(a, len(pairs)), np.split(b, len(pairs)), strict=True)
        jobs = [pair.submit("matmul", x, y, code=LCC(1)) for pair, x, y in parts]
        return np.concatenate([job.result() for job in jobs])

    def coded(code: Any) -> Callable[[], Any]:
        return functools.partial(everyone.matmul, a, b, code=code, stragglers=0)

    plain = {UNCODED: coded(CSA(WORKERS, 1, systematic=True)), "2 replicas": replicated}
    return plain | {name: coded(code) for name, code in CODES.items()}


def _times(workers: list[str], rate: float | None, repeats: int) -> dict[str, Array]:
    a, b, expected = operands(BATCH, SIDE)
    with contextlib.ExitStack() as stack:
        if rate:
            workers = stack.enter_context(_started("-m", "tests.link", rate, *workers))
        schemes = _schemes(stack, workers, a, b)
        table = [[timed(work, expected) for work in schemes.values()] for _ in range(repeats + 1)]
    return dict(zip(schemes, np.array(table[1:]).T, strict=True))


def rows(quick: bool) -> Iterator[Row]:
    figure = Figure((11, 4), layout="constrained")
    with csacodes.LocalCluster(WORKERS, dict.fromkeys(range(WORKERS), f"slow:~{DELAY}")) as cluster:
        workers = [worker.address for worker in cluster.workers]
        for axes, (link, rate) in zip(figure.subplots(1, 2), LINKS.items(), strict=True):
            times = _times(workers, rate, 5 if quick else 200)
            for name, seconds in times.items():
                axes.ecdf(seconds, complementary=True, label=name)
                for label, level in (("median", 50), ("p99", 99)) if name != UNCODED else ():
                    ours, peer = np.percentile([seconds, times[UNCODED]], level, axis=1)
                    yield Row(f"{link}, {name}: {label}", ours, UNCODED, peer)
            axes.set(title=link, xlabel="seconds", ylabel="share of jobs that take longer")
            axes.set(yscale="log", xlim=(0, None), ylim=(0.004, 1.1))
            axes.legend()
    save(figure, "tails.png")
