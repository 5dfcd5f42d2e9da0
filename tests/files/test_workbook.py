"""The sheets of .xlsx workbooks."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from csacodes.errors import InvalidInput
from csacodes.files import ReadOptions, read_array, read_table
from tests.files.test_advice import TABLE, options, outcomes
from tests.files.workbooks import SHEET, parts_of, zipped

BIG = 2**53 + 1


@pytest.fixture
def save(tmp_path):
    def save(rows):
        (tmp_path / "a.xlsx").write_bytes(zipped(parts_of(rows)))
        return tmp_path / "a.xlsx"

    return save


@pytest.fixture
def write(tmp_path):
    """As openpyxl does, which saves no result for a formula."""

    def write(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


def test_what_pandas_writes_is_read_with_its_names(tmp_path):
    frame = pd.DataFrame({"a\nb": [1.234, -2e-9], "n": [5, 6], "ill": [True, False]}, ["x", "y"])
    frame.to_excel(tmp_path / "a.XLSX", startrow=2, startcol=1)
    table = read_table(tmp_path / "a.XLSX")
    assert table.array.tolist() == [[1.234, 5, 1], [-2e-9, 6, 0]]
    assert (table.columns, table.rows) == (("a\nb", "n", "ill"), ("x", "y"))


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_number_is_read_bit_for_bit_whatever_the_decimal_mark(save, rng, decimal):
    rows = (rng.normal(size=(20, 3)) * 10.0 ** rng.integers(-30, 30, (20, 3))).tolist()
    for each in (rows, [[1.234, 5.678]]):
        assert read_array(save(each), ReadOptions(decimal=decimal)).tolist() == each


@pytest.mark.parametrize(("big", "dtype"), [(BIG, np.int64), (10**30 + 1, object)])
def test_integers_stay_exact(save, big, dtype):
    array = read_array(save([[big, 1], [str(-big), 2]]))
    assert (array.dtype, array.tolist()) == (dtype, [[big, 1], [-big, 2]])


@pytest.mark.parametrize(
    ("rows", "tables"),
    [
        ([["Study of 2024"], [], ["name", "a", "b"], ["x", 5, 6], [], ["y", 7, "8"]], [TABLE]),
        ([["a", "b", "note"], [5, 6], [7, 8, "late"]], [TABLE]),
        ([["a", "b", "sum"], [5, 6, "x"], [7, 8, ("A3&amp;B3", "y")]], [TABLE]),
        ([["a", "b"], [5, 6], [7, 8], [("IF(1,0)", ""), " "]], [TABLE]),
        ([["name", 2020, 2025], ["x", 5, 6], ["y", 7, 8]], [TABLE, [[2020, 2025], *TABLE]]),
        ([["patient_id", "a", "b"], [1, 5, 6], [4, 7, 8]], [TABLE, [[1, 5, 6], [4, 7, 8]]]),
        ([["a", "b"], [("2+3", 5), ("2*3", 6)], [7, 8]], [TABLE]),
        ([["a", "b"], [1.125, "1,5"]], [[[1.125, 1.5]]]),
        ([["a", "b"], [0.5, "1.250"]], [[[0.5, 1.25]], [[0.5, 1250]]]),
        ([["a", "b"], [5, None], [7, 8]], []),
        ([["a", "b"], [5, 6], [None, 8]], []),
        ([["a"], [5], [None], [7]], []),
        ([[None, "a"], [], [None, 7]], []),
        ([["a", "b"], [5, 6], [7, "#DIV/0!"]], []),
        ([["a", "b"], [0.5, BIG]], []),
        ([["a", "b"]], []),
        ([], []),
    ],
)
def test_every_advice_gives_a_right_table(save, rows, tables):
    assert outcomes(save(rows)) == tables


def test_the_result_of_a_formula_is_read_only_when_asked_for(save):
    path = save([[("TODAY()", "Monday")], ["a", "b", "c"], [5, 6, 1], [7, 8, ("A4+B4", 15)]])
    with pytest.raises(InvalidInput, match="row 4, column 3: '15' .*formula.*--formulas yes"):
        read_array(path)
    assert read_array(path, options("--formulas", "a.xlsx:yes")).tolist() == [[5, 6, 1], [7, 8, 15]]
    assert read_array(path, options("--columns", "a,b")).tolist() == TABLE


@pytest.mark.parametrize(
    "rows", [[["=1", "=2"], [7, 8]], [["a", "b"], [5, 6], [7, "=A3"]], [[5, 6], ["=A1", "=B1"]]]
)
def test_a_formula_with_no_saved_result_is_refused(write, rows):
    with pytest.raises(InvalidInput, match="no saved result"):
        read_array(write(data=rows), ReadOptions(formulas=True))


@pytest.mark.parametrize(
    "when", [datetime.date(2024, 1, 31), datetime.time(1, 2, 3, 4000), datetime.timedelta(2)]
)
def test_a_date_is_no_number(write, when):
    path = write(data=[["a", "when", "b"], [5, when, 6], [7, when, 8]])
    assert outcomes(path) == [TABLE]
    with pytest.raises(InvalidInput, match="row 2, column 2.*not a number"):
        read_array(path, ReadOptions(columns=["when"]))


def test_a_sheet_is_chosen_only_if_no_other_could_be_meant(write):
    assert read_array(write(["old"], old=[[1]], empty=[], data=TABLE)).tolist() == TABLE
    path = write(["old"], old=[[1]], first=[[2]], second=TABLE)
    with pytest.raises(InvalidInput, match="2 sheets.*one of 'first', 'second'"):
        read_array(path)
    assert read_array(f"{path}:second").tolist() == TABLE
    assert read_array(path, options("--sheet", "a.xlsx:old")).tolist() == [[1]]


def test_a_name_reaches_no_sheet_that_the_owner_has_hidden_or_ruled_out(write):
    path = write(["old"], old=[[1]], first=[[2]], second=TABLE)
    with pytest.raises(InvalidInput, match="no sheet 'old'; its sheets are 'first', 'second' *$"):
        read_array(f"{path}:old")
    with pytest.raises(InvalidInput, match="the sheet that --sheet names"):
        read_array(f"{path}:first", ReadOptions(sheet="second"))


@pytest.mark.parametrize(
    ("old", "new"),
    [("<row ", '<row r="1" '), ("<c>", '<c r="A1">'), ("</worksheet>", ""), (">8<", ">Ann<")],
)
def test_a_damaged_sheet_is_refused(tmp_path, old, new):
    parts = parts_of(TABLE)
    (tmp_path / "a.xlsx").write_bytes(zipped(parts | {SHEET: parts[SHEET].replace(old, new)}))
    with pytest.raises(InvalidInput, match="damaged, cut short or protected by a password$"):
        read_array(tmp_path / "a.xlsx")


def test_without_openpyxl_the_error_names_the_extra(save, monkeypatch):
    path = save(TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InvalidInput, match=r"csacodes\[xlsx\]"):
        read_array(path)
