"""A memory-mapped batch beside one a tenth as long, each on a new cluster. Linux only."""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import csacodes
from benchmarks.common import Row, check, operands

SIDE = 256


def peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def peak_mb_of_command(command: list[str], folder: Path) -> float:
    """Run it in `folder`, with its output in the file `report`."""
    peak = 0.0
    with (
        (folder / "report").open("w") as report,
        subprocess.Popen(command, cwd=folder, stdout=report) as process,
    ):
        while process.poll() is None:
            with contextlib.suppress(OSError):
                peak = max(peak, peak_mb(process.pid))
            time.sleep(0.02)
    return peak


def _job(folder: Path, batch: int, copies: int) -> dict[str, float]:
    """The command is the client. A source service holds the second operand."""
    a, b, expected = operands(batch, SIDE)
    for name, items in {"a": a, "b": b}.items():
        shape = (copies, *items.shape)
        np.lib.format.open_memmap(folder / f"{name}.npy", "w+", items.dtype, shape)[:] = items
    with csacodes.LocalCluster(9, sources=[folder]) as cluster:
        [source] = cluster.sources
        command = [sys.executable, "-m", "csacodes", "matmul", "a.npy"]
        command += [f"source://{source.address}/b", "-oc.npy", f"--cluster={cluster.address}"]
        peak = peak_mb_of_command([*command, "--json"], folder)
        check(all(np.array_equal(copy, expected) for copy in np.load(folder / "c.npy", "r")))
        return {
            "time": json.loads((folder / "report").read_text())["seconds"]["total"],
            "the client's peak": peak,
            "the source's peak": peak_mb(source.pid),
            "the user service's peak": peak_mb(cluster.user.pid),
            "the largest worker's peak": max(peak_mb(worker.pid) for worker in cluster.workers),
        }


def rows(quick: bool) -> Iterator[Row]:
    batch = 16 if quick else 400
    with tempfile.TemporaryDirectory() as folder:
        usual, long = (_job(Path(folder), batch, copies) for copies in (1, 10))
    for name, value in long.items():
        target, unit = (11, "s") if name == "time" else (1.2, "MB")
        work = f"{10 * batch} products, n={SIDE}: {name}"
        yield Row(work, value, f"{batch} products", usual[name], target, unit)
