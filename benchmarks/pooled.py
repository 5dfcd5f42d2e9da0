"""A private regression over three owners' rows, beside NumPy on the pooled table."""

import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import csacodes
from benchmarks.common import Row, check, cpu_seconds, rng, running
from csacodes.field import Array

OWNERS, COLUMNS = 3, 50
_PIECE_ROWS = 50_000


class Fit(NamedTuple):
    beta: Array
    #: Of all the processes together.
    cpu_seconds: float
    sent_bytes: int
    #: The most that a source had resident.
    source_megabytes: float


def write_table(path: Path, rows: int) -> None:
    """The last column depends on the others."""
    table = np.lib.format.open_memmap(path, "w+", np.float64, (rows, COLUMNS))
    for start in range(0, rows, _PIECE_ROWS):
        piece = rng.standard_normal(table[start : start + _PIECE_ROWS].shape)
        piece[:, -1] += piece[:, :-1] @ np.arange(1, COLUMNS)
        table[start : start + _PIECE_ROWS] = piece


def fit(folders: list[Path]) -> Fit:
    with running(5, sources=folders) as (cluster, client):
        processes = [cluster.user, *cluster.workers, *cluster.sources]
        sources, peak, done = [psutil.Process(s.pid) for s in cluster.sources], 0, threading.Event()

        def watch() -> None:
            nonlocal peak
            while not done.wait(0.05):
                peak = max(peak, *(source.memory_info().rss for source in sources))

        watcher = threading.Thread(target=watch)
        watcher.start()
        before = time.process_time() + cpu_seconds(processes)
        try:
            t = np.concatenate(
                [client.array(csacodes.Remote(s.address, "table")) for s in cluster.sources]
            )
            job = client.submit(
                "compute", np.linalg.lstsq(t[:, :-1], t[:, -1])[0], secure=1, byzantine=1
            )
            [beta] = job.result()
            seconds = time.process_time() + cpu_seconds(processes) - before
        finally:
            done.set()
            watcher.join()
    return Fit(beta, seconds, job.report.bytes["upload"], peak / 1e6)


def rows(quick: bool) -> Iterator[Row]:
    count = 60_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as top:
        folders = [Path(top, str(owner)) for owner in range(OWNERS)]
        for folder in folders:
            folder.mkdir()
            write_table(folder / "table.npy", count // OWNERS)
        ours = fit(folders)
        table = np.concatenate([np.load(folder / "table.npy") for folder in folders])
        start = time.process_time()
        expected = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
        peer = time.process_time() - start
        del table
        check(np.allclose(ours.beta, expected, rtol=1e-10))
        title = f"{count:,} × {COLUMNS} float64"
        yield Row(f"{title}: CPU of all processes", ours.cpu_seconds, "lstsq", peer, 2)
        write_table(folders[0] / "table.npy", 10 * (count // OWNERS))
        more = fit(folders)
    title, before = "one owner with ten times the rows", "before"
    yield Row(
        f"{title}: its memory", more.source_megabytes, before, ours.source_megabytes, 1.2, "MB"
    )
    yield Row(
        f"{title}: bytes sent", more.sent_bytes / 1e3, before, ours.sent_bytes / 1e3, 1.2, "kB"
    )
