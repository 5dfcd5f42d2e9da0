"""The release and today's package, and processes that are proved to run one of them."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

RELEASE = "1d2794f"
HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def unpack_release(folder):
    """Its package is pure Python, so it needs no build, and shares today's dependencies."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, (
        f"commit {RELEASE} is not in this checkout; run `git fetch --unshallow`\n{archive.stderr}"
    )
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return folder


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
        environment |= {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": os.pathsep.join([str(self.package.parent), str(HERE / "witness")]),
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
