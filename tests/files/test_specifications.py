"""What the formats of workbooks and Parquet allow, as common programs write it."""

import contextlib
import subprocess
import sys
import zipfile

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import csacodes
from csacodes import InvalidInput
from csacodes.files import ReadOptions, file_version, read_table
from tests.files.workbooks import parts_of, zipped


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.xlsx"


@contextlib.contextmanager
def sheet_with_x(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        sheet.write_column(1, 0, [1, 2])
        yield book, sheet


def values(path, **options):
    return read_table(path, ReadOptions(**options)).array.tolist()


@pytest.mark.parametrize("formulas", [False, True])
def test_a_placeholder_is_not_taken_for_a_formulas_result(path, formulas):
    with sheet_with_x(path) as (_, sheet):
        sheet.write_column(1, 1, ["=A2*2", "=A3*2"])
    with pytest.raises(InvalidInput, match="yet to be computed") as refusal:
        values(path, formulas=formulas)
    assert "--formulas" not in str(refusal.value)


def test_every_cell_of_an_array_formula_is_a_formula(path):
    with sheet_with_x(path) as (_, sheet):
        sheet.write(0, 2, "z")
        sheet.write_array_formula("B2:C3", "{=A2:A3*{2,3}}")
    with pytest.raises(InvalidInput, match="column 3.*formula"):
        values(path, columns=["x", "z"])


@pytest.mark.parametrize("style", [14, 27, 31, 36, 50, 58, 71, 81, "[$-411]ge.m.d", "[h]:mm"])
def test_a_date_is_no_number_in_any_language(path, style):
    with sheet_with_x(path) as (book, sheet):
        sheet.write_column(1, 1, [45292, 45293], book.add_format({"num_format": style}))
    with pytest.raises(InvalidInput, match="column 2"):
        values(path)


@pytest.mark.parametrize("style", ['0.0 "days"', "0.00E+00", "[Red]#,##0", 9])
def test_a_number_is_no_date_for_its_letters(path, style):
    with sheet_with_x(path) as (book, sheet):
        sheet.write_column(1, 1, [5, 6], book.add_format({"num_format": style}))
    assert values(path) == [[1, 5], [2, 6]]


def test_the_totals_that_a_table_declares_are_not_data(path):
    with sheet_with_x(path) as (_, sheet):
        columns = [{"header": name} for name in "xy"]
        sheet.add_table("A1:B4", {"total_row": True, "data": [[1, 5], [2, 6]], "columns": columns})
        sheet.write_row(3, 0, [3, 11])
    assert values(path) == [[1, 5], [2, 6]]


def test_a_row_of_sums_is_refused_though_formulas_are_allowed(path):
    path.write_bytes(zipped(parts_of([["x", "y"], [1, 5], [2, 6], [("SUM(A2:A3)", 3), 11]])))
    for formulas in (False, True):
        with pytest.raises(InvalidInput, match="such as a total"):
            values(path, formulas=formulas)


def test_the_strict_form_is_read(path):
    with sheet_with_x(path) as (_, sheet):
        sheet.write_column(1, 1, [5, 6])
    strict = {
        "schemas.openxmlformats.org/spreadsheetml/2006": "purl.oclc.org/ooxml/spreadsheetml",
        "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
    }
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for usual, own in strict.items():
        parts = {name: text.replace(usual, own) for name, text in parts.items()}
    path.write_bytes(zipped(parts))
    table = read_table(path)
    assert (table.columns, table.array.tolist()) == (("x", "y"), [[1, 5], [2, 6]])


def test_periods_are_no_numbers_in_a_process_without_pandas(tmp_path):
    months = pd.period_range("2024-01", periods=2, freq="M")
    pd.DataFrame({"x": [1, 2], "month": months}).to_parquet(tmp_path / "a.parquet")
    program = "from csacodes.files import read_table; read_table('a.parquet')"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert b"column 2" in done.stderr


def test_integers_of_128_bits_are_not_called_damage(tmp_path):
    frame = pl.DataFrame({"x": [1, 2], "big": pl.Series([2**100, -3], dtype=pl.Int128)})
    frame.write_parquet(tmp_path / "a.parquet")
    assert values(tmp_path / "a.parquet", columns=["x"]) == [[1], [2]]
    assert list(read_table(tmp_path / "a.parquet", lenient=True).faults) == [1]
    frame.select("big", "x").write_parquet(tmp_path / "a.parquet")
    with pytest.raises(InvalidInput, match="128 bits in column 1"):
        values(tmp_path / "a.parquet")
    frame.cast(pl.Decimal(38, 0)).write_parquet(tmp_path / "a.parquet")
    assert values(tmp_path / "a.parquet") == [[1, 2**100], [2, -3]]


FRAME = pd.DataFrame({"x": [1, 2], "y": [3, 4], "year": [2023, 2024]})


def test_a_folder_of_parts_is_one_table(tmp_path):
    folder = tmp_path / "parts.parquet"
    FRAME.to_parquet(folder, partition_cols=["year"])
    (folder / "_SUCCESS").touch()
    table = read_table(folder)
    assert (table.columns, table.array.tolist()) == (tuple(FRAME), FRAME.to_numpy().tolist())
    assert table.version == file_version(folder)
    FRAME.assign(year=2025).to_parquet(folder, partition_cols=["year"])
    assert table.version != file_version(folder)


def test_parts_are_joined_by_their_names_or_refused(tmp_path):
    FRAME.to_parquet(tmp_path / "part.2.parquet")
    (10 * FRAME.iloc[:, ::-1]).to_parquet(tmp_path / "part.10.parquet")
    with contextlib.suppress(InvalidInput):
        assert values(tmp_path) == [*FRAME.to_numpy().tolist(), *(10 * FRAME).to_numpy().tolist()]
    FRAME.rename(columns={"x": "z"}).to_parquet(tmp_path / "part.10.parquet")
    with pytest.raises(InvalidInput, match="columns"):
        values(tmp_path)


@pytest.mark.parametrize(
    ("entry", "message"), [("_delta_log", "Delta"), ("_temporary", "still being")]
)
def test_a_folder_whose_files_do_not_all_count_is_refused(tmp_path, entry, message):
    FRAME.to_parquet(tmp_path / "a.parquet")
    (tmp_path / entry).mkdir()
    with pytest.raises(InvalidInput, match=message):
        values(tmp_path)


def test_a_source_serves_a_folder_under_its_rules_and_follows_no_link(tmp_path):
    data = tmp_path / "data"
    for name in ("open", "closed", "linked"):
        (data / f"{name}.parquet").mkdir(parents=True)
        FRAME.to_parquet(data / f"{name}.parquet" / "a.parquet")
    FRAME.to_parquet(tmp_path / "secret.parquet")
    (data / "linked.parquet" / "b.parquet").symlink_to(tmp_path / "secret.parquet")
    (data / "closed.rules").write_text("det")
    with (
        csacodes.LocalCluster(3, sources=[data]) as cluster,
        csacodes.Client(cluster.address) as client,
    ):

        def total(name):
            return client.matmul(csacodes.Remote(cluster.sources[0].address, name), [1, 1, 0])

        assert total("open").tolist() == total("open.parquet").tolist() == [4, 6]
        for name in ("closed", "closed.parquet/a", "open.parquet/../closed.parquet/a.parquet"):
            with pytest.raises(csacodes.PermissionDenied):
                total(name)
        with pytest.raises(InvalidInput, match="a link"):
            total("linked")
