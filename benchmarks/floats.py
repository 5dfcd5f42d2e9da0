"""The price of exact floats, beside the same job with the dtype's precision and three bits more."""

import functools
from collections.abc import Iterator

import numpy as np

from benchmarks.common import Row, check, medians, rng, running


def rows(quick: bool) -> Iterator[Row]:
    n, repeats = (128, 3) if quick else (512, 7)
    a, b = rng.standard_normal((2, 4, n, n))
    points, units = np.linspace(0, 30, n), np.logspace(-9, 9, n)
    kernel = np.exp(-(np.subtract.outer(points, points) ** 2))
    cases = {
        "normal float32": (a.astype(np.float32), b.astype(np.float32)),
        "normal float64": (a, b),
        "float64, units from 1e-9 to 1e9": (a * units, b / units[:, None]),
        "float64, exp(−d²) down to 1e-323": (kernel, b),
    }
    with running(9) as (_, client):
        for name, (x, y) in cases.items():
            times, primes, info = [], [], np.finfo(x.dtype)
            for precision in (None, info.nmant + 4):
                job = client.submit("matmul", x, y, precision=precision)
                job.report.warnings.clear()
                slack = job.report.error_bound + n * info.eps * (abs(x) @ abs(y))
                check(bool((abs(job.result() - x @ y) <= slack).all()))

                def work(x=x, y=y, precision=precision):
                    again = client.submit("matmul", x, y, precision=precision)
                    again.report.warnings.clear()
                    return again.result()

                times += medians([work], job.result(), repeats)
                primes.append(len(job.report.moduli))
            title = f"4 products, n={n}, {name}: {primes[0]} primes"
            yield Row(title, times[0], f"rounded inputs, {primes[1]} primes", times[1])
            if name == "normal float64":
                [peer] = medians([functools.partial(np.matmul, x, y)], x @ y, repeats)
                yield Row(title, times[0], "NumPy, one process", peer)
