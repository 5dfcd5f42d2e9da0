"""The limits that docs/arrays.md states, from both sides."""

import numpy as np
import pytest

import csacodes


def test_indices_are_limited_only_if_they_leave_the_client(client, owned, rng):
    values, picked = rng.integers(-9, 9, 1000), rng.integers(0, 1000, 600_000)
    assert client.array(values)[picked].sum().compute() == values[picked].sum()
    remote, fewer = owned(values), picked[:524_000]
    assert remote[fewer].sum().compute() == values[fewer].sum()
    with pytest.raises(csacodes.LimitExceeded, match="524288 indices"):
        remote[picked].sum().compute()


def test_a_step_makes_at_most_23_axes(client):
    x = np.arange(4).reshape((1,) * 22 + (2, 2))
    assert np.array_equal((client.array(x[0]) * client.array(x[0])).compute(), x[0] * x[0])
    assert np.array_equal((client.array(x).reshape(4) * 2).compute(), [0, 2, 4, 6])
    with pytest.raises(csacodes.InvalidInput, match="at most 23 axes"):
        (client.array(x) * client.array(x)).compute()


def test_a_pool_may_have_more_columns_than_a_source_sums_as_moments(owned, rng):
    table = rng.integers(-9, 9, (60, 800))
    pool = np.concatenate([owned(table[:30]), owned(table[30:], owner=1)])
    found = np.cov(pool, rowvar=False).compute(secure=1)
    np.testing.assert_allclose(found, np.cov(table, rowvar=False), atol=1e-12)
