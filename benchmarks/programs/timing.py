"""What the programs in this folder share. Each runs in a process, or an environment, of its own.

A program reads its operands from a folder, leaves its result there, and prints its times as JSON.
"""

import json
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np


def operands(folder: Path) -> list[Any]:
    """Two matrices, or one whose Gram matrix is wanted."""
    return [np.load(path) for path in sorted(folder.glob("operand*.npy"))]


def report(
    folder: Path,
    work: Callable[[], Any],
    repeats: int,
    clocks: Mapping[str, Callable[[], float]],
    facts: Callable[[], Mapping[str, float]] = dict,
) -> None:
    """Print the median of each clock, after a warm-up, and then the `facts`."""
    clocks = {"wall": time.perf_counter, **clocks}
    spent: dict[str, list[float]] = {name: [] for name in clocks}
    for _ in range(repeats + 1):
        before = {name: clock() for name, clock in clocks.items()}
        result = work()
        for name, clock in clocks.items():
            spent[name].append(clock() - before[name])
    np.save(folder / "result.npy", result)
    medians = {name: statistics.median(times[1:]) for name, times in spent.items()}
    print(json.dumps({**medians, **facts()}))
