"""Operands with labels are paired as pandas pairs them, or refused."""

import numpy as np
import pandas as pd
import pytest

import csacodes
from tests.support import assert_same, command

PATIENTS = pd.Index(["p7", "p2", "p9", "p4"], name="id")
X = pd.DataFrame(np.arange(1, 13).reshape(4, 3) ** 2, PATIENTS, ["dose", "age", "mass"])
W = pd.Series({"mass": 100, "age": 1, "dose": 10})
Y = pd.DataFrame(
    {"outcome": [0.5, 2.0**40, -3.25, 8.0]}, pd.Index(["p4", "p7", "p2", "p9"], name="id")
)


@pytest.fixture
def owned(cluster, data_folder):
    def remote(owner, name, frame):
        frame.to_csv(data_folder / f"{name}.csv")
        return csacodes.Remote(cluster.sources[owner].address, name)

    return remote


def test_a_frame_times_a_series_is_what_pandas_gives(cluster, client, owned):
    assert_same(client.matmul(X, W), X @ W)
    assert_same(client.matmul(W, X.T), W @ X.T)
    assert_same(client.matmul(Y.T, X), Y.T @ X)
    assert_same(client.matmul(owned(0, "x-table", X), W), X @ W)
    assert_same(client.matmul(Y.T, owned(0, "x-table", X)), Y.T @ X)
    assert_same(client.matmul(X, W, align=False), X.values @ W.values)
    with csacodes.Client(cluster.address, source=cluster.sources[0].address) as through:
        assert_same(through.matmul(X * 0.5, W), (X * 0.5) @ W)


def test_stored_data_keeps_its_labels(client, owned):
    x, w = client.store(X), client.store(W)
    assert_same(client.matmul(x, W), X @ W)
    remote = client.store(owned(0, "x-table", X), secure=1)
    assert_same(client.matmul(client.handle(remote.name), W), X @ W)
    client.release(remote)
    assert_same(client.matmul(X, w), X @ W)
    assert_same(client.matmul(Y.T, x), Y.T @ X)
    with pytest.raises(csacodes.InvalidInput, match="stored data cannot be reordered"):
        client.matmul(x, w)
    assert_same(client.matmul(client.handle(x.name), W), X @ W)  # From the workers' shares.
    with pytest.raises(csacodes.InvalidInput, match="stored data cannot be reordered"):
        client.matmul(X, client.handle(w.name))
    client.release(x)
    client.release(w)


def test_the_batch_and_every_axis_of_a_formula_are_aligned(client):
    other = (X * 0.5 + 1).iloc[::-1, ::-1] * [1e-9, 1, 1e9]
    same = other.loc[X.index, X.columns]
    assert_same(client.einsum("i,i->i", X, other), X * same)
    assert_same(client.evaluate("x - y", {"x": X, "y": other}), X - same)
    assert_same(client.evaluate("x @ w", {"x": [X], "w": [W]}), [X @ W])
    assert_same(client.einsum("ij,ik->jk", [X], [Y]), [X.T @ Y])
    assert_same(client.evaluate("x.T @ y", {"x": [X], "y": [Y]}), [X.T @ Y])


def test_the_columns_of_two_owners_are_aligned(client, owned):
    other = (X * 0.25)[["mass", "dose", "age"]]
    a, b = owned(0, "x-table", X), owned(1, "other", other)
    assert_same(client.evaluate("a + b", {"a": a, "b": b}), (X + other)[X.columns])
    assert_same(client.einsum("i,i->", a, b), (X * other).sum(axis=1))
    weights = W.to_frame("w") * 0.5
    assert_same(client.matmul(a, owned(1, "weights", weights)), X @ weights)


def test_the_rows_of_two_owners_are_aligned_where_they_are_summed(client, owned):
    x, shuffled = owned(0, "x-table", X), owned(1, "other", X.iloc[::-1])
    assert_same(
        client.matmul(owned(1, "y-wide", pd.concat([Y.T] * 2, ignore_index=True)), x)[:1], Y.T @ X
    )
    with pytest.raises(csacodes.InvalidInput, match="row labels stay private"):
        client.evaluate("a + b", {"a": x, "b": shuffled})


@pytest.mark.parametrize(
    ("w", "message"),
    [
        (W.rename({"age": "height"}), "different labels, as only the first has 'age'"),
        (W.reset_index(drop=True), "different labels"),
        (W.rename({"age": "mass"}), "only the first has 'age';"),
    ],
)
def test_labels_that_differ_are_refused(client, owned, w, message):
    with pytest.raises(ValueError, match="not aligned|duplicate"):
        X @ w
    stored = client.store(X)
    for x in (X, owned(0, "x-table", X), stored):
        with pytest.raises(csacodes.InvalidInput, match=message) as refusal:
            client.matmul(x, w)
        assert "align" not in str(refusal.value)
    client.release(stored)


def test_hidden_labels_that_differ_are_refused(client, owned):
    with pytest.raises(csacodes.InvalidInput, match="rows of b: they have different labels;"):
        client.matmul(Y.T.rename(columns={"p9": "p8"}), owned(0, "x-table", X))


def test_an_order_that_is_in_doubt_is_refused(client):
    square = pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], ["b", "a"])
    assert_same(client.matmul(square, square), square @ square)
    for attempt in (
        lambda: client.evaluate("x @ (w + v)", {"x": [X], "w": [W], "v": [[1, 2, 3]]}),
        lambda: client.evaluate("x @ x", {"x": [square]}),
    ):
        with pytest.raises(csacodes.InvalidInput, match="not clear which order"):
            attempt()
    with pytest.raises(csacodes.InvalidInput, match="items of a have different labels"):
        client.matmul([W, W[::-1]], [1, 2, 3])


def test_an_axis_without_labels_is_paired_by_position(client):
    assert_same(client.matmul(X, W.values), X @ W.values)
    assert_same(
        client.einsum("i,j->ij", X, X[::-1].values), X.values[:, :, None] * X.values[::-1, None]
    )


def test_the_command_aligns_files_by_their_headers_and_row_labels(cluster, tmp_path):
    X.to_csv(tmp_path / "x.csv")
    Y.to_csv(tmp_path / "y.csv")
    W.to_frame("w").to_csv(tmp_path / "w.csv")

    def run(*arguments):
        done = command(*arguments, "-o", "c.npy", "--cluster", cluster.address, cwd=tmp_path)
        return np.load(tmp_path / "c.npy") if done.returncode == 0 else done.stderr

    assert_same(run("matmul", "x.csv", "w.csv")[:, 0], X @ W)
    assert_same(run("evaluate", "x.T @ y", "x=x.csv", "y=y.csv"), X.T @ Y)
    assert_same(run("matmul", "x.csv", "w.csv", "--no-align")[:, 0], X.values @ W.values)
