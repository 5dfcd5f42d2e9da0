"""A release's certificate folders are renewed and revoked, beside services of both versions."""

import contextlib
import shutil

import pytest

import csacodes
from tests.compat.pool import other, running
from tests.compat.versions import LATER
from tests.support import eventually

pytestmark = pytest.mark.timeout(300)


@pytest.mark.parametrize("age", ["old", "new"])
def test_the_releases_folders_are_renewed_and_revoked(release, versions, age, tmp_path):
    """`age` is the user service's. The worker that is revoked has the other."""
    certs = tmp_path / "certs"

    def command(version, *arguments):
        versions[version].run("csacodes", "certs", certs, *arguments, cwd=tmp_path)

    def start(version, role, name, *flags):
        flags = [*flags, "--listen=127.0.0.1:0", "--watch-stdin", f"--tls={certs / name}"]
        service = running(versions[version], "-m", "csacodes", role, *flags, log=tmp_path / name)
        process = stack.enter_context(service)
        address = process.stdout.readline().split()[-1]
        versions[version].assert_runs_in(process)
        return address

    def up():
        return [worker["id"] for worker in client.status() if worker["state"] == "up"]

    command("old", "--user=hub", "--client=laptop", "--worker", "w1", "w2")
    first = shutil.copytree(certs / "laptop", tmp_path / "first")
    command("new", "--renew=laptop", "--revoke=w1", "--worker=w1")
    with contextlib.ExitStack() as stack:
        workers = [start("old", "worker", "w1"), start(other(age), "worker", "w2")]
        address = start(age, "user", "hub", f"--workers={','.join(workers)}")
        client = stack.enter_context(csacodes.Client(address, tls=certs / "laptop"))
        eventually(lambda: up() == ["w1", "w2"])
        command("new", "--revoke", "w2")
        eventually(lambda: up() == ["w1"])
        assert client.matmul([[2, 3]], [[5], [7]]).tolist() == [[31]]
        if age == "new" or release in LATER:
            earlier = stack.enter_context(csacodes.Client(address, tls=first))
            assert earlier.status()
            command("new", "--revoke", "laptop")
            with pytest.raises(csacodes.PermissionDenied, match="'laptop' was revoked"):
                earlier.status()
