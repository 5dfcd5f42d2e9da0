"""As much of Windows as can be tried without it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROGRAM = """
import faulthandler; faulthandler.dump_traceback_later(90, exit=True)  # Says where it hangs.
import importlib, pathlib, pkgutil, signal, numpy as np, csacodes
from csacodes.cli import main
from csacodes.worker.shares import TemporaryShare

assert not hasattr(signal, "SIGCONT")
for module in pkgutil.iter_modules(csacodes.cli.__path__, "csacodes.cli."):
    if module.name != "csacodes.cli.launcher":  # Only Linux starts it.
        importlib.import_module(module.name)
share, data = TemporaryShare(300_000), np.random.default_rng(0).bytes(300_000)
share.write(0, data[:100_000])
share.write(100_000, data[100_000:])
assert share.read(99_000, 2000) == data[99_000:101_000]
pathlib.Path("data").mkdir()
pathlib.Path("data/a.csv").write_bytes(b"0.5,2\\r\\n3,4\\r\\n")
with csacodes.LocalCluster(2, sources=["data"], tls=True) as cluster:
    remote = csacodes.Remote(cluster.sources[0].address, "a")
    with csacodes.Client(cluster.address, tls=cluster.tls) as client:
        print(client.matmul(client.store(remote), [2, 1]).tolist())
    where = ["--cluster", cluster.address, "--tls", str(cluster.tls)]
    assert main(["matmul", "data/a.csv", "data/a.csv", "-o", "c.npy", *where]) == 0
    print(np.load("c.npy").tolist())
    cluster.workers[0]._child.stdin.close()  # As when this process dies.
    print(cluster.workers[0]._child.wait(60))
print(main(["certs", "certs", "--client", "me"]), main(["worker", "--store", "shares"]))
"""


def test_the_client_the_command_and_a_local_cluster_need_nothing_that_windows_lacks(tmp_path):
    paths = [str(Path(__file__).with_name("windows")), *filter(None, sys.path)]
    ended = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert ended.returncode == 0, ended.stderr
    lines = ended.stdout.splitlines()
    assert lines[0] == "[3.0, 10.0]"
    assert "[[6.25, 9.0], [13.5, 22.0]]\n0\n" in ended.stdout
    assert lines[-1] == "0 2"
    assert "run this worker in WSL" in ended.stderr


def test_git_for_windows_checks_every_file_out_as_it_is(tmp_path):
    def check_out(autocrlf):
        folder = tmp_path / autocrlf
        options = ["-c", f"core.autocrlf={autocrlf}", "checkout-index", "--all"]
        subprocess.run(["git", *options, f"--prefix={folder}/"], cwd=ROOT, check=True)
        files = [path for path in folder.rglob("*") if path.is_file()]
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    here, on_windows = check_out("false"), check_out("true")
    assert on_windows["deploy/image/healthcheck"].startswith(b"#!/bin/bash\n")
    assert [name for name in here if here[name] != on_windows[name]] == []
    assert len({name.lower() for name in here}) == len(here)
    assert [name for name in here if set(name) & set('<>:"|?*\\')] == []
