"""Healthy jobs on floats, checked by spare workers, beside the same jobs with `verify=False`."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import csacodes
from benchmarks.common import Row, check, medians, rng, running

WORKERS, BATCH = 5, 4
#: The side of the matrices, and how often the job is timed.
SIZES = {8: 100, 64: 40, 384: 9}


def rows(quick: bool) -> Iterator[Row]:
    with (
        tempfile.TemporaryDirectory() as folder,
        running(WORKERS, sources=[folder]) as (cluster, client),
    ):
        for n, repeats in ({8: 3, 64: 3} if quick else SIZES).items():
            # With 20 bits an entry, NumPy's products are exact too.
            a, b = np.round(rng.standard_normal((2, BATCH, n, n)) * 2**18) / 2**18
            np.save(Path(folder, f"a{n}"), a)
            jobs = {
                "`matmul`, `Remote`": (
                    "matmul",
                    csacodes.Remote(cluster.sources[0].address, f"a{n}"),
                ),
                "`matmul`, stored": ("matmul", client.store(a, secure=1, stragglers=0)),
                "`einsum`, arrays": ("einsum", "ij,jk->ik", a),
            }
            for name, (method, *arguments) in jobs.items():
                check(client.submit(method, *arguments, b).report.checked == "redundancy")
                job = functools.partial(getattr(client, method), *arguments, b)
                ours, peer = medians([job, functools.partial(job, verify=False)], a @ b, repeats)
                yield Row(f"{name}, {BATCH} products, n={n}", ours, "unchecked", peer, 1.1)
