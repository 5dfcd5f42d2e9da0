"""A package whose core was never built."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import csacodes
from tests.oracles import rational, rounded

PROGRAM = """
import json, sys
import numpy as np
import csacodes

x = np.load(sys.argv[1])
with csacodes.LocalCluster(3) as cluster, csacodes.Client(cluster.address) as client:
    gram = client.matmul(x.T, x, secure=1)
    kernels = [worker["kernel"] for worker in client.status()]
    print(json.dumps([gram.tolist(), kernels, cluster.workers[0]._log.read_text()]))
"""


def test_numpy_alone_gives_the_same_result_and_everyone_says_so(tmp_path, rng):
    package = Path(csacodes.__file__).parent
    shutil.copytree(package, tmp_path / "csacodes", ignore=shutil.ignore_patterns("*.so"))
    x = rng.normal(size=(40, 3)) * [1e-150, 1, 1e150]
    np.save(tmp_path / "x.npy", x)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path), "CSACODES_KERNEL": ""}
    command = [sys.executable, "-c", PROGRAM, tmp_path / "x.npy"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    gram, kernels, log = json.loads(done.stdout)
    assert gram == rounded(rational(x.T) @ rational(x), "float64").tolist()
    assert kernels == ["numpy"] * 3
    for told in (done.stderr, log):
        assert "because the compiled core is not built" in told
