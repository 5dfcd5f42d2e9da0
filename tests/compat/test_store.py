"""Workers' folders open whole after an upgrade, and after going back to a release."""

import sys

import pytest

from tests.compat.pool import AGES, other
from tests.compat.store_steps import NAMES, WORKERS
from tests.compat.versions import HERE, LATER

pytestmark = pytest.mark.timeout(300)


@pytest.mark.parametrize("writer", AGES)
@pytest.mark.parametrize("release", LATER)
def test_one_version_opens_and_changes_the_folders_of_the_other(versions, writer, tmp_path):
    def live(age, *steps):
        versions[age].run(sys.executable, "-P", HERE / "store_steps.py", *steps, cwd=tmp_path)

    def files(suffix):
        return {path: path.read_bytes() for path in tmp_path.glob(f"store/*/*.{suffix}")}

    live(writer, "write")
    shares, records = files("share"), files("record")
    live(other(writer), "read")
    # The first cluster may have stopped before its workers deleted the two outdated versions.
    assert files("share").items() <= shares.items()
    assert len(files("share")) >= len(NAMES) * WORKERS
    assert files("record").keys() >= records.keys()
    live(other(writer), "change")
    live(writer, "read_changed")
