"""The peer for a private product: `python mpyc_product.py N -M3` prints MPyC's seconds."""

import sys
import time

import numpy as np
from mpyc.runtime import mpc

PRIME = 4194301


async def main(n: int) -> None:
    a, b = np.random.default_rng(0).integers(0, PRIME, (2, n, n))
    secret = mpc.SecFld(PRIME)
    await mpc.start()
    start = time.perf_counter()
    left, right = mpc.input(secret.array(a), senders=0), mpc.input(secret.array(b), senders=1)
    product = await mpc.output(left @ right, receivers=0)
    seconds = time.perf_counter() - start
    await mpc.shutdown()
    if mpc.pid == 0:
        if not np.array_equal(product.value % PRIME, a @ b % PRIME):
            raise AssertionError("wrong result")
        print(seconds)


if __name__ == "__main__":
    mpc.run(main(int(sys.argv[1])))
