"""Scenarios for releases from 0.2.0 on: lazy arrays, labels, and owners' tables under rules.

They keep to the same terms as those of scenarios.py. Where two owners take part, they have
different versions if the mix has both.
"""

import contextlib
import io
import json
from pathlib import Path

import numpy as np

import csacodes
from csacodes.cli import main
from tests.compat.scenarios import (
    A,
    B,
    Scenario,
    X,
    Y,
    Z,
    complex_product,
    determinants,
    fractions,
    refused,
    same,
)

#: Age, dose and pay. North has the first six rows, and south the others.
PEOPLE = np.random.default_rng(5).integers(1, 400, (11, 3)) / [1, 4, 8]
AGE, DOSE, PAY = fractions(PEOPLE).T
#: The order in which each owner has the rows, when they hold different columns of all of them.
ORDERS = {"north": [3, 10, 0, 7, 1, 9, 4, 2, 8, 6, 5], "south": [6, 2, 9, 1, 10, 5, 0, 8, 3, 7, 4]}
PRIVATE = {"secure": 1, "private_result": True}


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def owners_files(owner, header, rows, visits):
    names = [f"P{i}" for i in ORDERS[owner]]
    visits_header, columns = visits
    labelled = [[name, *PEOPLE[int(name[1:]), columns]] for name in names]
    conditions = "where owners north/{0}|south/{0} and rows 5+"
    return {
        "people.csv": csv(header, rows),
        "grouped.csv": csv(f"body,,work\n{header}", rows),
        "numbered.csv": csv(f",{header}", [[i, *row] for i, row in enumerate(rows)]),
        "patients.csv": csv(header, rows),
        "patients.rules": f"pooled {conditions.format('patients')} and columns age,dose",
        "visits.csv": csv(visits_header, labelled),
        "records.csv": csv(visits_header, labelled),
        "records.rules": f"pooled:columns {conditions.format('records')}",
        "formulas.csv": csv(header, rows),
        "formulas.rules": "evaluate:sum(x0 * x0 - 2 * x0)",
    }


#: The text of each file of each owner.
OWNERS = {
    "north": owners_files("north", "age,dose,pay", PEOPLE[:6], ("name,age,dose", [0, 1])),
    "south": owners_files("south", "dose,age,pay", PEOPLE[6:, [1, 0, 2]], ("name,pay", [2])),
}


def tables(cluster, name):
    """The two owners' data sets of this name, with each owner on each version in turn."""
    for side in (0, 1):
        yield cluster.remote(name, side, "north"), cluster.remote(name, 1 - side, "south")


def covariance(x, y):
    return ((x - x.mean()) * (y - y.mean())).sum() / (len(x) - 1)


def line(x, y):
    """The intercept and the slope of least squares."""
    slope = covariance(x, y) / covariance(x, x)
    return [y.mean() - slope * x.mean(), slope]


def check_statistics(client, table, other, exact, **options):
    """Of the column "age" and the column `other`, whose values are `exact`."""
    pair = table[["age", other]]
    fit = np.linalg.lstsq(np.column_stack([np.ones(len(table)), table["age"]]), table[other])[0]
    fit, mean, cov = client.compute(fit, pair.mean(0), np.cov(pair.T), **options)
    same(fit, line(AGE, exact))
    same(mean, [AGE.mean(), exact.mean()])
    same(cov, [[covariance(x, y) for y in (AGE, exact)] for x in (AGE, exact)])


def expressions(a, b):
    """One of each kind of step, for lazy arrays and for arrays of fractions alike."""
    return [
        3 * a @ b - a,
        (a**2 * a[:, :1]).sum((0, 2)) + 7,
        np.concatenate([a, b], axis=1)[::-1, [5, 0, 0], 1:].transpose(2, 0, 1).reshape(2, 9),
        np.tensordot(a, b, 0).trace(axis1=2, axis2=3)[0] / 4,
        -np.broadcast_to(b.diagonal(), (2, 3, 3)),
    ]


def check_expressions(client, left, right, a, b):
    left, right, a, b = client.array(left), client.array(right), fractions(a), fractions(b)
    results = client.compute(*expressions(left, right), secure=1)
    for result, exact in zip(results, expressions(a, b), strict=True):
        same(result, exact)
    same((np.linalg.det(right) - left[:, 0, 0]).compute(), determinants(b) - a[:, 0, 0])


def lazy_own_arrays(client, cluster):
    check_expressions(client, X, Y, X, Y)
    z, a = client.array(Z), client.array(A % 257)
    complex_product(np.einsum("nij,njk->nik", z, z.conj().conj()).compute(), Z)
    same((a * a + 1).sum(1).compute(field=257), ((A % 257) ** 2 + 1).sum(1) % 257)


def lazy_data_sets(client, cluster):
    check_expressions(client, cluster.remote("x"), cluster.remote("y", 1), X, Y)


def work_at_one_source(client, cluster):
    for side in (0, 1):
        a = client.array(cluster.remote("a", side))
        results = client.compute(*expressions(a, a[:, :3]))
        exact = expressions(fractions(A), fractions(A[:, :3]))
        for result, expected in zip(results, exact, strict=True):
            same(result, expected)


def pooled_rows(client, cluster):
    """Their headers have one row, or names of groups above it, or a cell for row numbers."""
    for name in ("people", "grouped", "numbered"):
        for owners in tables(cluster, name):
            check_statistics(client, np.concatenate([*map(client.array, owners)]), "pay", PAY)


def pooled_rows_under_a_rule(client, cluster):
    for owners in tables(cluster, "patients"):
        table = np.concatenate([*map(client.array, owners)])
        check_statistics(client, table, "dose", DOSE, secure=1, byzantine=1)
        for lazy in (table["pay"].sum(), table["age"][1:].sum(), table["age"][:6].sum()):
            refused(csacodes.PermissionDenied, lazy.compute, secure=1)


def pooled_columns(client, cluster):
    """Each owner sorts its rows by label, and both must reach one order."""
    for name, options in (("visits", {}), ("records", PRIVATE)):
        for owners in tables(cluster, name):
            table = np.concatenate([*map(client.array, owners)], axis=1)
            check_statistics(client, table, "pay", PAY, **options)


def files_are_paired_by_label(client, cluster):
    for north, south in tables(cluster, "people"):
        result = client.einsum("j,j->", north, frame(PEOPLE[:6])[["pay", "age", "dose"]])
        same(result, (fractions(PEOPLE[:6]) ** 2).sum(1))
        same(client.matmul(south, weights()), (2 * AGE + 3 * DOSE + 5 * PAY)[6:])
        refused(csacodes.InvalidInput, client.matmul, south, weights().rename({"age": "year"}))


def a_rule_names_a_formula(client, cluster):
    for north, _ in tables(cluster, "formulas"):
        rows = fractions(PEOPLE[:6])
        same(client.evaluate("sum(t*t - 2*t)", {"t": north}), (rows * rows - 2 * rows).sum(1))
        refused(csacodes.PermissionDenied, client.evaluate, "sum(t*t - 3*t)", {"t": north})


def frame(rows):
    import pandas as pd

    return pd.DataFrame(rows, columns=["age", "dose", "pay"])


def weights():
    return frame([[2, 3, 5]]).loc[0, ["pay", "age", "dose"]]


def store_tables(client, cluster):
    client.store(frame(PEOPLE), name="people", secure=1, stragglers=0)
    client.store(B, name="b", secure=1, stragglers=0)
    for side, (north, _) in enumerate(tables(cluster, "formulas")):
        client.store(north, name=f"formulas-{side}", secure=1, stragglers=0)


def use_stored_tables(client, cluster):
    people = client.handle("people")
    same(client.matmul(people, weights()), 2 * AGE + 3 * DOSE + 5 * PAY)
    check_statistics(client, client.array(people), "pay", PAY)
    check_expressions(client, A, client.handle("b"), A, B)
    rows = fractions(PEOPLE[:6])
    for side in (0, 1):
        ruled = {"t": client.handle(f"formulas-{side}")}
        same(client.evaluate("sum(t*t - 2*t)", ruled), (rows * rows - 2 * rows).sum(1))
        refused(csacodes.PermissionDenied, client.evaluate, "sum(t)", ruled)


def release_tables(client, cluster):
    for handle in client.handles():
        client.release(handle)
    assert client.handles() == []


def a_job_is_checked_by_default(client, cluster):
    job = client.submit("det", cluster.remote("b"), secure=1)
    same(job.result(), determinants(fractions(B)))
    assert job.report.checked, job.report
    assert not job.report.warnings, job.report


def commands(client, cluster):
    def run(*arguments):
        way = ["--cluster", cluster.address, "--tls", str(Path(cluster.certs, "client"))]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main([*arguments, *way, "--json"]) == 0
        return json.loads(output.getvalue())

    owners = [f"source://{each.address}/patients" for each in next(tables(cluster, "patients"))]
    fit = run("regress", *owners, "--target=dose", "--select=age", "--secure=1")["result"]
    assert (fit["rows"], fit["columns"]) == (["(intercept)", "age"], ["dose"])
    same(np.ravel(fit["values"]), line(AGE, DOSE))
    assert isinstance(run("jobs"), list)


STUDIES = [
    Scenario(lazy_own_arrays),
    Scenario(lazy_data_sets),
    Scenario(work_at_one_source),
    Scenario(pooled_rows),
    Scenario(pooled_rows_under_a_rule),
    Scenario(pooled_columns),
    Scenario(files_are_paired_by_label),
    Scenario(a_rule_names_a_formula),
    Scenario(store_tables, use_stored_tables, use_stored_tables, release_tables),
    Scenario(a_job_is_checked_by_default),
    Scenario(commands),
]
