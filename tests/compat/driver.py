"""A client process. It plays each step that is asked for on standard input, a line of JSON each.

It answers with a line of JSON: null, or the traceback of the step's failure.
"""

import contextlib
import json
import runpy
import sys
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

import csacodes


@dataclass
class Cluster:
    """What a step is told."""

    address: str
    certs: str
    #: Their ids; the faulty ones come first.
    workers: list[str]
    #: Two addresses for each kind of source, of different versions if the mix has both.
    sources: dict[str, list[str]]
    #: Those of "client", "user", "workers" and "sources" that are all today's.
    new: list[str]

    def client(self, name="client", **options):
        return csacodes.Client(self.address, tls=Path(self.certs, name), **options)

    def remote(self, name, side=0, kind="open"):
        return csacodes.Remote(self.sources[kind][side], name)


def play(step, cluster):
    deadline = time.monotonic() + 30
    with cluster.client() as client:
        while {w["id"] for w in client.status() if w["state"] == "up"} != set(cluster.workers):
            assert time.monotonic() < deadline, client.status()
            time.sleep(0.05)
        step(client, cluster)


def main():
    steps = runpy.run_path(str(Path(__file__).with_name("scenarios.py")))
    for line in sys.stdin:
        request, failure = json.loads(line), None
        try:
            with contextlib.redirect_stdout(sys.stderr):
                play(steps[request.pop("step")], Cluster(**request))
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps(failure), flush=True)


if __name__ == "__main__":
    main()
