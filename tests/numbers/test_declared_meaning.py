"""Inputs that say of some of their numbers that they are no data."""

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from csacodes import InvalidInput
from csacodes.client.inputs.kinds import as_input


@pytest.fixture
def data_set(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        yield file.create_dataset("x", data=np.array([[1, 2], [-999.9, 4]], np.float32))


@pytest.mark.parametrize(
    "attributes",
    [
        {"scale_factor": 0.1},
        {"add_offset": [273.15]},
        {"_FillValue": -999.9},
        {"missing_value": [0, 4]},
    ],
    ids=str,
)
def test_a_data_set_that_is_packed_or_has_gaps_is_refused(data_set, attributes):
    data_set.attrs.update(attributes)
    with pytest.raises(InvalidInput, match=next(iter(attributes))):
        as_input("x", data_set)


def test_attributes_that_change_nothing_are_no_obstacle(data_set):
    data_set.attrs.update({"scale_factor": 1.0, "add_offset": 0, "_FillValue": -1, "units": "K"})
    assert as_input("x", data_set).value.tolist() == data_set[...].tolist()


def test_the_index_of_pandas_stays_an_index_in_polars_and_arrow(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 3]}, index=[70, 30, 40])
    frame.to_parquet(tmp_path / "a.parquet")
    named = pa.Table.from_pandas(frame.rename_axis("patient"))
    for table in (pl.read_parquet(tmp_path / "a.parquet"), pa.Table.from_pandas(frame), named):
        given = as_input("x", table)
        assert given.value.tolist() == [[1], [2], [3]]
        assert (given.labels[-2].names, given.labels[-1].names) == (["70", "30", "40"], ["x"])
