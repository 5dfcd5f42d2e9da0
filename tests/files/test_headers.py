"""A name stays above its column, however many rows the header has and whoever wrote it."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

from csacodes import InvalidInput
from csacodes.files import ReadOptions, read_table
from csacodes.jobs.columns import check_columns
from csacodes.names import full_name, parts_of


@pytest.fixture
def read(tmp_path):
    def read(text, lenient=False, **options):
        (tmp_path / "a.csv").write_text(text.replace("/", "\n") + "\n")
        return read_table(tmp_path / "a.csv", ReadOptions(**options), lenient=lenient)

    return read


def by_name(table):
    sound = [place for place in range(table.array.shape[1]) if place not in table.faults]
    return {" ".join(parts_of(table.columns[i])): table.array[:, i].tolist() for i in sound}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "site,age,dose,/north,30,1,500/south,40,3,700",
            {"age": [30, 40], "dose": [1, 3], "": [500, 700]},
        ),
        ("age,,dose/30,9,1/40,8,3", {"age": [30, 40], "": [9, 8], "dose": [1, 3]}),
        # R's write.table, write.csv and its reading back, and pandas' the same.
        ('"x","y"/"1",5,6/"2",7,8', {"x": [5, 7], "y": [6, 8]}),
        ('"x"/"1",5/"2",7', {"x": [5, 7]}),
        ("x,y/ann,5,6/bo,7,8", {"x": [5, 7], "y": [6, 8]}),
        ('"","x","y"/"1",5,6/"2",7,8', {"x": [5, 7], "y": [6, 8]}),
        ("rownames,x,y/1,5,6/2,7,8", {"x": [5, 7], "y": [6, 8]}),
        ("Unnamed: 0,x,y/0,5,6/1,7,8", {"x": [5, 7], "y": [6, 8]}),
        ("mass,age/kg,years/70,30/80,40", {"mass kg": [70, 80], "age years": [30, 40]}),
        ("a,a,b/x,y,x/1,2,3", {"a x": [1], "a y": [2], "b x": [3]}),
        ("a,,b,/x,y,x,y/1,2,3,4", {"a x": [1], "a y": [2], "b x": [3], "b y": [4]}),
        ("s,s/2021,2022/150,140/160,150", {"s 2021": [150, 160], "s 2022": [140, 150]}),
        ("2021,2021,2022/x,y,x/1,2,3", {"2021 x": [1], "2021 y": [2], "2022 x": [3]}),
        ("Site:,North//x,y,z/1,2,3", {"x": [1], "y": [2], "z": [3]}),
    ],
)
def test_each_name_stays_above_its_column(read, text, expected):
    assert by_name(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age/30//50/40", "row 3.*empty"),
        ("site,age/north,30,1/south,40,3", "not clear which column has no name"),
        ("X,x,y/1,5,6/2,7,8", "may be a label or data"),
        ("sys,sys,dia,dia/1,2,1,2/150,140,90,80", "may be part of the header"),
        ("x,y,note/1,2,a/3,4,b/4,6,Total", "may mark a row that is not data"),
        ("x,y,z,note/1,2,3,a/4,5/6,7,8,c", "row 3"),
    ],
)
def test_a_file_that_is_in_doubt_is_refused(read, text, message):
    for lenient in (False, True):
        with pytest.raises(InvalidInput, match=message):
            check_columns(read(text, lenient).faults)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("lower", [["sys", "dia"], [2021, 2022]])
@pytest.mark.parametrize("index", [None, ["ann", "bo"], pd.Index(["ann", "bo"], name="who")])
def test_the_levels_that_pandas_saves_come_back(tmp_path, suffix, lower, index):
    columns = pd.MultiIndex.from_product([["before", "after"], lower])
    frame = pd.DataFrame([[150, 95, 130, 85], [160, 99, 140, 89]], index, columns)
    path = tmp_path / f"a.{suffix}"
    getattr(frame, {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[suffix])(path)
    table = read_table(path)
    assert table.array.tolist() == frame.to_numpy().tolist()
    assert table.columns == tuple(full_name(map(str, name)) for name in columns)


def test_a_merged_cell_names_every_column_under_it(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:B1", "body")
        for number, row in enumerate([[None, None, "work"], ["age", "mass", "pay"], [1, 2, 3]]):
            sheet.write_row(number, 0, row) if number else sheet.write(0, 2, "work")
    expected = {"body age": [1], "body mass": [2], "work pay": [3]}
    assert by_name(read_table(tmp_path / "a.xlsx")) == expected


def test_a_short_name_picks_a_column_where_it_means_one(read):
    text = "a,a,b/x,y,x/1,2,3"
    assert read(text, columns=["y", "b", "a x"]).array.tolist() == [[2, 3, 1]]
    with pytest.raises(InvalidInput, match="several columns 'x'"):
        read(text, columns=["x"])


def test_a_lenient_read_refuses_columns_one_by_one(read):
    text = "age,bmi,note,dose,cost/30,,ok,1.5,4O/40,22,,3,5/50,NA,late,2,6"
    table = read(text, lenient=True)
    assert by_name(table) == {"age": [30, 40, 50], "dose": [1.5, 3, 2]}
    assert ["row 2" in str(table.faults[place]) for place in (1, 2, 4)] == [True] * 3
    with pytest.raises(InvalidInput):
        read(text)


def test_a_semicolon_in_a_note_is_no_delimiter(read):
    table = read("age,note,dose/30,late;5,1/40,ok,3/50,ok,2", lenient=True)
    assert by_name(table) == {"age": [30, 40, 50], "dose": [1, 3, 2]}


def test_any_parts_make_a_name_that_gives_them_back(rng):
    letters = list("ab '\"\\\n,()é\x00😀")
    for _ in range(500):
        parts = tuple(
            "".join(rng.choice(letters, rng.integers(4))) for _ in range(rng.integers(2, 4))
        )
        assert parts_of(full_name(parts)) == parts
    assert np.size(parts_of("('a', 'b') and more")) == 1
