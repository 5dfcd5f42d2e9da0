"""Parquet files, as pandas, Polars and Arrow write them."""

import datetime
import os
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from csacodes.errors import InvalidInput, LimitExceeded
from csacodes.files import ReadOptions, _arrow, _parquet, read_table
from tests.files.test_advice import TABLE, outcomes

BIG = 2**53 + 1


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Each row is a batch and a block of its own."""
    monkeypatch.setattr(_arrow, "_BATCH_ROWS", 1)
    monkeypatch.setattr(_parquet, "_BLOCK_ENTRIES", 1)

    def save(columns, **options):
        table = pa.Table.from_pandas(columns) if hasattr(columns, "iloc") else pa.table(columns)
        pq.write_table(table, tmp_path / "a.parquet", **options)
        return tmp_path / "a.parquet"

    return save


def decimals(*texts, scale):
    return pa.array(map(Decimal, texts), pa.decimal128(38, scale))


@pytest.mark.parametrize("writer", ["pandas", "polars", "zstd"])
def test_a_long_table_is_read_with_its_names(tmp_path, rng, writer):
    count, path = 70_001, tmp_path / "a.PARQUET"
    columns = {
        "x.y": rng.normal(size=count),
        "n": rng.integers(-(2**53), 2**53, count),
        "small": rng.integers(0, 200, count).astype(np.uint8),
        "half": rng.normal(size=count).astype(np.float32),
        "ill": rng.random(count) < 0.5,
    }
    if writer == "pandas":
        pd.DataFrame(columns).to_parquet(path, index=False, row_group_size=9999)
    elif writer == "polars":
        pl.DataFrame(columns).write_parquet(path)
    else:
        pq.write_table(pa.table(columns), path, compression="zstd", data_page_version="2.0")
    table = read_table(path)
    assert (table.columns, table.rows, table.array.dtype) == (tuple(columns), None, np.float64)
    assert table.array.T.tolist() == [column.tolist() for column in columns.values()]


@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        ([BIG, -(2**63)], [True, False], np.int64),
        (np.uint64([BIG, 0]), [-1, 2], np.int64),
        (np.uint64([0, 2**64 - 1]), [-1, 2], object),
        (np.uint64([0, 2**64 - 1]), np.uint8([1, 2]), np.uint64),
        ([2**60, 1], [0.5, 1e300], np.float64),
        (np.float32([0.1, 3]), np.float16([0.1, 3]), np.float32),
        (np.float32([0.1, 3]), np.int32([2**24 + 1, 3]), np.float64),
        (decimals("7", str(BIG), scale=0), [1, 2], np.int64),
        (decimals("7", str(10**30 + 1), "8", scale=0), [1, 2, 3], object),
        (decimals("7", str(2**100), scale=0), [0.5, 2], np.float64),
        (decimals("0.25", "-1200", scale=9), [1, 2], np.float64),
        (pa.array([5, 7]).dictionary_encode(), [1, 2], np.int64),
    ],
)
def test_the_dtype_holds_every_value(save, a, b, dtype):
    columns = pa.table({"a": a, "b": b})
    array = read_table(save(columns)).array
    assert (array.dtype, array.T.tolist()) == (dtype, list(columns.to_pydict().values()))


def test_a_decimal_is_the_nearest_float_as_in_text(save):
    assert read_table(save({"a": decimals("19.99", scale=18)})).array.tolist() == [[19.99]]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, None], "row 2, column 2: the cell is empty"),
        ([1.5, None], "row 2, column 2: the cell is empty"),
        ([True, None], "row 2, column 2: the cell is empty"),
        ([None, None], "row 1, column 2: the cell is empty"),
        (decimals("1", "1.0000000000000001", scale=16), "row 2, column 2.*more digits"),
        (decimals("1", str(BIG), scale=2), "row 2, column 2.*more digits"),
        ([1.5, np.nan], "row 2, column 2.*not a finite"),
        ([1.5, -np.inf], "row 2, column 2.*not a finite"),
        ([1, -BIG], "row 2, column 2.*would round"),
        (np.uint64([1, 2**64 - 1]), "row 2, column 2.*would round"),
        (["1", "2"], "type string in column 2"),
        ([datetime.date(2024, 1, 1)] * 2, "type date32 in column 2"),
        ([datetime.timedelta(1)] * 2, "type duration in column 2"),
        ([[1], [2]], "type list in column 2"),
    ],
)
def test_what_is_no_exact_number_is_refused(save, column, message):
    with pytest.raises(InvalidInput, match=message):
        read_table(save({"a": [0.5, 1.5], "b": column}), ReadOptions(columns=[1, 2]))


@pytest.mark.parametrize(
    ("columns", "tables"),
    [
        ({"name": ["x", "y"], "a": [5, 7], "b": [6, 8]}, [TABLE]),
        ({"a": [5, 7], "note": ["x", None], "b": [6, 8], "tags": [[1], []]}, [TABLE]),
        ({"a": [5, 7], "b": [6, 8], "when": [datetime.datetime(2024, 1, 1)] * 2}, [TABLE]),
        ({"patient_id": [1, 4], "a": [5, 7], "b": [6, 8]}, [TABLE, [[1, 5, 6], [4, 7, 8]]]),
        ({"a": [5, 7], "b": [6, 8], "userID": [1, 1]}, []),
        ({"name": ["x", "Total"], "a": [5, 7], "b": [6, 8]}, []),
        ({"a": [5, None], "b": [6, 8]}, []),
        ({"name": ["x", "y"]}, []),
        ({"a": pa.array([], pa.int64())}, []),
    ],
)
def test_every_advice_gives_a_right_table(save, columns, tables):
    assert outcomes(save(columns)) == tables


def test_a_last_row_of_totals_is_asked_about(save):
    with pytest.raises(InvalidInput, match="row 2, column 1: 'Total' may mark"):
        read_table(save({"name": ["x", "Total"], "a": [5, 5]}))


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (None, ("0", "1")),
        (pd.RangeIndex(9, 5, -2), ("9", "7")),
        (pd.Index([4, 1], name="case"), ("4", "1")),
        (pd.Index([4.0, 1.5]), ("4", "1.5")),
        (pd.MultiIndex.from_tuples([("x", 1), ("y", 2)]), ("('x', '1')", "('y', '2')")),
    ],
)
def test_the_index_of_a_frame_labels_the_rows(save, index, rows):
    path = save(pd.DataFrame(TABLE, index, ["a", "b"]))
    for columns in (None, ["a", "b"]):
        table = read_table(path, ReadOptions(columns=columns))
        assert (table.array.tolist(), table.columns, table.rows) == (TABLE, ("a", "b"), rows)


def test_columns_are_picked_by_name_or_position(save):
    names = ["name", "a", "a", "b", "gaps"]
    path = save(pa.table([["x", "y"], [1, 2], [6, 8], [5, 7], [None, 1]], names=names))
    table = read_table(path, ReadOptions(columns=["b", 3]))
    assert (table.array.tolist(), table.columns, table.rows) == (TABLE, ("b", "a"), ("x", "y"))
    for columns, message in ((["a"], "several"), (["c"], "no column 'c'"), ([6], "1 to 5")):
        with pytest.raises(InvalidInput, match=message):
            read_table(path, ReadOptions(columns=columns))


def test_a_file_that_is_cut_short_or_fails_its_checksum_is_refused(save):
    path = save({"a": [0x0102030405]}, compression="none", write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(b"\5\4\3\2\1", b"\6\4\3\2\1", 1))
    for size in range(path.stat().st_size, -1, -37):
        os.truncate(path, size)
        with pytest.raises(InvalidInput, match="damaged"):
            read_table(path)


def test_what_must_be_in_memory_keeps_to_the_limit(tmp_path):
    pq.write_table(pa.table({"a": np.full(2000, 2**63, "u8"), "b": [-1] * 2000}), tmp_path / "a")
    pl.DataFrame({"a": np.arange(20_000)}).write_parquet(tmp_path / "b")
    for name, cause in (("a", "beyond 64 bits"), ("b", "row groups")):
        path, notes = (tmp_path / name).rename(tmp_path / "c.parquet"), []
        with pytest.raises(LimitExceeded, match="--memory"):
            read_table(path, note=notes.append, memory=100_000)
        assert cause in notes[-1]


def test_without_arrow_the_error_names_the_extra(save, monkeypatch):
    path = save({"a": [1]})
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InvalidInput, match=r"csacodes\[parquet\]"):
        read_table(path)
