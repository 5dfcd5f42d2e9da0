"""What real workers receive is uniform for any `secure` of them, and its noise is never reused."""

import contextlib
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes import CSA, LCC, MatDot
from csacodes.field import default_primes
from tests.secrecy.chance import assert_random, is_jointly_uniform
from tests.secrecy.views import (
    TABLES,
    WORKERS,
    Noise,
    labels_in,
    noise_of,
    shares_in,
    stored_in,
)

ways = pytest.mark.parametrize("way", ["array", "source", "remote"])
kinds = pytest.mark.parametrize("kind", ["integers", "floats"])
levels = pytest.mark.parametrize("secure", [1, 2])


@contextlib.contextmanager
def way_in(cluster, way, name, address=None):
    """A client, and a table as the operand that takes this way to the workers."""
    source = cluster.sources[0].address
    options = {"source": source} if way == "source" else {}
    with csacodes.Client(address or cluster.address, **options) as client:
        yield client, csacodes.Remote(source, name) if way == "remote" else TABLES[name]
        for handle in client.handles():
            client.release(handle)


def run(client, recorder, *arguments, secure, **options):
    """A job's report, and the noise in all that its workers received."""
    job = client.submit(*arguments, secure=secure, **options)
    job.result()
    return job.report, noise_of(shares_in(recorder.take()), job.report.code, secure)


@ways
@kinds
@levels
def test_noise_is_fresh_for_each_job_input_group_and_prime(watched, recorder, way, kind, secure):
    noise = []
    with way_in(watched, way, kind) as (client, x):
        for code in (CSA(2, 1), CSA(2, 1), None):
            report, runs = run(client, recorder, "matmul", x, x, secure=secure, code=code)
            assert len(report.moduli) > 1
            assert len(runs) == 2 * report.code.groups * len(report.moduli) * secure
            noise += runs
    assert_random(noise)


@ways
@kinds
@levels
def test_noise_is_fresh_for_each_round(watched, cramped, recorder, way, kind, secure):
    with way_in(watched, way, kind, cramped) as (client, x):
        report, noise = run(client, recorder, "matmul", x, x, secure=secure, code=CSA(1, 1))
    assert report.rounds > 1
    assert len(noise) == report.rounds * 2 * len(report.moduli) * secure
    assert_random(noise)


def test_other_codes_operations_and_numbers_get_noise_too(client, recorder):
    x = TABLES["integers"]
    noise = []
    for code, *arguments in (
        (LCC(2), "matmul", x, x),
        (MatDot(2), "matmul", x, x),
        (None, "matmul", x * 1j, x.astype(object) << 70),
        (None, "einsum", "ij,ij,ij->", x, x, x),
        (None, "evaluate", "x.T @ x - y", {"x": x, "y": x}),
        (None, "det", x.reshape(-1, 2, 2)),
    ):
        noise += run(client, recorder, *arguments, secure=1, code=code)[1]
    assert_random(noise)


@levels
def test_noise_is_fresh_for_each_piece_of_a_long_share(client, recorder, secure):
    x = np.zeros((1, 750_000), np.int8)
    _, noise = run(client, recorder, "einsum", "i->", x, secure=secure, code=CSA(1, 1))
    client.store(x, secure=secure, stragglers=0, result_bits=8)
    calls = recorder.take()
    assert all(len(call.requests) > 2 for call in calls if call.method == "Upload")
    assert_random(noise + noise_of(stored_in(calls), LCC(1), secure))


@ways
@kinds
@levels
def test_storing_again_draws_new_noise(watched, recorder, way, kind, secure):
    with way_in(watched, way, kind) as (client, x):
        for name in ("table", "table", "other"):
            handle = client.store(x, name=name, secure=secure, stragglers=0)
        spreads = stored_in(recorder.take())
        # The operand that meets stored data is as secret as that, though the job does not ask.
        client.matmul(handle, x)
        noise = noise_of(shares_in(recorder.take()), LCC(1), secure)
    assert len(spreads) == 3 * len({spread.prime for spread in spreads}) > 3
    assert_random(noise + noise_of(spreads, LCC(1), secure))


def test_data_stored_in_groups_gets_noise(client, recorder):
    for _ in range(2):
        client.store(TABLES["integers"], secure=1, stragglers=0, code=LCC(2))
    assert_random(noise_of(stored_in(recorder.take()), LCC(2), 1))


@levels
def test_the_label_of_stored_data_is_shared_with_new_noise(client, recorder, secure):
    times, [prime] = 50, default_primes(1)
    for _ in range(times):
        client.store([1.5], name="label", secure=secure, stragglers=0, result_bits=8)
    labels = labels_in(recorder.take(), prime)
    assert len(labels) == times
    runs = np.array([each.values for each in noise_of(labels, LCC(1), secure)])
    # A label is too short to judge alone, so each of its rows of noise is joined over all stores.
    noise = [Noise(prime, runs[row::secure].ravel()) for row in range(secure)]
    assert_random(noise)


@levels
def test_the_names_of_stored_columns_are_shared_with_new_noise(client, recorder, secure):
    frame = pd.DataFrame({f"salary in month {month}": [1, 2] for month in range(40)})
    for _ in range(2):
        client.store(frame, secure=secure, stragglers=0)
    calls = recorder.take()
    assert not any(b"salary" in data for call in calls for data in call.requests)
    assert_random(noise_of(labels_in(calls, *default_primes(1), "axis_labels"), LCC(1), secure))


@ways
@levels
def test_any_x_workers_see_every_combination_equally_often(watched, recorder, way, secure):
    """The symbols as they arrive, with no algebra, in a field small enough to count them in."""
    with way_in(watched, way, "zeros") as (client, x):
        client.einsum("ij->", x, secure=secure, field=11, code=CSA(1, 1))
        client.store(x, secure=secure, field=11, stragglers=0)
    calls = recorder.take()
    [shared], [stored] = shares_in(calls), stored_in(calls)
    for rows in (shared.rows, stored.rows):
        for coalition in combinations(range(WORKERS), secure):
            assert is_jointly_uniform(rows[list(coalition)], 11)
        # One more worker does learn the data: its symbol follows from the others'.
        assert np.unique(rows[: secure + 1], axis=1).shape[1] == 11**secure
    # Nor do two shares of the same data say anything about each other.
    for point, row in zip(shared.points, shared.rows, strict=True):
        assert is_jointly_uniform(np.stack([row, stored.rows[stored.points.index(point)]]), 11)
