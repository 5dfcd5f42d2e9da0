import contextlib
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes.cli import main

SCHEMA = {
    "fields": [
        {"name": "patient", "type": "string"},
        {"name": "age", "type": "integer"},
        {"name": "bmi", "type": "number"},
        {"name": "sex", "categories": ["F", "M"]},
        {"name": "ward", "categories": ["north", "south", "isolation", "closed"]},
        {"name": "stage", "type": "integer", "constraints": {"minimum": 1, "maximum": 3}},
        {"name": "died", "type": "integer"},
        {"name": "twin", "type": "boolean"},
        {"name": "outcome", "type": "number"},
        {"name": "note", "type": "string"},
    ],
    "primaryKey": ["patient"],
}


def patients(seed, rows=120):
    """One patient is 97, two are in isolation, three are twins, and one has a bmi of 0."""
    rng, place = np.random.default_rng(seed), np.arange(rows)
    frame = pd.DataFrame(
        {
            "patient": [f"{seed}-{number}" for number in place],
            "age": np.where(place == 7, 97, rng.integers(20, 80, rows)),
            "bmi": np.where(place == 9, 0, rng.normal(26, 4, rows).round(1)),
            "sex": rng.choice(["F", "M"], rows),
            "ward": np.where(place < 2, "isolation", rng.choice(["north", "south"], rows)),
            "stage": rng.integers(1, 4, rows),
            "died": rng.integers(0, 2, rows),
            "twin": place % 50 == 3,
            "outcome": rng.normal(100, 15, rows),
            "note": "SECRET",
            "undeclared": rng.normal(size=rows),
        }
    )
    return frame.assign(outcome=frame["outcome"].mask(place % 3 == 2))


class Site:
    """Three sources under the rule `approved`, with TLS. Tests use the first two as their pool."""

    def __init__(self, cluster, folders, work):
        self.cluster, self.folders, self.study = cluster, folders, work / "study.json"
        self.audit = work / "audit.jsonl"

    def reset(self):
        self.frames = [patients(seed) for seed in range(3)]
        for number, folder in enumerate(self.folders):
            for path in folder.iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            self.save(number, self.frames[number])
        self.pooled = pd.concat(self.frames[:2], ignore_index=True)

    def save(self, owner, frame, schema=SCHEMA):
        frame.to_csv(self.folders[owner] / "patients.csv", index=False)
        (self.folders[owner] / "patients.schema.json").write_text(json.dumps(schema))

    def remote(self, owner):
        return csacodes.Remote(self.cluster.sources[owner].address, "patients")

    def table(self, client, owners=(0, 1)):
        return client.table([self.remote(owner) for owner in owners])

    def command(self, *arguments, owner=0):
        """The exit status of `csacodes approve`, and all that it prints."""
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            status = main(["approve", *map(str, arguments), "--data", str(self.folders[owner])])
        return status, printed.getvalue()

    def approve(self, *flags, owners=(0, 1)):
        for owner in owners:
            status, printed = self.command(self.study, "--yes", *flags, owner=owner)
            assert status == 0, printed
        return printed

    def refusal(self, *flags):
        status, printed = self.command(self.study, "--yes", *flags)
        assert status, printed
        return printed.splitlines()[-1]


@pytest.fixture(scope="package")
def running_site(tmp_path_factory):
    folders, work = (
        [tmp_path_factory.mktemp("owner") for _ in range(3)],
        tmp_path_factory.mktemp("w"),
    )
    flags = {"source": ["--allow-operations=approved", f"--audit-log={work / 'audit.jsonl'}"]}
    with csacodes.LocalCluster(4, sources=folders, tls=True, flags=flags) as cluster:
        yield Site(cluster, folders, work)


@pytest.fixture
def site(running_site):
    running_site.reset()
    return running_site


@pytest.fixture
def client(site):
    with csacodes.Client(site.cluster.address, tls=site.cluster.tls) as client:
        yield client


@pytest.fixture
def t(site, client):
    return site.table(client)
