"""What must work in every mix of versions. To add a case, write a step and list it in SCENARIOS.

A step takes a client and a `driver.Cluster`. It runs in a process of either version, so this file
uses only the public names of csacodes, and nothing from the other tests.
"""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import csacodes

#: Healthy workers of each version.
WORKERS = 6

_rng = np.random.default_rng(11)
#: The data sets of every source.
DATA = {
    "a": _rng.integers(-(10**9), 10**9, (3, 4, 3)),
    "b": _rng.integers(-(10**9), 10**9, (3, 3, 3)),
    "x": _rng.normal(size=(3, 4, 3)),
    "y": _rng.normal(size=(3, 3, 3)),
    "z": _rng.normal(size=(3, 3, 3)) + 1j * _rng.normal(size=(3, 3, 3)),
    "table": _rng.integers(-8000, 8000, (1, 20, 3)) / 8,
}
A, B, X, Y, Z, TABLE = DATA.values()
DATA["mixed"] = X * np.array([1, 1e18, 1e-25])


class Source(NamedTuple):
    flags: tuple[str, ...] = ()
    #: Release 0.1.0 cannot run it, so a scenario that uses it needs later "sources".
    later: bool = False
    folder: str = "data"


SOURCES = {
    "open": Source(),
    "strict": Source(
        (
            "--min-secure=1",
            "--require-private-result",
            "--allow-operations=einsum:ij,ik->jk",
            "--allow-clients=client",
            "--allow-workers=old-*,new-*",
            "--bound=1000",
        )
    ),
    "ruled": Source(
        (
            "--allow-operations=einsum:ij,ik->jk where all from self and all shape 1,20+,*",
            "--bound=1000,1000,1000",
        ),
        later=True,
    ),
    "north": Source(later=True, folder="north"),
    "south": Source(later=True, folder="south"),
}


def fractions(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array).astype(object))


def determinants(stack):
    """Leibniz's formula."""
    return [
        sum(
            (-1) ** sum(i > j for i, j in itertools.combinations(order, 2))
            * math.prod(matrix[row, column] for row, column in enumerate(order))
            for order in itertools.permutations(range(len(matrix)))
        )
        for matrix in stack
    ]


def same(result, exact):
    """Equal to the exact value, rounded once if the result is a float."""
    result, exact = np.asarray(result), np.asarray(exact, object)
    if result.dtype.kind == "f":
        exact = exact.astype(float)
    assert result.tolist() == exact.tolist(), f"{result.tolist()} is not {exact.tolist()}"


def close(result, exact):
    """For floats of about 1, of which release 0.1.0 may lose the last few bits."""
    assert (result.dtype, result.shape) == (np.float64, np.shape(exact))
    np.testing.assert_allclose(result, np.array(exact, float), rtol=0, atol=1e-14)


def complex_product(result, z):
    real, imaginary = fractions(z.real), fractions(z.imag)
    close(result.real, real @ real - imaginary @ imaginary)
    close(result.imag, real @ imaginary + imaginary @ real)


def refused(kind, call, *arguments, **options):
    """The message of the error that the call must raise."""
    try:
        call(*arguments, **options)
    except kind as error:
        return str(error)
    raise AssertionError(f"no {kind.__name__} was raised")


def four_operations(client, left, right, a, b, **options):
    """`left` and `right` are operands that hold the arrays `a` and `b`."""
    check = close if a.dtype.kind == "f" else same
    a, b = fractions(a), fractions(b)
    check(client.matmul(left, right, **options), a @ b)
    check(client.einsum("ij,jk->ki", left, right, **options), (a @ b).transpose(0, 2, 1))
    check(client.det(right, **options), determinants(b))
    check(client.evaluate("3 * a @ b - a", {"a": left, "b": right}, **options), 3 * a @ b - a)


def integer_arrays(client, cluster):
    four_operations(client, A, B, A, B)


def float_arrays(client, cluster):
    four_operations(client, X, Y, X, Y)


def secret_arrays(client, cluster):
    four_operations(client, X, Y, X, Y, secure=1)
    same(client.det([[10**40, 1], [1, 10**40]], secure=1), 10**80 - 1)


def complex_numbers(client, cluster):
    complex_product(client.matmul(Z, Z), Z)
    complex_product(client.einsum("ij,jk->ik", cluster.remote("z"), Z, secure=1), Z)


def many_small_numbers(client, cluster):
    """A share takes several messages. On a CPU that multiplies bytes, the primes may be bytes."""
    a, b = (np.random.default_rng(1).integers(0, 2, shape) for shape in [(9000, 100), (100, 3)])
    same(client.matmul(a, b, secure=1), a @ b)


def codes_and_fields(client, cluster):
    for code in (csacodes.CSA(2, 1), csacodes.LCC(2), csacodes.MatDot(2)):
        result = client.matmul(A % 257, B % 257, field=257, code=code, secure=1)
        same(result, fractions(A) @ fractions(B) % 257)


def through_a_source(client, cluster):
    for source, a, b in zip(cluster.sources["open"], (A, X), (B, Y), strict=True):
        with cluster.client(source=source) as through:
            four_operations(through, a, b, a, b, secure=1)


def remote_integers(client, cluster):
    four_operations(client, cluster.remote("a"), cluster.remote("b", 1), A, B)


def remote_floats(client, cluster):
    four_operations(client, cluster.remote("x"), cluster.remote("y", 1), X, Y)
    close(client.matmul(X, cluster.remote("y"), secure=1), fractions(X) @ fractions(Y))


def declared_bound_and_precision(client, cluster):
    table = fractions(TABLE[0])
    for options in ({"bound": 1000}, {"precision": 30}):
        result = client.einsum("ij,ik->jk", cluster.remote("table"), TABLE, **options)
        same(result, [table.T @ table])


def private_result(client, cluster):
    options = {"secure": 1, "private_result": True}
    same(client.matmul(A, B, **options), fractions(A) @ fractions(B))
    result = client.einsum("ij,jk->ik", cluster.remote("x"), cluster.remote("y", 1), **options)
    close(result, fractions(X) @ fractions(Y))


def a_policy_allows(client, cluster):
    left, right = (cluster.remote("table", side, "strict") for side in (0, 1))
    result = client.einsum("ij,ik->jk", left, right, secure=1, private_result=True)
    same(result, [fractions(TABLE[0]).T @ fractions(TABLE[0])])


def a_policy_refuses(client, cluster):
    denied, allowed = csacodes.PermissionDenied, {"secure": 1, "private_result": True}
    for side in (0, 1):
        table = cluster.remote("table", side, "strict")
        refused(denied, client.einsum, "ij,ik->jk", table, table, secure=1)
        refused(denied, client.einsum, "ij,ik->jk", table, table, private_result=True)
        refused(denied, client.einsum, "ij,ik->ijk", table, table, **allowed)
        refused(denied, client.store, table, secure=1)
        with cluster.client("stranger") as stranger:
            refused(denied, stranger.einsum, "ij,ik->jk", table, table, **allowed)


def errors_keep_their_class(client, cluster):
    refused(csacodes.NotFound, client.det, cluster.remote("absent"))
    refused(csacodes.NotFound, client.handle, "absent")
    refused(csacodes.NotEnoughWorkers, client.matmul, A, B, secure=WORKERS)


def store(client, cluster):
    for name in "ax":
        client.store(DATA[name], name=name, secure=1, stragglers=0)
    for side, name in enumerate("by"):
        client.store(cluster.remote(name, side), name=name, secure=1, stragglers=0)
    client.store(Z, name="z", stragglers=0, share_with=["stranger"])


def use_stored(client, cluster):
    a, b, x, y, z = map(client.handle, "abxyz")
    assert (x.shape, x.secure, set(x.holders)) == (X.shape, 1, set(cluster.workers))
    four_operations(client, a, b, A, B)
    four_operations(client, x, y, X, Y)
    close(client.matmul(x, Y), fractions(X) @ fractions(Y))
    with cluster.client("stranger") as stranger:
        assert [handle.name for handle in stranger.handles()] == ["z"]
        complex_product(stranger.matmul(z, z), Z)


def release(client, cluster):
    assert sorted(handle.name for handle in client.handles()) == list("abxyz")
    assert all(worker["held_bytes"] for worker in client.status())
    for name in "abxyz":
        client.release(name)
    assert client.handles() == []


def status(client, cluster):
    workers = client.status()
    assert [worker["id"] for worker in workers] == cluster.workers
    keys = {"address", "domain", "state", "used", "late", "lies", "held_bytes"}
    assert all(keys <= set(worker) and worker["memory_limit_bytes"] == 2**31 for worker in workers)


def a_liar_and_a_straggler(client, cluster):
    """Five answers are needed and only five come, so the liar's is among them."""
    options = {"code": csacodes.LCC(1), "secure": 1, "byzantine": 1, "stragglers": 1}
    [liar] = [name for name in cluster.workers if name.endswith("corrupt")]
    [straggler] = [name for name in cluster.workers if name.endswith("hang")]
    integers = client.submit("matmul", A, B, **options)
    same(integers.result(), fractions(A) @ fractions(B))
    floats = client.submit("einsum", "ij,jk->ik", cluster.remote("x"), Y, **options)
    close(floats.result(), fractions(X) @ fractions(Y))
    for job in (integers, floats):
        assert job.report.liars == [liar], job.report
        assert straggler in job.report.stragglers, job.report


def no_spare_worker(client, cluster):
    result = client.einsum("ij,jk->ik", cluster.remote("x"), Y, secure=1)
    close(result, fractions(X) @ fractions(Y))


def exact_floats(client, cluster):
    units = np.array([1, 1e18, 1e-25])
    x, y = X * units, Y / units[:, None]
    same(client.matmul(x, y), fractions(x) @ fractions(y))
    for side, source in enumerate(cluster.sources["open"]):
        same(client.matmul(cluster.remote("x", side), y), fractions(X) @ fractions(y))
        same(client.matmul(cluster.remote("mixed", side), y), fractions(x) @ fractions(y))
        with cluster.client(source=source) as through:
            same(through.matmul(x, y), fractions(x) @ fractions(y))
            same(through.matmul(TABLE, [1, 2, 3], bound=[[1e3, 1e9, 1e6], None]), TABLE @ [1, 2, 3])


def suppliers_are_confirmed_or_refused(client, cluster):
    table = cluster.remote("table", 0, "ruled")
    refused(csacodes.PermissionDenied, client.einsum, "ij,ik->jk", TABLE, table)
    confirming = cluster.release != "0.1.0" or any("new" in name for name in cluster.workers)
    if confirming and csacodes.__version__ != "0.1.0":
        result = client.einsum("ij,ik->jk", table, table, code=csacodes.LCC(1))
        same(result, [fractions(TABLE[0]).T @ fractions(TABLE[0])])
    else:
        refused(csacodes.PermissionDenied, client.einsum, "ij,ik->jk", table, table)


class Scenario:
    """Its steps are played by the client of the mix and by that of the other version, in turn.

    `faults` are those of its first workers. `later` names the parties that must be later than
    release 0.1.0, out of "client", "user", "workers" and "sources"; other mixes leave it out.
    """

    def __init__(self, *steps, faults=(), workers=WORKERS, later=()):
        self.steps, self.faults, self.workers, self.later = steps, faults, workers, later

    def __str__(self):
        return "-".join([*(step.__name__ for step in self.steps), *self.faults])


SCENARIOS = [
    Scenario(status),
    Scenario(integer_arrays),
    Scenario(float_arrays),
    Scenario(secret_arrays),
    Scenario(complex_numbers),
    Scenario(many_small_numbers),
    Scenario(codes_and_fields),
    Scenario(through_a_source),
    Scenario(remote_integers),
    Scenario(remote_floats),
    Scenario(declared_bound_and_precision),
    Scenario(private_result),
    Scenario(a_policy_allows),
    Scenario(a_policy_refuses),
    Scenario(exact_floats, later=("client",)),
    Scenario(suppliers_are_confirmed_or_refused, later=("sources",)),
    Scenario(errors_keep_their_class),
    Scenario(store, use_stored, use_stored, release),
    Scenario(a_liar_and_a_straggler, faults=("corrupt", "hang")),
    Scenario(a_liar_and_a_straggler, faults=("hang", "corrupt")),
    Scenario(no_spare_worker, workers=3),
]
