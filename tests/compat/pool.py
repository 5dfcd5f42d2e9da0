"""Services of both versions under one authority, from which each mix takes its cluster."""

import contextlib
import json
import sys
from typing import NamedTuple

import numpy as np

from tests.compat.scenarios import DATA, SOURCES, WORKERS
from tests.compat.studies import OWNERS
from tests.compat.versions import HERE, LATER

AGES = ("old", "new")
FAULTS = ("corrupt", "hang")


class Mix(NamedTuple):
    """The version of each party: "old" or "new", and for the last two also "both"."""

    client: str
    user: str
    workers: str
    sources: str

    def __str__(self):
        return "-".join(f"{age}_{party}" for party, age in self._asdict().items())

    def ages(self, party, count):
        """The versions of `count` workers or sources. The first differs from the user service's."""
        if getattr(self, party) != "both":
            return [getattr(self, party)] * count
        return [other(self.user) if i % 2 == 0 else self.user for i in range(count)]


def other(age):
    return "new" if age == "old" else "old"


def identity(role, name):
    return name.partition("-")[2] if role == "source" else name


@contextlib.contextmanager
def running(version, *arguments, log):
    with (
        log.open("w") as errors,
        version.start(sys.executable, "-P", *arguments, stderr=errors) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


class Driver:
    """A process of driver.py: a client of one version."""

    def __init__(self, version, process):
        self._version, self._process = version, process

    def play(self, **request):
        print(json.dumps(request), file=self._process.stdin, flush=True)
        failure = json.loads(self._process.stdout.readline() or '"the client died"')
        self._version.assert_runs_in(self._process)
        assert not failure, failure


class Pool:
    """A service is named after its version and its part, as in "old-worker-2" or "new-hang".

    That is also the name on its certificate, except that a source has the same in both versions.
    """

    def __init__(self, stack, release, versions, folder, certified_by):
        self._release, self._folder = release, folder
        (folder / "data").mkdir()
        for name, array in DATA.items():
            np.save(folder / "data" / name, array)
        for owner, files in OWNERS.items():
            (folder / owner).mkdir()
            for name, text in files.items():
                (folder / owner / name).write_text(text)
        services = [(age, *service) for age in AGES for service in self._services(age)]
        names = sorted({f"--{role}={identity(role, name)}" for _, role, name, _ in services})
        command = ["csacodes", "certs", "certs", "--client=client", "--client=stranger", *names]
        versions[certified_by].run(*command, cwd=folder)

        processes = {}
        for age, role, name, flags in services:
            flags = [
                *flags,
                "--listen=127.0.0.1:0",
                "--watch-stdin",
                f"--tls={folder}/certs/{identity(role, name)}",
            ]
            service = running(versions[age], "-m", "csacodes", role, *flags, log=self._log(name))
            processes[name] = stack.enter_context(service)
        self._drivers = {}
        for age in AGES:
            driver = running(versions[age], HERE / "driver.py", log=self._log(f"{age}-client"))
            self._drivers[age] = Driver(versions[age], stack.enter_context(driver))
        self._addresses = {}
        for age, _, name, _ in services:
            line = processes[name].stdout.readline()
            assert line.startswith("listening on "), self._log(name).read_text()
            versions[age].assert_runs_in(processes[name])
            self._addresses[name] = line.split()[-1]

    def _log(self, name):
        return self._folder / f"{name}.log"

    def _services(self, age):
        """The role, name and flags of each."""
        listing = f"--workers-file={self._folder}/{age}-workers"
        yield "user", f"{age}-user", [listing, "--quarantine=0"]
        for i in range(WORKERS):
            yield "worker", f"{age}-worker-{i}", []
        for fault in FAULTS:
            yield "worker", f"{age}-{fault}", [f"--fault={fault}"]
        for kind, source in SOURCES.items():
            if age == "new" or self._release in LATER or not source.later:
                data = f"--data={self._folder}/{source.folder}"
                yield "source", f"{age}-{kind}", [data, *source.flags]

    def play(self, mix, scenario):
        parts = [*scenario.faults, *(f"worker-{i}" for i in range(WORKERS))][: scenario.workers]
        ages = mix.ages("workers", len(parts))
        workers = [f"{age}-{part}" for age, part in zip(ages, parts, strict=True)]
        listing = self._folder / "listing"
        listing.write_text("\n".join(self._addresses[name] for name in workers))
        listing.replace(self._folder / f"{mix.user}-workers")
        sources = {
            kind: [self._addresses.get(f"{age}-{kind}") for age in mix.ages("sources", 2)]
            for kind in SOURCES
        }
        cluster = {
            "address": self._addresses[f"{mix.user}-user"],
            "certs": str(self._folder / "certs"),
            "workers": workers,
            "sources": sources,
            "release": self._release,
        }
        client = mix.client
        for step in scenario.steps:
            self._drivers[client].play(step=f"{step.__module__}:{step.__name__}", **cluster)
            client = other(client)
