"""A test that passes only on a marked copy of the package. The runner starts with it."""

import csacodes
from tests.mutants.catalog import Mutant
from tests.support import command

MARK = "this is the marked copy"
MARKING = Mutant(
    name="probe",
    promise="",
    file="cli/__init__.py",
    old="    parser = Parser(",
    new=f"    print({MARK!r}, file=sys.stderr)\n    parser = Parser(",
    test="tests/mutants/probe.py::test_services_and_commands_import_the_copy",
)


def test_services_and_commands_import_the_copy(tmp_path):
    with csacodes.LocalCluster(1, sources=[tmp_path]) as cluster:
        for process in (cluster.user, *cluster.workers, *cluster.sources):
            assert MARK in process._log.read_text()
    assert MARK in command("--help").stderr
