"""The manual's recipe for plain hosts, run as it is written, with a container for each host."""

import re
import shlex
import shutil

import numpy as np

from tests.chaos.cluster import ROOT, START_SECONDS, ip_of
from tests.chaos.hosts import Hosts
from tests.support import eventually, pair


def recipe():
    """Pairs of a host and the arguments of the command to run there."""
    text = (ROOT / "docs/deployment.md").read_text("utf-8").partition("## Plain hosts")[2]
    block = text.split("```")[1].replace("\\\n", "")
    steps = re.findall(r"^# On ([^:]+):.*\ncsacodes (.*)", block, re.MULTILINE)
    return [
        (host, shlex.split(line.replace("$HOSTNAME", host)))
        for names, line in steps
        for host in names.split(", ")
    ]


def test_the_recipe_for_plain_hosts(engine, tmp_path, rng):
    (admin, issue), *services, (laptop, job) = recipe()
    a, b = pair(rng)
    with Hosts(engine) as hosts:
        (tmp_path / admin).mkdir()
        status, output = hosts.run(admin, tmp_path / admin, issue)
        assert status == 0, output
        for host, _ in (*services, (laptop, job)):
            shutil.copytree(tmp_path / admin / "certs" / host, tmp_path / host / "tls")
        for host, name, array in (("alice", "a", a), ("bob", "b", b)):
            (tmp_path / host / "data").mkdir()
            np.save(tmp_path / host / "data" / name, array)
        started = {host: hosts.start(host, tmp_path / host, line) for host, line in services}
        eventually(lambda: all(b"listening" in c.logs() for c in started.values()), START_SECONDS)
        eventually(lambda: started["hub"].logs().count(b" is up at ") >= 4, START_SECONDS)
        assert len(set(map(ip_of, started.values()))) == 7

        status, output = hosts.run(laptop, tmp_path / laptop, job)
        assert status == 0, output
        assert np.array_equal(np.load(tmp_path / laptop / "c.npy"), a @ b)

        status, output = hosts.run(laptop, tmp_path / laptop, [*job, "--secure", "0"])
        assert status == 1
        assert "demands secure=1" in output
