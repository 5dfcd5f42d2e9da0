"""Private products of floats, beside SecretFlow's SPU and release 0.1.0."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAMS, Row, check, has_byte_kernel, rng, timed
from csacodes.field import Array

#: `make bench` prepares both.
SPU_PYTHON, RELEASE = Path(".cache/spu/bin/python"), Path(".cache/release/services")
_SAMPLES = 64


def _exact_dot(a: Array, b: Array) -> Fraction:
    """In Python integers. No entry here has a bit below 2^-200."""
    left, right = (map(int, np.ldexp(x.astype(float), 200).tolist()) for x in (a, b))
    return Fraction(sum(x * y for x, y in zip(left, right, strict=True)), 2**400)


class Contest:
    """One product, for several programs. Their errors are taken at the same random entries."""

    def __init__(self, operands: Sequence[Array], repeats: int) -> None:
        self._operands, self._repeats = operands, repeats
        a, b = operands if len(operands) == 2 else (operands[0].T, operands[0])
        places = zip(*rng.integers(0, (len(a), b.shape[1]), (_SAMPLES, 2)).T, strict=True)
        self._exact = {(i, j): _exact_dot(a[i], b[:, j]) for i, j in places}

    def _run(self, python: Path | str, program: str, *flags: str, **variables: str) -> dict:
        with tempfile.TemporaryDirectory() as folder:
            for number, operand in enumerate(self._operands):
                np.save(Path(folder, f"operand{number}"), operand)
            command = [python, PROGRAMS / program, folder, str(self._repeats), *flags]
            printed = subprocess.check_output(command, env=os.environ | variables, timeout=900)
            result = np.load(Path(folder, "result.npy"))
        errors = {at: abs(Fraction(float(result[at])) - x) for at, x in self._exact.items()}
        rounded = all(2 * e <= abs(float(np.spacing(result[at]))) for at, e in errors.items())
        return json.loads(printed) | {"error": float(max(errors.values())), "rounded": rounded}

    def ours(self, *flags: str) -> dict:
        figures = self._run(sys.executable, "csacodes_product.py", *flags)
        check(figures["rounded"])
        return figures

    def release(self, *flags: str) -> dict:
        path = str(RELEASE.absolute())
        return self._run(sys.executable, "csacodes_product.py", *flags, PYTHONPATH=path)

    def spu(self) -> dict:
        return self._run(SPU_PYTHON, "spu_product.py")


def _against_spu(name: str, contest: Contest, ours: dict, targets: tuple[float, float]) -> Row:
    peer = contest.spu()
    return Row(
        f"{name}: CPU; {ours['primes']} primes, error {ours['error']:.1g}",
        ours["cpu"],
        f"SPU, error {peer['error']:.1g}",
        peer["cpu"],
        1 / targets[has_byte_kernel()],
    )


def products(quick: bool) -> Iterator[Row]:
    n, repeats = (256, 2) if quick else (1024, 7)
    a, b = rng.standard_normal((2, n, n))
    contest = Contest([a.astype(np.float32), b.astype(np.float32)], repeats)
    ours = contest.ours()
    yield _against_spu(f"float32, n={n}", contest, ours, (3.5, 7))
    yield Row("… the client's CPU", ours["client"], "0.1.0", contest.release()["client"], 0.35)
    contest = Contest([a, b], min(repeats, 3))
    yield _against_spu(f"float64, n={n}", contest, contest.ours(), (8, 12))
    length = 10_000 if quick else 100_000
    contest = Contest([rng.standard_normal((length, 50), np.float32)], repeats)
    yield _against_spu(f"Gram matrix, float32, {length:,} × 50", contest, contest.ours(), (2, 3))


def stored_query(quick: bool) -> Iterator[Row]:
    table = rng.standard_normal((5_000 if quick else 50_000, 128), np.float32)
    contest = Contest([table, rng.standard_normal((128, 1), np.float32)], 15)
    ours, release = contest.ours("stored"), contest.release("stored")
    name = f"a query on a stored {len(table):,} × 128 float32 table"
    yield Row(name, ours["wall"], "0.1.0", release["wall"], 0.5)
    yield Row(
        "… a worker's memory", ours["worker_bytes"] / 1e6, "table", table.nbytes / 1e6, 9, "MB"
    )


def break_even(quick: bool) -> Iterator[Row]:
    """The client's work grows as n², and the product's as n³."""
    for n in (256,) if quick else (2048, 4096):
        a, b = rng.standard_normal((2, n, n), np.float32)
        alone = min(timed(lambda a=a, b=b: a @ b, a @ b, time.process_time) for _ in range(3))
        client = Contest([a, b], 1).ours()["client"]
        yield Row(f"float32, n={n}: the client's CPU", client, "NumPy, one process", alone)


def rows(quick: bool) -> Iterator[Row]:
    for part in (products, stored_query, break_even):
        yield from part(quick)
