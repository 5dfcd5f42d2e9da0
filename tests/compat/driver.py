"""A client process. It plays each step that is asked for on standard input, a line of JSON each.

It answers with a line of JSON: null, or the traceback of the step's failure.
"""

import contextlib
import json
import pkgutil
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
    #: The release that the old parties have.
    release: str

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
    for line in sys.stdin:
        request, failure = json.loads(line), None
        try:
            with contextlib.redirect_stdout(sys.stderr):
                play(pkgutil.resolve_name(request.pop("step")), Cluster(**request))
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps(failure), flush=True)


if __name__ == "__main__":
    main()
