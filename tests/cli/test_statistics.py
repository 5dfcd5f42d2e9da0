"""mean, cov and regress, and a source's text files as one item."""

import csv

import numpy as np
import pytest

from tests.support import command

TABLE = np.array([[30, 1, 12], [40, 3, 19], [50, 2, 19], [60, 5, 28], [70, 4, 30]])


@pytest.fixture
def tables(cluster, data_folder):
    texts = {
        "clinic": 'age,"=dose, mg",outcome\n30,1,12\n40,3,19\n50,2,19\n',
        "ward": '"=dose, mg",age,outcome\n5,60,28\n4,70,30\n',
    }
    for name, text in texts.items():
        (data_folder / f"{name}.csv").write_text(text)
    yield [f"source://{s.address}/{name}" for s, name in zip(cluster.sources, texts, strict=True)]
    for name in texts:
        (data_folder / f"{name}.csv").unlink()


def run(cluster, *arguments):
    done = command(*arguments, "--cluster", cluster.address, "--secure", 1)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_file_of_covariances_has_the_names_as_text(cluster, tables, tmp_path):
    assert "sums of products" in run(cluster, "cov", *tables, "-o", tmp_path / "cov.csv")
    header, *rows = csv.reader((tmp_path / "cov.csv").read_text().splitlines())
    assert header[1:] == [row[0] for row in rows] == ["age", "'=dose, mg", "outcome"]
    np.testing.assert_allclose(np.array([row[1:] for row in rows], float), np.cov(TABLE.T))


def test_means_and_a_fit_are_printed_with_names(cluster, tables, data_folder):
    lines = run(
        cluster, "mean", tables[0], data_folder / "ward.csv", "--select", "outcome,age", "-q"
    )
    assert [line.split() for line in lines.splitlines()] == [
        ["mean"],
        ["outcome", "21.6"],
        ["age", "50.0"],
    ]
    lines = run(cluster, "regress", *tables, "--target", "outcome", "--no-intercept", "-q")
    fit = [float(line.split()[-1]) for line in lines.splitlines()[1:]]
    np.testing.assert_allclose(fit, np.linalg.lstsq(TABLE[:, :2], TABLE[:, 2])[0])
    done = command("regress", *tables, "--target", "pay", "--cluster", cluster.address)
    assert done.returncode == 2
    assert "column 'pay' in 'clinic' at" in done.stderr


def test_a_sources_file_is_one_item_as_a_local_one_is(cluster, tables, data_folder, tmp_path):
    run(cluster, "evaluate", "x.T @ x", f"x={tables[0]}", "-o", tmp_path / "gram.npy")
    assert np.load(tmp_path / "gram.npy").tolist() == (TABLE[:3].T @ TABLE[:3]).tolist()
    batch, a = f"source://{cluster.sources[0].address}/a", np.load(data_folder / "a.npy")
    for flags, subscripts, expected in [
        ([], "ij->", a.sum((1, 2))),
        (["--single"], "bij->", a.sum()),
    ]:
        run(cluster, "einsum", subscripts, batch, *flags, "-o", tmp_path / "sum.npy")
        assert np.load(tmp_path / "sum.npy").tolist() == expected.tolist()
