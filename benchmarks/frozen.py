"""`store` while one of four workers is frozen: a table beside one a tenth as long. Linux only."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import csacodes
from benchmarks.common import Row, check, rng
from benchmarks.memory import peak_mb_of_command
from benchmarks.stored import COLUMNS


def _store(rows: int, copies: int) -> dict[str, float]:
    """The command is the client, and maps the table from a file."""
    part = rng.integers(-(2**30), 2**30, (rows, COLUMNS), np.int32)
    with (
        tempfile.TemporaryDirectory() as folder,
        csacodes.LocalCluster(4, {0: "freeze:upload"}, store=Path(folder, "shares")) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        np.save(Path(folder, "table.npy"), np.tile(part, (copies, 1)))
        command = [sys.executable, "-m", "csacodes", "store", "table.npy", "--name=table"]
        command += ["--secure=1", "--result-bits=80", f"--cluster={cluster.address}"]
        start = time.perf_counter()
        peak = peak_mb_of_command(command, Path(folder))
        seconds = time.perf_counter() - start
        handle = client.handle("table")
        check(len(handle.holders) == 3)
        sums = client.matmul(handle, np.ones(COLUMNS, int), verify=False)
        check(np.array_equal(sums, np.tile(part.sum(1, np.int64), copies)))
    return {"time": seconds, "the client's peak": peak}


def rows(quick: bool) -> Iterator[Row]:
    count = 2_000 if quick else 50_000
    usual, long = (_store(count, copies) for copies in (1, 10))
    for name, value in long.items():
        target, unit = (11, "s") if name == "time" else (1.2, "MB")
        work = f"{10 * count:,} × {COLUMNS} int32: {name}"
        yield Row(work, value, f"{count:,} rows", usual[name], target, unit)
