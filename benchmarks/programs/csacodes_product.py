"""A private product on 3 workers: `python csacodes_product.py FOLDER REPEATS [stored]`.

It keeps to what release 0.1.0 offers, so that it times that release too.
"""

import sys
import time
import warnings
from pathlib import Path

import psutil
import timing

import csacodes


def main(folder: Path, repeats: int, stored: bool) -> None:
    warnings.filterwarnings("ignore", "the result is unchecked")  # Stored data, with no spare.
    operands = timing.operands(folder)
    a, b = operands if len(operands) == 2 else (operands[0].T, operands[0])
    with csacodes.LocalCluster(3) as cluster, csacodes.Client(cluster.address) as client:
        services = [psutil.Process(each.pid) for each in (cluster.user, *cluster.workers)]
        idle = services[-1].memory_info().rss
        if stored:
            a = client.store(a, secure=1, stragglers=0)
        reports = []

        def work():
            job = client.submit("matmul", a, b, secure=1, stragglers=0)
            reports.append(job.report)
            return job.result()

        def facts():
            time.sleep(4 * stored)  # Until the workers have given back their scratch memory.
            grown = services[-1].memory_info().rss - idle
            return {"primes": len(reports[-1].moduli), "worker_bytes": grown}

        def cpu():
            return time.process_time() + sum(sum(each.cpu_times()[:2]) for each in services)

        timing.report(folder, work, repeats, {"cpu": cpu, "client": time.process_time}, facts)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), "stored" in sys.argv[3:])
