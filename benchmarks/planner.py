"""The planner's predictions beside the CPU time of the client, the user service and one worker."""

import functools
from collections.abc import Iterator

from benchmarks.common import Row, operands, path_seconds, running
from csacodes.codes import Demands, Workload, rank

WORKERS = 12
#: Batch, side and `secure`.
JOBS = ((4, 64, 0), (4, 1024, 0), (1, 1536, 0), (600, 64, 0), (24, 256, 1))


def rows(quick: bool) -> Iterator[Row]:
    with running(WORKERS) as (cluster, client):
        for batch, side, secure in JOBS[:1] if quick else JOBS:
            a, b, expected = operands(batch, side)
            ranking = rank(Workload.matmul(batch, side, side, side), Demands(WORKERS, secure), 40)
            # The best four, and a sample of the rest.
            tried = [*ranking[:4], *ranking[4 :: max(len(ranking) // 4, 1)]]
            measured = [
                path_seconds(
                    cluster,
                    functools.partial(client.matmul, a, b, code=each.code, secure=secure),
                    expected,
                    min(max(round(1 / each.seconds), 3), 100),
                )
                for each in tried
            ]
            name = f"{batch} of n={side}, `secure={secure}`"
            yield Row(f"{name}: predicted", ranking[0].seconds, "measured", measured[0])
            yield Row(f"{name}: its choice", measured[0], f"best of {len(tried)}", min(measured))
