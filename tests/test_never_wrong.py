"""Operation, kind of operand, dtype and one fault, drawn at random, with default options."""

import os
import random
import re
import signal

import numpy as np
import pytest

import csacodes
from tests.oracles import OPERATIONS, rational, rounded

SEED = int(os.environ.get("FUZZ_SEED", "11"))
CLUSTERS, JOBS = 6 * int(os.environ.get("FUZZ_SCALE", "1")), 25
LIES = ["corrupt", "corrupt-one", "collude", "malformed"]
FAULTS = [*LIES, "hang", "slow:0.2", "crash", "mute", "stopped"]
DTYPES = ["bool", "int8", "int64", "uint64", "float16", "float32", "float64", "complex128"]


def random_array(rng, dtype, shape):
    dtype = np.dtype(dtype)
    if dtype.kind not in "fc":
        return rng.integers(0, 2**64, shape, np.uint64).astype(dtype) ^ (rng.random(shape) < 0.5)
    orders = np.finfo(dtype).maxexp // rng.choice([8, 16, 128])
    parts = rng.normal(size=(2, *shape)) * 2.0 ** rng.integers(-orders, orders + 1, shape[-1])
    return (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)


@pytest.mark.parametrize("case", range(CLUSTERS))
def test_one_faulty_worker_of_five_never_makes_a_result_wrong(tmp_path, case):
    draw, rng = random.Random(f"{SEED} {case}"), np.random.default_rng([SEED, case])
    fault, faulty = draw.choice(LIES if case % 2 else FAULTS), draw.randrange(5)
    faults = {} if fault == "stopped" else {faulty: fault}
    # With no quarantine, the liar takes part in every job.
    flags = {"user": ["--quarantine=0"]}
    with (
        csacodes.LocalCluster(5, faults, sources=[tmp_path], flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        if fault == "stopped":
            os.kill(cluster.workers[faulty].pid, signal.SIGSTOP)

        def operand(kind, name, array, result_bits):
            if kind == "Remote":
                np.save(tmp_path / name, array)
                return csacodes.Remote(cluster.sources[0].address, name)
            return (
                client.store(array, name=name, result_bits=result_bits)
                if kind == "stored"
                else array
            )

        def run(name, kinds, arrays):
            """Stored data may be refused as too narrow, and then the cure that is named works."""
            result_bits = None
            while True:
                operands = map(operand, kinds, "xy", arrays, [result_bits] * 2)
                job = client.submit(name, *OPERATIONS[name][0](*operands))
                try:
                    return job.result(), job.report
                except csacodes.InvalidInput as error:
                    if result_bits or not (cure := re.search(r"result_bits=(\d+)", str(error))):
                        raise
                    result_bits = int(cure[1])

        for _ in range(JOBS):
            name, dtype = draw.choice(list(OPERATIONS)), draw.choice(DTYPES)
            kinds = draw.choices(["array", "Remote", "stored"], k=2)
            side = draw.randint(1, 3)
            x, y = (random_array(rng, dtype, (draw.choice([1, 4]), side, side)) for _ in "xy")
            result, report = run(name, kinds, (x, y))
            exact, drawn = OPERATIONS[name][1](rational(x), rational(y)), (name, dtype, kinds)
            assert result.tolist() == rounded(exact, dtype).tolist(), (fault, drawn, report)
            assert report.checked != "none", (fault, drawn, report)
            assert set(report.liars) <= ({f"worker-{faulty}"} if fault in LIES else set())
