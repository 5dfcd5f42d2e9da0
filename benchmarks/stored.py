"""Private queries on stored tables: in memory, and in folders at up to ten times `--memory`."""

import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import psutil

import csacodes
from benchmarks.common import Row, check, rng, timed
from benchmarks.memory import peak_mb

COLUMNS = 128
# Eleven primes of three bytes, which is the default for a large table of float32.
RESULT_BITS, ROW_BYTES = 230, 33 * COLUMNS


class Query(NamedTuple):
    seconds: float
    table_mb: float
    #: A worker's resident memory: what storing added, and the most that it ever had.
    added_mb: float
    peak_mb: float


def _query(rows: int, store: str | None, memory: int, result_bits: int | None) -> Query:
    table = rng.normal(size=(rows, COLUMNS)).astype(np.float32)
    vector = np.zeros(COLUMNS, np.float32)
    vector[:2] = rng.normal(size=2)
    # Each product is exact in float64, and their sum all but always rounds as the exact one does.
    expected = (table.astype(float) @ vector).astype(np.float32)
    flags = {"worker": [f"--memory={memory}"]}
    with (
        csacodes.LocalCluster(3, store=store, flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        worker = psutil.Process(cluster.workers[0].pid)
        client.matmul([1.5], [1.5], secure=1, verify=False)
        idle = worker.memory_info().rss
        handle = client.store(table, secure=1, result_bits=result_bits)
        added = worker.memory_info().rss - idle
        check(len(handle.holders) == 3)
        seconds = timed(lambda: client.matmul(handle, vector, verify=False), expected)
        return Query(seconds, table.nbytes / 1e6, added / 1e6, peak_mb(worker.pid))


def rows(quick: bool) -> Iterator[Row]:
    count, memory = (2_000, 1 << 20) if quick else (50_000, 32 << 20)
    held = _query(count, None, 2 << 30, None)
    work = f"a worker's memory for {count:,} × {COLUMNS} float32"
    yield Row(work, held.added_mb, "the table", held.table_mb, 9, "MB")
    queries = []
    for times in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            queries.append(_query(times * memory // ROW_BYTES + 1, folder, memory, RESULT_BITS))
    small, large = queries
    work, peer = f"shares of 10 times --memory={memory >> 20}MiB", "a tenth of them"
    yield Row(f"{work}: a query", large.seconds, peer, small.seconds, 11)
    yield Row(f"{work}: a worker's peak", large.peak_mb, peer, small.peak_mb, 1.2, "MB")
