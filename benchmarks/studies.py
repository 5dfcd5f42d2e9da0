"""Models on three owners' CSV files, beside pandas and statsmodels on those files. Linux only."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import csacodes
from benchmarks.common import Row, check, cpu_seconds, rng, running
from benchmarks.memory import peak_mb

OWNERS, MEASURES = 3, 12
# With the intercept, that makes 20 terms.
TERMS = " + ".join(["sex", "stage", "ward", *(f"x{n}" for n in range(MEASURES))])
FORMULAS = {"ols": f"outcome ~ {TERMS}", "glm": f"died ~ {TERMS}"}
GUARANTEES: Any = {"secure": 1, "byzantine": 1}
_PIECE_ROWS = 100_000


class Cost(NamedTuple):
    params: Any
    #: Of all the processes together, from the first reading of the files.
    cpu_seconds: float
    sent_bytes: int
    source_megabytes: float


def write_table(path: Path, rows: int) -> None:
    """Measures with four decimals, three categories, and a gap in one row of fifty."""
    for start in range(0, rows, _PIECE_ROWS):
        count = min(_PIECE_ROWS, rows - start)
        x = rng.standard_normal((count, MEASURES))
        signal = x @ np.linspace(-0.3, 0.3, MEASURES)
        piece = pd.DataFrame(x * np.arange(1, MEASURES + 1) + 20).add_prefix("x")
        piece = piece.assign(
            x0=piece["x0"].mask(rng.random(count) < 0.02),
            sex=rng.choice(["F", "M"], count),
            stage=rng.choice(["I", "II", "III", "IV"], count),
            ward=rng.choice(["north", "south", "east", "west"], count),
            outcome=signal + rng.standard_normal(count),
            died=(rng.logistic(size=count) < signal - 1).astype(int),
        )
        piece.round(4).to_csv(path, mode="a" if start else "w", header=not start, index=False)


def _table(cluster: csacodes.LocalCluster, client: csacodes.Client) -> csacodes.Table:
    return client.table([csacodes.Remote(source.address, "t") for source in cluster.sources])


def _model(name: str, table: csacodes.Table) -> Any:
    if name == "ols":
        return csacodes.ols(FORMULAS[name], table)
    return csacodes.glm(FORMULAS[name], table, "binomial")


def _ours(name: str, folders: list[Path]) -> Cost:
    with running(5, sources=folders) as (cluster, client):
        processes = [cluster.user, *cluster.workers, *cluster.sources]
        before = time.process_time() + cpu_seconds(processes)
        fit = _model(name, _table(cluster, client)).compute(**GUARANTEES)
        seconds = time.process_time() + cpu_seconds(processes) - before
        peak = max(peak_mb(source.pid) for source in cluster.sources)
    return Cost(fit.params, seconds, fit.report.bytes["upload"], peak)


def _theirs(name: str, folders: list[Path]) -> tuple[Any, float]:
    start = time.process_time()
    frame = pd.concat([pd.read_csv(folder / "t.csv") for folder in folders], ignore_index=True)
    if name == "ols":
        fit = smf.ols(FORMULAS[name], frame).fit()
    else:
        fit = smf.glm(FORMULAS[name], frame, family=sm.families.Binomial()).fit()
    check(fit.bse.notna().all())
    return fit.params, time.process_time() - start


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _small(folders: list[Path]) -> Row:
    with running(5, sources=folders) as (cluster, client):
        table = _table(cluster, client)
        works = (
            lambda: _model("glm", table).compute(**GUARANTEES),
            lambda: table["outcome"].mean().compute(**GUARANTEES),
        )
        times = [[_seconds(work) for work in works] for _ in range(8)]
    ours, peer = map(statistics.median, zip(*times[1:], strict=True))
    return Row("glm on 1,000 rows: time", ours, "one pooled mean", peer, 15)


def _many_terms(terms: int) -> Row:
    x, y = rng.standard_normal((2000, terms)), rng.standard_normal(2000)
    expected = np.linalg.lstsq(x, y)[0]
    with running(4) as (_, client):
        start = time.perf_counter()
        found = np.linalg.lstsq(client.array(x), client.array(y))[0].compute()
        seconds = time.perf_counter() - start
    check(np.allclose(found, expected, rtol=1e-9))
    peer = _seconds(lambda: np.linalg.lstsq(x, y))
    return Row(f"exact lstsq, 2,000 × {terms}: time", seconds, "NumPy, inexact", peer)


def rows(quick: bool) -> Iterator[Row]:
    count = 30_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as top:
        folders = [Path(top, str(owner)) for owner in range(OWNERS)]
        for folder in folders:
            folder.mkdir()
            write_table(folder / "t.csv", 1000 // OWNERS)
        yield _small(folders)
        for folder in folders:
            write_table(folder / "t.csv", count // OWNERS)
        for name in ("glm", "ols"):
            ours, (expected, peer) = _ours(name, folders), _theirs(name, folders)
            check(np.allclose(ours.params, expected, rtol=1e-6, atol=1e-9))
            title = f"{name} on {count:,} rows: CPU of all processes"
            yield Row(title, ours.cpu_seconds, "pandas and statsmodels", peer, 1.5)
        write_table(folders[0] / "t.csv", 10 * (count // OWNERS))
        more = _ours("ols", folders)
    title = "one owner with ten times the rows"
    yield Row(
        f"{title}: its memory", more.source_megabytes, "before", ours.source_megabytes, 1.2, "MB"
    )
    yield Row(
        f"{title}: bytes sent", more.sent_bytes / 1e3, "before", ours.sent_bytes / 1e3, 1.2, "kB"
    )
    yield _many_terms(60 if quick else 300)
