"""One life of a cluster on the folder `store`: `store_steps.py STEP ...`, in either version."""

import sys
from pathlib import Path

import numpy as np

import csacodes
from tests.compat.scenarios import A, B, X, Y, Z, complex_product, fractions, refused, same
from tests.compat.studies import AGE, DOSE, OWNERS, PAY, PEOPLE, frame, weights

WORKERS = 5
#: Every worker's share is needed or compared, so none can be misread unseen.
ALL = {"byzantine": 1, "stragglers": 0}
#: Its shares take several blocks, each with a checksum of its own.
TALL = np.random.default_rng(2).integers(-999, 999, (4000, 3))
NAMES = ["complex", "floats", "in-a-field", "packed", "people", "replaced", "ruled", "tall"]


def write(client, cluster):
    def store(name, data, secure=1, **options):
        client.store(data, name=name, secure=secure, stragglers=0, **options)

    store("complex", Z, share_with=["*"])
    store("floats", X)
    store("in-a-field", B % 257, field=257)
    store("packed", A, secure=0, code=csacodes.LCC(2))
    store("people", frame(PEOPLE))
    store("ruled", csacodes.Remote(cluster.sources[0].address, "formulas"))
    store("tall", TALL)
    store("replaced", [[0, 0]])
    store("replaced", [[1, 2]])
    store("released", [[3, 4]])
    client.release("released")


def read(client, cluster):
    held = {handle.name: handle for handle in client.handles()}
    assert sorted(held) == NAMES
    assert all(len(handle.holders) == WORKERS for handle in held.values()), held
    job = client.submit("matmul", held["tall"], [1, 2, 3], **ALL)
    same(job.result(), TALL @ [1, 2, 3])
    assert not job.report.liars, job.report
    complex_product(client.matmul(held["complex"], Z, **ALL), Z)
    same(client.matmul(held["floats"], Y, **ALL), fractions(X) @ fractions(Y))
    same(client.matmul(held["in-a-field"], B % 257, **ALL), fractions(B) @ fractions(B) % 257)
    same(client.matmul(held["packed"], B, **ALL), fractions(A) @ fractions(B))
    same(client.matmul(held["people"], weights(), **ALL), 2 * AGE + 3 * DOSE + 5 * PAY)
    same(client.matmul(held["replaced"], [10, 1], **ALL), [12])
    rows, ruled = fractions(PEOPLE[:6]), {"t": held["ruled"]}
    same(client.evaluate("sum(t*t - 2*t)", ruled, **ALL), (rows * rows - 2 * rows).sum(1))
    refused(csacodes.PermissionDenied, client.evaluate, "sum(t)", ruled)
    assert not any(worker["lies"] for worker in client.status())


def change(client, cluster):
    client.store([[5, 6]], name="replaced", secure=1, stragglers=0)
    for name in set(NAMES) - {"replaced", "tall"}:
        client.release(name)


def read_changed(client, cluster):
    assert sorted(handle.name for handle in client.handles()) == ["replaced", "tall"]
    same(client.matmul(client.handle("replaced"), [10, 1], **ALL), [56])
    same(client.matmul(client.handle("tall"), [1, 2, 3], **ALL), TALL @ [1, 2, 3])


def main():
    for name in ("formulas.csv", "formulas.rules"):
        Path(name).write_text(OWNERS["north"][name])
    with (
        csacodes.LocalCluster(WORKERS, sources=["."], tls=True, store="store") as cluster,
        csacodes.Client(cluster.address, tls=cluster.tls) as client,
    ):
        for step in sys.argv[1:]:
            globals()[step](client, cluster)


if __name__ == "__main__":
    main()
