"""The package as a user installs it. These tests need a package index: `make test-install`."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from csacodes.field import libraries

pytestmark = pytest.mark.timeout(900)

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    """Nothing in the environment may lead back to the checkout, or to a running cluster."""
    hidden = ("PYTHONPATH", "CSACODES_", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(hidden)}
    done = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A new repository with the tracked files as they are in the working tree."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    settings = ["user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"]
    git = ["git", *(part for setting in settings for part in ("-c", setting))]
    for step in (["init"], ["add", "--all", "--force"], ["commit", "--message=Snapshot"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """Built from the source archive, so that the archive is tested too."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository, cwd=folder)
    [built] = folder.glob("*.whl")
    return built


def test_the_wheel_has_the_types_and_the_stubs_and_only_the_package(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    stubs = {
        f"csacodes/v1/{proto}_pb2{ending}"
        for proto in ("common", "source", "user", "worker")
        for ending in (".py", ".pyi", "_grpc.py", "_grpc.pyi")
    }
    assert stubs | {"csacodes/py.typed"} <= names
    assert all(name.startswith(("csacodes/", "csacodes-")) for name in names)


def test_the_wheel_has_every_kernel_and_no_model(wheel):
    with zipfile.ZipFile(wheel) as archive:
        found = {Path(name).name for name in archive.namelist() if name.endswith(".so")}
    assert found == {libraries.library_path(name).name for name in libraries.KERNELS}
    assert not wheel.name.endswith("any.whl")


@pytest.mark.parametrize("origin", ["wheel", "repository", "repository with no compiler"])
def test_matmul_runs_from_a_fresh_install(origin, request, tmp_path, monkeypatch):
    path = request.getfixturevalue(origin.split()[0])
    requirement = path if origin == "wheel" else f"git+{path.as_uri()}"
    scripts, has_core = tmp_path / "venv" / "bin", "no compiler" not in origin
    if not has_core:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "git").symlink_to(shutil.which("git"))
        monkeypatch.setenv("PATH", str(tmp_path / "bin"))
        monkeypatch.delenv("CC", raising=False)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pins = ["--constraint", ROOT / "constraints.txt"]
    run(scripts / "pip", "install", "--quiet", "--no-compile", *pins, requirement, cwd=tmp_path)
    home = run(scripts / "python", "-c", "import csacodes; print(csacodes.__file__)", cwd=tmp_path)
    assert Path(home.strip()).resolve().is_relative_to(tmp_path.resolve())

    question = "from csacodes.field import kernel; print(kernel().name, kernel().warning)"
    name, _, warning = run(scripts / "python", "-c", question, cwd=tmp_path).strip().partition(" ")
    assert (name != "numpy", "is not built" not in warning) == (has_core, has_core)

    a, b = np.random.default_rng(1).integers(-(10**6), 10**6, (2, 5, 5))
    np.save(tmp_path / "a.npy", a)
    np.savetxt(tmp_path / "b.csv", b, fmt="%d", delimiter=",")
    options = ["-o", "c.npy", "--secure", "1", "--workers", "4"]
    run(scripts / "csacodes", "matmul", "a.npy", "b.csv", *options, cwd=tmp_path)
    assert np.array_equal(np.load(tmp_path / "c.npy"), a @ b)
