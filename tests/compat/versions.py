"""The releases and today's package, and processes that are proved to run one of them."""

import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

#: The commit of each release.
RELEASES = {"0.1.0": "1d2794f", "0.2.0": "b5319d3"}
FIRST, *LATER = RELEASES
HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def unpack_release(release, folder):
    """Its checkout, ready to run. It shares today's dependencies."""
    commit = RELEASES[release]
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, (
        f"commit {commit} is not in this checkout; run `git fetch --unshallow`\n{archive.stderr}"
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    if release in LATER:
        _build_core(folder / "services/csacodes/field")
    return folder


def _build_core(field):
    """Today's libraries serve if their source is the same. The build deletes them if it is not."""
    for library in ROOT.glob("services/csacodes/field/core-*.so"):
        shutil.copy(library, field)
    libraries = runpy.run_path(str(field / "libraries.py"))
    libraries["build"](list(libraries["KERNELS"]))


@dataclass(frozen=True)
class Version:
    #: Its checkout.
    root: Path
    #: Where witness/sitecustomize.py records each process.
    witnesses: Path

    @property
    def package(self):
        return self.root / "services" / "csacodes"

    def start(self, *command, **options):
        """A process whose children, such as those of a LocalCluster, have this version too."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith("CSACODES_")}
        path = [self.package.parent, HERE / "witness", ROOT]
        environment |= {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": os.pathsep.join(map(str, path)),
            "COMPAT_PACKAGE": str(self.package),
            "COMPAT_WITNESSES": str(self.witnesses),
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        arguments = [str(argument) for argument in command]
        return subprocess.Popen(arguments, env=environment, text=True, **pipes, **options)

    def run(self, *command, cwd):
        """The output of a command that must succeed."""
        before = set(self.witnesses.iterdir())
        with self.start(*command, cwd=cwd, stderr=subprocess.STDOUT) as process:
            try:
                output, _ = process.communicate(timeout=280)
            finally:
                process.kill()
        assert process.returncode == 0, output
        assert set(self.witnesses.iterdir()) - before, "no process proved its version"
        return output

    def assert_runs_in(self, process):
        assert (self.witnesses / str(process.pid)).read_text() == str(self.package)
