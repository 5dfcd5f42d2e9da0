"""The field kernel beside its peers, in CPU seconds."""

import operator
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import flint
import numpy as np

from benchmarks.common import PRIME, Row
from csacodes.field import BYTE_PRIMES, Array, Field, get_field, kernel


def _race(
    work: str,
    ours: Callable[[], Array | bytes],
    peer_name: str,
    peer: Callable[[], object],
    *,
    check: Callable[[Any], bool],
    repeats: int,
    target: float | None = None,
) -> Row:
    our_times, peer_times = [], []
    for _ in range(repeats):
        start = time.process_time()
        peer()
        middle = time.process_time()
        result = ours()
        our_times.append(time.process_time() - middle)
        peer_times.append(middle - start)
    if not check(result):
        raise AssertionError(f"wrong result: {work}")
    return Row(work, statistics.median(our_times), peer_name, statistics.median(peer_times), target)


def _to_flint(field: Field, a: Array) -> Any:
    return flint.nmod_mat(len(a), a.shape[1], field.to_ints(a).ravel().tolist(), field.order)


def _is_product(field: Field, a: Array, b: Array, c: Array) -> bool:
    """Freivalds' check in Python integers. A wrong product passes with probability at most 1/p."""

    def times(matrix: Array, vector: list[int]) -> list[int]:
        lines = (field.to_ints(line).tolist() for line in matrix)
        return [sum(map(operator.mul, line, vector)) % field.order for line in lines]

    probe = field.to_ints(field.random((b.shape[1],))).tolist()
    return times(a, times(b, probe)) == times(c, probe)


def _product_row(
    p: int, shape: tuple[int, int, int], peer_name: str, repeats: int, target: float | None = None
) -> Row:
    field, (m, k, n) = get_field(p), shape
    a, b = field.random((m, k)), field.random((k, n))
    x, y = (_to_flint(field, a), _to_flint(field, b)) if peer_name == "FLINT" else (a, b)
    size = f"n={n}" if m == k == n else f"{m}×{k} by {k}×{n}"
    return _race(
        f"product in {field}, {size}",
        lambda: field.matmul(a, b),
        peer_name,
        lambda: x * y if peer_name == "FLINT" else x @ y,
        check=lambda c: _is_product(field, a, b, c),
        repeats=repeats,
        target=target,
    )


def _byte_rows(n: int, lanes: int) -> Iterator[Row]:
    """One byte lane, and all the lanes of a product of normal float64 matrices."""
    fields = [get_field(p) for p in BYTE_PRIMES[:lanes]]
    a, b = fields[-1].random((2, n, n))  # They are elements of each larger field too.
    x, y = a.astype(float), b.astype(float)
    targets = {"amx": (1 / 23, 1), "vnni": (1 / 7, None)}.get(kernel().name, (None, None))
    for used, target in zip((fields[:1], fields), targets, strict=True):
        yield _race(
            f"product in byte lanes, n={n}, {len(used)} of them, kernel `{kernel().name}`",
            lambda used=used: [field.matmul(a, b) for field in used][-1],
            "dgemm",
            lambda: x @ y,
            check=lambda c, field=used[-1]: _is_product(field, a, b, c),
            repeats=5,
            target=target,
        )
        if not kernel().multiplies_bytes:
            return


def _symbol_rows(field: Field, count: int) -> list[Row]:
    a, out = field.random((count,)), np.empty(count)
    data = field.pack(a)
    return [
        _race(
            f"pack {count} symbols",
            lambda: field.pack(a),
            "tobytes of float64",
            a.tobytes,
            check=lambda packed: np.array_equal(field.unpack(packed), a),
            repeats=101,
        ),
        _race(
            f"unpack {count} symbols",
            lambda: field.unpack(data, out),
            "copy of float64",
            lambda: np.copyto(out, a),
            check=lambda _: np.array_equal(field.unpack(data), a),
            repeats=101,
        ),
    ]


def rows(quick: bool) -> Iterator[Row]:
    shrink = 4 if quick else 1
    for prime, n, peer, repeats, target in (
        (PRIME, 2048, "dgemm", 9, 1.15),
        (PRIME, 4096, "dgemm", 5, 0.95),
        (2**31 - 1, 2048, "FLINT", 3, 1 / 2.2),
        (2**61 - 1, 2048, "FLINT", 3, 1.0),
    ):
        yield _product_row(prime, (n // shrink,) * 3, peer, repeats, target)
    yield from _byte_rows(2048 // shrink, lanes=22)
    yield _product_row(PRIME, (9, 4, (1 << 20) // shrink), "dgemm", 7)
    yield from _symbol_rows(get_field(PRIME), 1 << 17)
