"""Codes for 3000 workers with ten liars and blocks of 4×4, with no network, in CPU seconds."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from benchmarks.common import PRIME, Row, check, rng
from csacodes import CSA, EP, GCSA
from csacodes.codes import Code, Demands, Scheme, Workload, block_shape, decode, join, rank, split
from csacodes.field import Array, get_field

T = TypeVar("T")


def _timed(seconds: dict[str, float], step: str, call: Callable[[], T]) -> T:
    start = time.process_time()
    result = call()
    seconds[step] = time.process_time() - start
    return result


def coding_seconds(code: Code, workers: int, block: int, liars: int = 0) -> dict[str, float]:
    """Decoding makes its own matrices, and makes them again once it has found the liars."""
    field, seconds = get_field(PRIME), dict[str, float]()
    batch, threshold = code.groups * code.group_size, code.threshold(byzantine=liars)
    sizes = [block * cut for cut in (code.m, code.p, code.n)]
    a, b = (rng.integers(-99, 100, (batch, *sizes[i : i + 2])) for i in (0, 1))
    points = tuple((batch + rng.choice(PRIME - batch, workers, replace=False)).tolist())

    def set_up() -> tuple[Scheme, list[Array], Array]:
        scheme = Scheme(field, code, 2, 0, points)
        return scheme, [scheme.encoding(0), scheme.encoding(1)], scheme.weights

    def encode() -> list[Array]:
        return [
            field.matmul(matrices[i], split(code, i, field.from_ints(items))).reshape(
                code.groups, workers, *block_shape(code, i, items.shape[1:])
            )
            for i, items in enumerate((a, b))
        ]

    scheme, matrices, weights = _timed(seconds, "set up", set_up)
    terms = field.matmul(*_timed(seconds, "encode", encode))
    table = field.sum(field.mul(terms, weights.T[..., None, None]), 0).reshape(workers, 1, -1)
    answering = rng.permutation(workers)[:threshold].tolist()
    lying = answering[:liars]
    errors = field.from_ints(rng.integers(1, PRIME, table[lying].shape))
    table[lying] = field.add(table[lying], errors)
    answers = {worker: table[worker] for worker in answering}
    decoded = _timed(seconds, "decode", lambda: decode([scheme], answers, liars))
    result = join(code, decoded.rows[0], batch, (sizes[0], sizes[2]))
    check(decoded.liars == set(lying) and np.array_equal(field.to_ints(result), a @ b % PRIME))
    return seconds


def rows(quick: bool) -> Iterator[Row]:
    if quick:
        workers, codes = 300, [CSA(4, 46), GCSA(2, 4, 5, 2, 2), EP(6, 6, 6)]
    else:
        workers, codes = 3000, [CSA(4, 496), GCSA(2, 7, 5, 5, 5), EP(11, 15, 15)]
    for code in codes:
        name = f"`{code!r}`, S={workers}, R={code.threshold(byzantine=10)}"
        yield Row(name, sum(coding_seconds(code, workers, 4, 10).values()), "limit", 10, 1)
    for batch, side in ((1, 100_000), (1_000_000, 10_000)):
        seconds, work = dict[str, float](), Workload.matmul(batch, side, side, side)
        [best] = _timed(seconds, "plan", functools.partial(rank, work, Demands(workers)))
        check(1 < best.code.threshold() == best.threshold <= workers)
        yield Row(f"planning {batch} of n={side}, S={workers}", seconds["plan"], "limit", 1, 1)
