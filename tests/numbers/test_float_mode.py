"""No result depends on the floating-point mode of the caller's thread, which stays as it was."""

import json
import platform
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="it sets x86's MXCSR in glibc"
)

#: Values of MXCSR.
MODES = {"flush to zero": 0x9FC0, "down": 0x3F80, "up": 0x5F80, "toward zero": 0x7F80}

PROGRAM = """
import ctypes, json, sys
from pathlib import Path

import numpy as np

libc, environment = ctypes.CDLL(None), (ctypes.c_uint32 * 8)()

def mode(new=None):
    libc.fegetenv(environment)
    if new:
        environment[7] = new
        libc.fesetenv(environment)
    return environment[7] & 0xFFC0

address, wanted = sys.argv[1], int(sys.argv[2])
a, b = np.load("a.npy"), np.load("b.npy")
mode(wanted)
import csacodes
from csacodes.files import read_array

with csacodes.Client(address) as client:
    results = {
        "product": client.matmul(a, b, secure=1),
        "mean": client.array(a).mean(0).compute(),
        "scaled": (client.array(a) * 1e-9).compute(),
        "text": read_array(Path("a.csv")),
    }
print(json.dumps({"mode": mode()} | {k: v.tobytes().hex() for k, v in results.items()}))
"""


@pytest.mark.parametrize("mode", MODES)
def test_results_are_the_same_in_any_mode(cluster, tmp_path, rng, mode):
    a = rng.normal(size=(3, 4)) * [[1e-300], [1e-303], [1e-295]]
    b = rng.normal(size=(4, 5)) * [1e10, 1, 1e-12, 3e290, 1e-20]
    np.save(tmp_path / "a", a)
    np.save(tmp_path / "b", b)
    (tmp_path / "a.csv").write_text("0.1,0.7,1e-310\n")
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, cluster.address, str(MODES[mode])],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    exact_a, exact_b = (np.vectorize(Fraction)(each) for each in (a, b))
    expected = {
        "product": exact_a @ exact_b,
        "mean": exact_a.sum(0) / 3,
        "scaled": exact_a * Fraction(1e-9),
        "text": np.array([[0.1, 0.7, 1e-310]]),
    }
    found = json.loads(done.stdout)
    assert found.pop("mode") == MODES[mode]
    for name, values in expected.items():
        assert np.frombuffer(bytes.fromhex(found[name])).tolist() == list(map(float, values.flat))
