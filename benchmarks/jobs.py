"""Whole jobs beside BLAS, Dask and MPyC."""

import compileall
import concurrent.futures
import contextlib
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import distributed
import numpy as np
import psutil

import csacodes
from benchmarks.common import (
    PRIME,
    PROGRAMS,
    Row,
    cpu_seconds,
    has_byte_kernel,
    medians,
    operands,
    rng,
    running,
    timed,
)
from csacodes.field import Array


@contextlib.contextmanager
def _dask() -> Iterator[distributed.Client]:
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=9, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def _dask_products(client: distributed.Client, a: Array, b: Array) -> Array:
    left, right = (client.scatter(list(x), hash=False) for x in (a, b))
    return np.array(client.gather(client.map(np.matmul, left, right, pure=False)))


def whole_job(quick: bool) -> Iterator[Row]:
    n = 512 if quick else 2048
    a, b, expected = operands(4, n)
    x, y = a[0].astype(float), b[0].astype(float)
    with running(9) as (cluster, client):

        def clocks() -> Array:
            time.sleep(0.3)  # So that what cancelled workers still burn is counted.
            services = map(cpu_seconds, ([cluster.user], cluster.workers))
            return np.array([time.process_time(), *services])

        spent, floors = [], []
        for _ in range(8):
            spent.append(
                timed(lambda: client.matmul(a, b, code=csacodes.CSA(1, 4)), expected, clocks)
            )
            floors += [9 * timed(lambda: x @ y, expected[0], time.process_time) for _ in range(3)]
        time.sleep(4)
        resting = max(psutil.Process(each.pid).memory_info().rss for each in cluster.workers)
    name, floor = f"4 products, n={n}, `CSA(1, 4)`, 9 workers", statistics.median(floors)
    total = float(np.median(np.sum(spent[1:], 1)))
    yield Row(f"{name}: CPU of all processes", total, "9 dgemm", floor, 1.5)
    roles = ("the client", "the user service", "the workers")
    for role, seconds in zip(roles, np.median(spent[1:], 0), strict=True):
        yield Row(f"… of {role}", seconds, "9 dgemm", floor)
    yield Row("… a worker at rest afterwards", resting / 1e6, "limit", 80, 1, "MB")


def private_product(quick: bool) -> Iterator[Row]:
    n = 128 if quick else 512
    a, b = rng.integers(0, PRIME, (2, n, n))
    with running(3) as (_, client):
        [ours] = medians([lambda: client.matmul(a, b, field=PRIME, secure=1)], a @ b % PRIME, 21)
    script = PROGRAMS / "mpyc_product.py"
    command = [sys.executable, str(script), str(n), "-M3", "--no-log"]
    runs = [subprocess.run(command, capture_output=True, check=True, timeout=300) for _ in range(3)]
    peer = statistics.median(float(run.stdout) for run in runs)
    yield Row(f"private product, n={n}, 3 workers", ours, "MPyC", peer, 1 / 200)


def faults(quick: bool) -> Iterator[Row]:
    n, repeats = (256, 3) if quick else (1024, 15)
    a, b, expected = operands(4, n)
    name = f"4 products, n={n}"
    with running(9) as (cluster, client):

        def frozen() -> Any:
            """Frozen just before the job, so that the user service has not yet left it out."""
            os.kill(cluster.workers[0].pid, signal.SIGSTOP)
            try:
                return client.matmul(a, b)
            finally:
                os.kill(cluster.workers[0].pid, signal.SIGCONT)

        healthy, stalled = medians([lambda: client.matmul(a, b), frozen], expected, repeats)
        yield Row(f"{name}, 1 of 9 workers frozen", stalled, "ours, healthy", healthy, 1.1)
        liars = {2: "corrupt", 5: "corrupt"}
        with running(9, liars, flags={"user": ["--quarantine=0"]}) as (_, deceived):
            # All nine answers are needed, so both lies are in every decoding.
            options = {"byzantine": 2, "stragglers": 0, "code": csacodes.CSA(2, 2)}
            works = [lambda c=each: c.matmul(a, b, **options) for each in (client, deceived)]
            honest, lying = medians(works, expected, repeats)
        yield Row(f"{name}, `byzantine=2`, 2 liars", lying, "ours, no liar", honest, 1.15)
    x, y = a.astype(float), b.astype(float)
    with _dask() as dask:
        works = [lambda: _dask_products(dask, x, y), lambda: x @ y]
        peer, alone = medians(works, expected, repeats)
    yield Row(f"{name}, healthy", healthy, "Dask", peer, 0.7 if has_byte_kernel() else 1.2)
    yield Row(f"{name}, healthy", healthy, "NumPy, one process", alone)


def small_jobs(quick: bool) -> Iterator[Row]:
    a, b, expected = operands(4, 64)
    x, y, each = a.astype(float), b.astype(float), 5 if quick else 25

    def seconds_per_job(clients: list[Any], work: Callable[[Any], Any]) -> float:
        def repeat(client: Any) -> list[Any]:
            return [work(client) for _ in range(each)]

        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            wanted = np.broadcast_to(expected, (8, each, *expected.shape))
            return medians([lambda: list(pool.map(repeat, clients))], wanted, 3)[0] / (8 * each)

    with running(9) as (cluster, client), contextlib.ExitStack() as stack:
        [latency] = medians([lambda: client.matmul(a, b)], expected, 8 * each)
        clients = [stack.enter_context(csacodes.Client(cluster.address)) for _ in range(8)]
        share = seconds_per_job(clients, lambda c: c.matmul(a, b))
    with _dask() as dask, contextlib.ExitStack() as stack:
        [peer] = medians([lambda: _dask_products(dask, x, y)], expected, 8 * each)
        yield Row("4 products, n=64: latency", latency, "Dask", peer, 1)
        clients = [
            stack.enter_context(distributed.Client(dask.scheduler.address, set_as_default=False))
            for _ in range(8)
        ]
        peer = seconds_per_job(clients, lambda c: _dask_products(c, x, y))
        yield Row("4 products, n=64: time for each job of 8 clients", share, "Dask", peer, 1)


def start_up(quick: bool) -> Iterator[Row]:
    def measure(start: float, pid: Callable[[], int]) -> tuple[float, float]:
        return time.perf_counter() - start, psutil.Process(pid()).memory_info().rss / 1e6

    # pip compiled Dask's bytecode. It does so for our wheel too, but not for a checkout.
    compileall.compile_dir(Path(csacodes.__file__).parent, quiet=1)
    ours, peers = [], []
    for _ in range(1 if quick else 5):
        start = time.perf_counter()
        with running(9) as (cluster, _):
            ours.append(measure(start, lambda: cluster.workers[0].pid))
        start = time.perf_counter()
        with _dask() as dask:
            peers.append(measure(start, lambda: min(dask.run(os.getpid).values())))
    (seconds, memory), (peer_seconds, peer_memory) = np.median(ours, 0), np.median(peers, 0)
    yield Row("starting 9 local workers", seconds, "Dask", peer_seconds, 0.5)
    yield Row("an idle worker, at most 80 MB", memory, "Dask", peer_memory, 80 / peer_memory, "MB")


def rows(quick: bool) -> Iterator[Row]:
    for part in (whole_job, private_product, faults, small_jobs, start_up):
        yield from part(quick)
