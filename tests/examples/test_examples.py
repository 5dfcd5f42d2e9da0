"""Each example runs as a user would run it, and checks its own result."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import csacodes

ROOT = Path(__file__).parents[2]


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=110,
        **options,
    )


def output_of(run):
    assert run.returncode == 0, run.stdout + run.stderr
    assert not run.stderr
    return run.stdout


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("demo", "ok     all 40,960 entries equal NumPy's"),
        ("regression", "The coefficients match numpy.linalg.lstsq."),
        ("study", "The table and both models match pandas and statsmodels."),
        ("gradient_descent", "The weights match the plain run."),
    ],
)
def test_an_example_gets_the_plain_result(name, claim, tmp_path):
    assert claim in output_of(python(ROOT / "examples" / f"{name}.py", cwd=tmp_path))
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def with_stubs_only(tmp_path_factory):
    """Runs Python with fresh stubs. -S skips the path file that finds an editable csacodes."""
    stubs = tmp_path_factory.mktemp("stubs")
    outputs = [f"--python_out={stubs}", f"--grpc_python_out={stubs}"]
    protos = ROOT.glob("proto/csacodes/v1/*.proto")
    output_of(python("-m", "grpc_tools.protoc", f"-I{ROOT / 'proto'}", *outputs, *protos))
    (stubs / "csacodes" / "__init__.py").touch()  # Or an installed csacodes would come first.
    path = os.pathsep.join([str(stubs), sysconfig.get_path("platlib"), str(ROOT / "examples")])
    environment = os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}
    return lambda *arguments: python("-S", *arguments, cwd=stubs, env=environment)


def test_a_client_needs_only_the_generated_stubs(with_stubs_only, cluster):
    script = """
import os, runpy, sys
runpy.run_module("stubs_only", run_name="__main__")
ours = [module for name, module in sys.modules.items() if name.startswith("csacodes.")]
files = [os.path.relpath(module.__file__) for module in ours if module.__file__]
assert files and all(f.startswith("csacodes/v1/") and "_pb2" in f for f in files), files
assert not hasattr(sys.modules["csacodes"], "Client") and "numpy" not in sys.modules
"""
    run = with_stubs_only("-c", script, cluster.address, cluster.sources[0].address)
    assert "-71999999999999999967" in output_of(run)


def test_the_stub_client_joins_tiles_despite_a_dead_worker(with_stubs_only, tmp_path):
    script = """
import grpc, random, sys, stubs_only as example
random.seed(1)
a, b = ([[random.randrange(-2**40, 2**40) for _ in range(90)] for _ in range(90)] for _ in "ab")
user, source = (grpc.insecure_channel(address, example.OPTIONS) for address in sys.argv[1:])
c, report = example.matmul(
    example.user_pb2_grpc.UserServiceStub(user),
    example.source_pb2_grpc.SourceServiceStub(source), a, b,
)
assert c == [[sum(x * y for x, y in zip(row, column)) for column in zip(*b)] for row in a]
rounds = sum(span.phase == "download" and span.worker == "worker-1" for span in report.timeline)
print(*report.stragglers, rounds > 1)
"""
    flags = {"worker": ["--memory=1MiB"]}
    with csacodes.LocalCluster(4, {0: "crash"}, sources=[tmp_path], flags=flags) as cluster:
        run = with_stubs_only("-c", script, cluster.address, cluster.sources[0].address)
    assert output_of(run) == "worker-0 True\n"
