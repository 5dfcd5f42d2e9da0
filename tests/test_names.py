"""Names made of several header rows."""

import random
import warnings

import pandas as pd

from csacodes.names import full_name, parts_of, places_of


def test_a_full_name_is_the_one_that_pandas_saves(tmp_path):
    import pyarrow.parquet

    parts = [("mass", "kg"), ("it's", 'µ "g"')]
    pd.DataFrame([[1, 2]], columns=pd.MultiIndex.from_tuples(parts)).to_parquet(tmp_path / "t")
    assert pyarrow.parquet.read_schema(tmp_path / "t").names == list(map(full_name, parts))


def test_any_parts_come_back_from_their_name():
    rng = random.Random(1)
    letters = "ab ,()'\"\\\n\t\0é€\U0001f600x1"
    for _ in range(500):
        parts = tuple("".join(rng.choices(letters, k=rng.randrange(6))) for _ in range(3))
        assert parts_of(full_name(parts)) == parts


def test_other_text_is_one_part():
    with warnings.catch_warnings(action="error"):
        for name in ("age", "(a, b)", "('a',)", r"('a\q', 'b')", r"('\x', 'b')", "('a', 'b') c"):
            assert parts_of(name) == (name,)


def test_a_short_name_finds_every_column_that_it_may_mean():
    names = [full_name(each) for each in [("sys", "2021"), ("sys", "2022"), ("mass", "kg")]]
    assert places_of("mass", names) == [2]
    assert places_of("sys", names) == [0, 1]
    assert places_of("sys 2022", names) == places_of(names[1], names) == [1]
    assert places_of("mass", [*names, "mass"]) == [3]
    assert places_of("age", names) == []
