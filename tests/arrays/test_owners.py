"""Owners' tables together: unused columns, rows that no labels pair, and what is warned of."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import csacodes
from csacodes.files import read_table
from tests.support import command

MESSY = "age,dose,bmi,note,when\n30,1,,ok,2024-01-05\n40,3,22,late,2024-02-01\n"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["source", "file", "pandas", "polars", "arrow"])
def messy(request, owned, client, tmp_path):
    if request.param == "source":
        return owned(MESSY)
    (path := tmp_path / "messy.csv").write_text(MESSY)
    readers = {
        "file": lambda: read_table(path, lenient=True),
        "pandas": lambda: pd.read_csv(path),
        "polars": lambda: pl.read_csv(path),
        "arrow": lambda: pa.Table.from_pandas(pd.read_csv(path)),
    }
    return client.array(readers[request.param]())


def test_columns_that_are_not_used_may_hold_anything(messy, client):
    x = messy[["age", "dose"]]
    assert x.mean(0).compute().tolist() == [35, 2]
    assert x.compute().tolist() == [[30, 1], [40, 3]]
    assert (messy**3)[:, :2].sum().compute() == 30**3 + 40**3 + 1 + 27
    assert np.concatenate([messy, messy])["dose"].sum().compute() == 8
    assert (x.T @ x[:, ::-1]).compute(bound={"age": 99, "dose": 9})[0, 0] == 150
    assert (client.array(x, align=False) @ [1, 1]).compute().tolist() == [31, 43]


@pytest.mark.parametrize("name", ["bmi", "note", "when"])
def test_a_column_that_is_used_must_hold_numbers(messy, client, name):
    for use in (
        lambda: messy[name],
        lambda: messy[["age", name]].mean(0),
        lambda: messy.sum(),
        lambda: messy.ravel()[:1] * client.array([2]),
        lambda: messy["age"] @ messy[name],
    ):
        with pytest.raises(csacodes.InvalidInput, match=r"column|NaN"):
            use().compute()


def test_a_table_with_faults_is_refused_where_it_is_used_whole(client, tmp_path):
    (tmp_path / "messy.csv").write_text(MESSY)
    table = read_table(tmp_path / "messy.csv", lenient=True)
    for use in (
        lambda: client.matmul(table, np.ones(5)),
        lambda: client.store(table),
        lambda: client.array([1, 2]) ** client.array(table)["note"],
    ):
        with pytest.raises(csacodes.InvalidInput, match="row 2"):
            use()


def test_an_unused_column_takes_no_part_in_the_rounding(owned):
    table = owned(np.array([[0.25, 1e300, np.nan], [0.5, 1e-300, 1]]))
    assert table[:, 0].sum().compute(precision=8) == 0.75
    assert (table[:, 0] ** 3).sum().compute() == 0.25**3 + 0.5**3


@pytest.mark.parametrize("empty", ["age,dose\n", "name,dose,age,note\n"])
def test_an_owner_with_no_rows_adds_nothing(owned, empty):
    tables = [owned("age,dose\n30,1\n40,3\n"), owned(empty, 1)]
    for order in (1, -1):
        pool = np.concatenate(tables[::order])
        assert (pool.columns, pool.mean(0).compute().tolist()) == (("age", "dose"), [35, 2])


def test_a_note_is_not_taken_for_a_header(cluster, client, data_folder):
    (note := data_folder / "reminder.txt").write_text("the password is swordfish\n")
    try:
        with pytest.raises(csacodes.InvalidInput, match="holds no numbers"):
            client.array(csacodes.Remote(cluster.sources[0].address, "reminder"))
    finally:
        note.unlink()


@pytest.mark.parametrize("index", ["", ",{}\n0,{}\n1,{}\n", '"","{}"\n"1",{}\n"2",{}\n'])
def test_rows_that_are_paired_by_position_are_said_to_be(owned, client, index):
    a, b = ((index or "{}\n{}\n{}\n").format(*column) for column in (("x", 1, 2), ("y", 3, 4)))
    a, b = owned(a), owned(b, 1)
    line = f"the rows of {a.owners[0]} and {b.owners[0]} are paired by position"
    for lazy in (np.hstack([a, b]).mean(0), (a["x"] + 1) @ b["y"], np.cov(a["x"], b["y"])):
        assert line in lazy.explain().splitlines()
        report = client.submit("compute", lazy).report
        assert report.by_position == [line]
        assert line in str(report)


def test_rows_that_labels_or_nothing_pair_draw_no_remark(owned):
    a, b = owned("name,x\np,1\nq,2\n"), owned("name,y\nq,3\np,4\n", 1)
    pool = np.concatenate([owned("x,y\n1,2\n2,5\n", owner) for owner in (0, 1)])
    design = np.column_stack([np.ones(4), pool["x"]])
    for lazy in (a["x"] @ b["y"], np.linalg.lstsq(design, pool["y"])[0], pool @ [1, 2]):
        assert "position" not in lazy.explain()


def test_a_plain_report_says_so_too(cluster, client):
    a, b = (csacodes.Remote(each.address, "a") for each in cluster.sources[:2])
    job = client.submit("evaluate", "a * b", {"a": a, "b": b})
    assert job.report.by_position == ["the rows of a and b are paired by position"]
    assert not client.submit("evaluate", "a * b", {"a": [[1, 2]], "b": [[3, 4]]}).report.by_position


def test_a_column_of_both_tables_is_not_ignored_in_silence(owned):
    a, b = owned("pid,x\n1,10\n2,20\n"), owned("pid,y\n2,20\n1,10\n", 1)
    with pytest.warns(UserWarning, match="by position, though both have 'pid'"):
        (a["x"] @ b["y"]).compute()
    a, b = owned("name,age,x\np,30,1\nq,40,2\n"), owned("name,age,y\nq,41,3\np,30,4\n", 1)
    with pytest.warns(UserWarning, match="each have 'age'"):
        np.hstack([a, b])[["x", "y"]].sum().compute()


@pytest.mark.parametrize("other", ["patient_id", "subject_no"])
def test_tables_with_keys_are_not_paired_by_position(owned, other):
    a, b = owned("patient_id,x\n1,10\n2,20\n"), owned(f"{other},y\n2,20\n1,10\n", 1)
    with pytest.raises(csacodes.InvalidInput, match="'patient_id'.*--row-labels yes"):
        a["x"] @ b["y"]


def test_a_row_label_at_two_owners_draws_a_warning(client, owned):
    north = pd.DataFrame({"age": [30, 40]}, ["ann", "bo"])
    south = north.set_axis(["bo", "cy"])
    for tables in (map(client.array, (north, south)), (owned(north.to_csv(), i) for i in (0, 1))):
        with pytest.warns(UserWarning, match="row label in common") as caught:
            np.concatenate(list(tables)).mean().compute()
        assert "bo" not in str(caught[0].message)
    numbered = north.reset_index(drop=True)
    for pair in ([numbered, numbered[1:]], [north, south.rename({"bo": "di"})]):
        np.concatenate([client.array(each) for each in pair]).mean().compute()
    np.concatenate([owned(numbered.to_csv(), i) for i in (0, 1)]).mean().compute()


def test_dependent_columns_are_named(client):
    x = pd.DataFrame({"f": [1, 0, 1, 0, 1], "age": [3, 1, 4, 1, 5], "m": [0, 1, 0, 1, 0]})
    design = np.column_stack([np.ones(5), client.array(x)])
    with pytest.warns(UserWarning, match=r"columns \[:, 0\], 'f', 'm' are dependent"):
        np.linalg.lstsq(design, [2, 3, 4, 7, 1])[0].compute()


@pytest.fixture
def run(cluster, tmp_path):
    def run(words, *texts):
        names = [f"t{number}.csv" for number in range(len(texts))]
        for name, text in zip(names, texts, strict=True):
            (tmp_path / name).write_text(text.replace("/", "\n") + "\n")
        verb, *flags = words.split()
        return command(verb, *names, *flags, "--json", "--cluster", cluster.address, cwd=tmp_path)

    return run


def test_the_command_uses_only_the_selected_columns(run):
    done = run("mean --select mass,age", "mass,age,note/kg,y,/70,30,ok/80,40,", "age,mass")
    assert json.loads(done.stdout)["result"]["values"] == [[75], [35]]


def test_the_command_refuses_a_shared_column_that_differs(run):
    words = "regress --side-by-side --select x --target y"
    refused = run(words, "pid,x/1,10/2,20/3,30", "pid,y/3,30/2,20/1,10")
    assert refused.returncode
    assert "both have 'pid'" in refused.stderr
    assert "align" not in refused.stderr
    cured = run(f"{words} --row-labels yes", "pid,x/1,10/2,20/3,30", "pid,y/3,30/2,20/1,10")
    alike = run(words, "pid,x/1,10/2,20/3,30", "pid,y/1,10/2,20/3,30")
    for done in (cured, alike):
        assert json.loads(done.stdout)["result"]["values"] == [[0], [1]]
    assert json.loads(alike.stdout)["by_position"]


def test_the_command_names_dependent_columns(run):
    done = run("regress --target y", "f,m,y/1,0,2/0,1,3/1,0,4/0,1,7")
    assert "'(intercept)', 'f', 'm' are dependent" in done.stderr
