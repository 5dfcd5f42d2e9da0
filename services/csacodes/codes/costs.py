"""What a code costs for a workload, for many codes at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csacodes.codes.families import threshold_of
from csacodes.field import ceil_div

Column = NDArray[Any]

# Seconds on one 2 GHz core over loopback; `python -m benchmarks planner` compares them with jobs.
_UPLOADED_SYMBOL = 12e-9
_DOWNLOADED_SYMBOL = 14e-9
_RESULT_SYMBOL = 30e-9
_CALL = 1.4e-3
_PRODUCT = 0.06e-9
_THIN_PRODUCT = 0.1e-9
_STEP = 3e-9
_GROUP = 60e-6
_SETUP_POINT = 30e-6
# What a symbol and a product cost in a byte lane, over their cost in one of 22 bits. The product's
# is that of VNNI; AMX is faster still.
_BYTE_SYMBOL, _BYTE_PRODUCT = 0.5, 1 / 7


@dataclass(frozen=True)
class Workload:
    """A job as the planner sees it. Sizes are entries of one item."""

    batch: int
    operands: tuple[int, ...]
    result: int
    degree: int
    products: int
    steps: int = 0
    scratch: int = 0
    #: The number of fields in which the job is computed.
    lanes: int = 1
    #: (rows, inner, columns) for a matrix product, the only operation that blocks can serve.
    matrices: tuple[int, int, int] | None = None
    #: Whether the lanes are primes below 256, on workers that multiply bytes.
    in_bytes: bool = False

    @classmethod
    def matmul(cls, batch: int, rows: int, inner: int, columns: int, lanes: int = 1) -> "Workload":
        return cls(
            batch=batch,
            operands=(rows * inner, inner * columns),
            result=rows * columns,
            degree=2,
            products=rows * inner * columns,
            scratch=rows * columns,
            lanes=lanes,
            matrices=(rows, inner, columns),
        )


class Table(NamedTuple):
    """Codes, one a row."""

    groups: Column
    group_size: Column
    p: Column
    m: Column
    n: Column
    threshold: Column

    def where(self, chosen: Column) -> "Table":
        return Table(*(column[chosen] for column in self))


class Costs(NamedTuple):
    #: Symbols sent for each operand, and symbols fetched, over the size of the real data.
    upload: list[Column]
    download: Column
    #: One worker's computation over that of the whole job done plainly.
    work: Column
    worker_seconds: Column
    seconds: Column
    #: Entries that a worker holds for one code batch.
    entries: Column


def enumerate_codes(work: Workload, secure: int, byzantine: int, most: int) -> Table:
    """Every GCSA code, so every CSA, LCC and EP code too, that suits `work` with R <= `most`."""
    columns = [np.ones(1, np.int64)] * 5
    # Each threshold is at least the product of the five numbers.
    for axis, limit in enumerate((work.batch, work.batch, *(work.matrices or (1, 1, 1)))):
        counts = np.minimum(most // np.prod(columns, axis=0), limit)
        if axis == 1:
            counts = np.minimum(counts, ceil_div(work.batch, columns[0]))
        columns = [np.repeat(column, counts) for column in columns]
        columns[axis] = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts) + 1
    groups, size, m, p, n = columns
    order = p * m * n
    threshold = threshold_of(groups, size, order, order + p - 2, work.degree, secure, byzantine)
    return Table(groups, size, p, m, n, threshold).where(threshold <= most)


def costs(work: Workload, codes: Table, workers: int, secure: int, byzantine: int) -> Costs:
    groups, size, p, m, n, threshold = (column.astype(float) for column in codes)
    one = np.ones_like(groups)
    code_batches = np.ceil(work.batch / (groups * size))
    if work.matrices:
        rows, inner, columns = (
            np.ceil(a / b) for a, b in zip(work.matrices, (m, p, n), strict=True)
        )
        shares, cuts = [rows * inner, inner * columns], [m * p, p * n]
        answer, products, scratch = rows * columns, rows * inner * columns, rows * columns
    else:
        shares, cuts = [one * entries for entries in work.operands], [one] * len(work.operands)
        answer, products, scratch = one * work.result, one * work.products, one * work.scratch
    sent = [workers * groups * code_batches * share for share in shares]
    fetched = threshold * code_batches * answer
    symbol, product = (_BYTE_SYMBOL, _BYTE_PRODUCT) if work.in_bytes else (1, 1)
    each = product * products * _PRODUCT + symbol * (work.steps + answer) * _STEP
    coding = sum(s * (size * cut + secure) for s, cut in zip(sent, cuts, strict=True))
    coding += fetched * (groups * size * m * n + 2 * byzantine)
    moving = (
        sum(sent) * _UPLOADED_SYMBOL
        + fetched * _DOWNLOADED_SYMBOL
        + work.batch * work.result * _RESULT_SYMBOL
        + coding * _THIN_PRODUCT
    )
    seconds = (
        symbol * moving
        + groups * (code_batches * each + len(shares) * _GROUP)
        + (p * m * n > 1) * threshold * _SETUP_POINT
    )
    calls = workers * (len(shares) + 1) + threshold
    return Costs(
        upload=[
            s / (work.batch * (real or 1)) for s, real in zip(sent, work.operands, strict=True)
        ],
        download=fetched / (work.batch * work.result),
        work=groups
        * code_batches
        * (products / work.products if work.matrices else 1)
        / work.batch,
        worker_seconds=work.lanes * groups * code_batches * each,
        seconds=work.lanes * seconds + calls * _CALL,
        entries=work.lanes * groups * (sum(shares) + scratch),
    )
