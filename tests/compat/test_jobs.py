"""`csacodes jobs` and `status` against a user service of release 0.1.0."""

import pytest

from tests.compat.pool import running
from tests.compat.versions import FIRST
from tests.support import closed_port, command


@pytest.mark.parametrize("release", [FIRST])
def test_jobs_says_to_upgrade_and_status_leaves_out_what_is_unknown(versions, tmp_path):
    flags = ["--listen=127.0.0.1:0", "--watch-stdin", f"--workers=127.0.0.1:{closed_port()}"]
    with running(versions["old"], "-m", "csacodes", "user", *flags, log=tmp_path / "log") as user:
        cluster = f"--cluster={user.stdout.readline().split()[-1]}"
        versions["old"].assert_runs_in(user)
        for arguments in ([], ["--cancel=1234"]):
            refused = command("jobs", cluster, *arguments)
            assert refused.returncode == 2
            assert "too old to list or cancel jobs; upgrade it" in refused.stderr
        header = command("status", cluster).stdout.splitlines()[0]
        assert header.split()[-4:] == ["used", "late", "lies", "held"]
