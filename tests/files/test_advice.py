"""A file gives its table or a question, and every flag that a message offers is a right one."""

import argparse
import re

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes import InvalidInput
from csacodes.cli.read_flags import add_read_flags, read_options
from csacodes.files import ReadOptions, read_array, read_table, write_array
from tests.support import command

ADVICE = re.compile(r"(--[a-z-]+) (yes|no|none|comma|point|space|[\d,-]*\d)\b")
TABLE = [[5, 6], [7, 8]]


def options(*flags):
    parser = argparse.ArgumentParser(exit_on_error=False)
    add_read_flags(parser)
    return read_options(parser.parse_args(flags))


def outcomes(path, flags=()):
    """The tables that following the advice leads to, the first advice first."""
    try:
        return [read_array(path, options(*flags)).tolist()]
    except InvalidInput as error:
        advice = ADVICE.findall(getattr(error, "redacted", str(error)))
    assert advice or not flags, f"the advice {flags} leads nowhere"
    assert not {flag for flag, _ in advice} & set(flags), "the same question is asked twice"
    return [table for each in advice for table in outcomes(path, (*flags, *each))]


@pytest.fixture
def save(tmp_path):
    def save(text, name="a.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("text", "tables"),
    [
        # One answer.
        (",0,1\n0,5,6\n2,7,8\n", [TABLE]),
        (",0,2\n3,5,6\n1,7,8\n", [TABLE]),
        (",0\n3,5\n1,7\n", [[[5], [7]]]),
        ("a,b,name\n5,6,x\n7,8,y\n", [TABLE]),
        ("5,6,x\n7,8,y\n", [TABLE]),
        ("0,1,2\n5,6,x\n7,8,y\n", [TABLE]),
        ("0,1\n5,True\n7,False\n", [[[5, 1], [7, 0]]]),
        ("a,name,b\n5,x,6\n7,y,8\n", [TABLE]),
        ("a,b,when\n5,6,2024-01-01\n7,8,2024-01-02\n", [TABLE]),
        ("a,b,note\n5,6,\n7,8,late\n5,6,\n", [[*TABLE, [5, 6]]]),
        ("Ann,5,6,Room 1\nBob,7,8,Room 2\n", [TABLE]),
        ("Ann;x;1,5\nBob;y;2,5\n", [[[1.5], [2.5]]]),
        ("a,name\n5,x\n7,y\n", [[[5], [7]]]),
        ("p,q,r,s,a\nk,l,m,n,5\no,p,q,r,7\n", [[[5], [7]]]),
        ("x,2\n5,6\n7,8\n", [TABLE]),
        ("Year,2024\nx,y\n5,6\n7,8\n", [TABLE]),
        ("1a,5,6\n1b,7,8\n", [TABLE]),
        ("a,b\n1,True\n2,False\n", [[[1, 1], [2, 0]]]),
        ("TRUE;1,5\nfalse;2\n", [[[1, 1.5], [0, 2]]]),
        ("True,False\nFalse,False\n", [[[1, 0], [0, 0]]]),
        ("true,pred\n5,6\n7,8\n", [TABLE]),
        (",False,True\nx,5,6\ny,7,8\n", [TABLE]),
        (" 0.5D+01 0.6D+01\n 0.7d1 80D-1\n", [TABLE]),
        ("0.5D+01,6\n7,'8\n", [TABLE]),
        ('"a","b"\n"2",5,6\n"9",7,8\n', [TABLE]),
        # Two readings, and an answer for each.
        ("0\n5\n6\n7\n", [[[5], [6], [7]], [[0], [5], [6], [7]]]),
        ("0,1\n5,6\n7,8\n", [TABLE, [[0, 1], *TABLE]]),
        ("0,1\n5.5,6\n7.0,8\n", [[[5.5, 6], [7, 8]], [[0, 1], [5.5, 6], [7, 8]]]),
        ("name,2020,2025\nx,5,6\ny,7,8\n", [TABLE, [[2020, 2025], *TABLE]]),
        ("patient_id,a,b\n1,5,6\n4,7,8\n", [TABLE, [[1, 5, 6], [4, 7, 8]]]),
        ("Subject,a,b,sex\n1,5,6,f\n4,7,8,m\n", [TABLE, [[1, 5, 6], [4, 7, 8]]]),
        # Only the file can be corrected.
        ("x,y\n-,-\n5,6\n7,8\n", []),  # Skipping the row would lose the names above it.
        ("a,b,userID\n5,6,1\n7,8,1\n", []),  # Without its key, it would be paired by position.
        ("NaN,1.5\n2.5,3.5\n", []),
        ("1.5,NaN\n2.5,3.5\n", []),
        ("1.5,2\nNA,3.5\n", []),
        ("1,,3\n4,5,6\n", []),
        ("1,2\n3,x\n", []),
        ("1,2\n" * 99 + "3,late\n" * 50, []),
        (",-2,3.5\n4,5,6\n", []),
        ("about 1.5,2\n4,5\n6,7\n", []),
        ("1O,2\n3,4\n5,6\n", []),
        ("1,2\n3,4\nx,6\n", []),
        ("$1,2\n$3,4\n", []),
        ("a,b\n1,5%\n2,6%\n", []),
        ("a,b\n1,2\n3\n", []),
        ("1.5,2\n3\n", []),
        ("1.5;2\n3;4,5\n", []),
        ("1,2\n3,4\nTotal,6\n", []),
        ("id,x\n-,-\n1,2\n", []),
        ("False,True\n5,6\n", []),
        ("a,b\n1,True\n2,7\n", []),
    ],
)
def test_every_advice_gives_a_right_table(save, text, tables):
    assert outcomes(save(text)) == tables


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n1,0\n",
        "0,1,2\n3,4,5\n",
        "0,1,2\n1,0,7\n2,7,0\n",
        "0 1\n5 6\n",
        "0\n1\n1\n0\n",
        "0\n10\n20\n",
        "grid,paid,body_mass_index,no,count\n1,2,3,4,5\n6,7,8,9,10\n",
        "no,yes\n1,2\n3,4\n",
        "patient,x\n1,2\n0,3\n1,4\n",
        "x,Id\n1,0.25\n2,0.5\n",
    ],
)
def test_data_that_only_resemble_a_header_or_an_identifier_need_no_flag(save, text):
    rows = [line.replace(",", " ").split() for line in text.splitlines()]
    expected = [list(map(float, row)) for row in rows if row[0].isdigit()]
    assert read_array(save(text)).tolist() == expected


def test_the_first_advice_gives_what_pandas_wrote(save, rng):
    for _ in range(150):
        size = rng.integers(3, 7)
        makers = [
            lambda size=size: rng.integers(10, 999, size),
            lambda size=size: rng.normal(size=size),
            lambda size=size: rng.random(size) < 0.5,
        ]
        columns = [makers[kind]() for kind in rng.integers(0, 3, rng.integers(1, 4))]
        frame = pd.DataFrame(dict(enumerate(columns))).sample(frac=1, random_state=rng)
        expected = frame.astype(float).to_numpy().tolist()
        if rng.random() < 0.5:
            words = rng.choice(["red", "Room 5", "a, b", "2024-01-31"], size)
            frame.insert(int(rng.integers(len(columns) + 1)), "text", words)
        frame.columns = range(frame.shape[1])
        if rng.random() < 0.5:
            frame = frame.add_prefix("v")
            if rng.random() < 0.5:
                frame.insert(0, "case_id", range(7, 7 + size))
        index = "case_id" not in frame and rng.random() < 0.5
        text = frame.to_csv(index=index, sep=str(rng.choice(list(",;\t"))))
        assert outcomes(save(text))[:1] == [expected], text


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.txt"])
@pytest.mark.parametrize("rows", [[[0, 1], [5, 6]], [[0], [5], [6]], [[2020, 2021], [3, 4]]])
def test_a_result_that_starts_like_a_header_reads_back(tmp_path, name, rows):
    write_array(tmp_path / name, rows)
    assert read_array(tmp_path / name).tolist() == rows
    delimiter = "," if name == "a.csv" else None
    assert np.loadtxt(tmp_path / name, int, delimiter=delimiter, ndmin=2).tolist() == rows


PATIENTS = "name,patient_id,age,dose,note\nAnn,101,5,6,\nBob,102,7,8,late\nCy,103,9,1,\n"


@pytest.mark.parametrize("columns", [["dose", "age"], (4, 3), ["dose", 3]])
def test_columns_are_picked_by_name_or_position(save, columns):
    table = read_table(save(PATIENTS), ReadOptions(columns=columns))
    assert table.array.tolist() == [[6, 5], [8, 7], [1, 9]]
    assert (table.columns, table.rows) == (("dose", "age"), ("Ann", "Bob", "Cy"))


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (PATIENTS, ["mass"], "no column 'mass'"),
        (PATIENTS, [6], "columns are 1 to 5"),
        (PATIENTS, ["age", 3], "twice"),
        (PATIENTS, ["age", "note"], "row 2, column 5: the cell is empty"),
        (PATIENTS, ["age", "name"], "row 2, column 1: 'Ann'"),
        ("a,a\n1,2\n", ["a"], "several"),
        ("1,2\n3,4\n", ["a"], "no header"),
        ("1 2 3\n4 6\n7 8 9\n", [2], "row 2"),
        ("a,b,name\n,,x\n5,6,y\n7,8,z\n", [1, 2], "row 2, column 1"),
        (",,x\n5,6,y\n7,8,z\n", [1, 2], "row 1, column 1"),
        (PATIENTS, [0], "count from 1"),
        (PATIENTS, "age", "a list"),
    ],
)
def test_columns_that_cannot_be_read_are_refused(save, text, columns, message):
    with pytest.raises(InvalidInput, match=message):
        read_table(save(text), ReadOptions(columns=columns))


def test_a_flag_may_be_for_one_file(save):
    chosen = options(
        *("--columns", 'a.csv:"x, y",1;b.csv:2-3', "--header", "no", "--header", "a.csv:yes")
    )
    assert read_array(save('7,"x, y"\n1,2\n'), chosen).tolist() == [[2, 1]]
    assert read_array(save("0,1,2\n4,6,8\n", "b.csv"), chosen).tolist() == [[1, 2], [6, 8]]
    assert read_array(save("0,1\n5,6\n", "aa.csv"), chosen).tolist() == [[0, 1], [5, 6]]


def test_a_source_asks_without_showing_a_cell_and_takes_the_answer(save, tmp_path):
    save(PATIENTS, "patients.csv")
    save(PATIENTS, "others.csv")
    weights = save("10\n1\n", "weights.csv")
    flags = {"source": ["--columns", "patients.csv:age,dose"]}
    with csacodes.LocalCluster(3, sources=[tmp_path], flags=flags) as cluster:
        source = cluster.sources[0].address
        with csacodes.Client(cluster.address) as client, pytest.raises(InvalidInput) as caught:
            client.matmul(csacodes.Remote(source, "others"), [1, 1])
        assert "make it the first column" in str(caught.value)
        assert "'others.csv:'" in str(caught.value)
        assert not re.search(f"101|Ann|patient_id|{tmp_path}", str(caught.value))
        output = tmp_path / "out.npy"
        ended = command(
            "matmul",
            f"source://{source}/patients",
            weights,
            "-o",
            output,
            "--cluster",
            cluster.address,
        )
    assert ended.returncode == 0, ended.stderr
    assert np.load(output).tolist() == [[56], [78], [91]]
