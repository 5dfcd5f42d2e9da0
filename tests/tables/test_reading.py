"""Tables as people save them, against the frame that they were saved from."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import polars
import pytest

import csacodes
from csacodes.columns import Kind
from csacodes.files import ReadOptions, read_table
from csacodes.files.records import read_records
from tests.tables.trials import GUARDED, assert_like, trial

PLAIN = "sex,age,dose\nF,41,1.5\nM,,2.25\nF,58,NA\nM,33,4\n"
COLUMNS = {"sex": ["F", "M", "F", "M"], "age": [41, None, 58, 33], "dose": [1.5, 2.25, None, 4]}


def cells(path, **options):
    """Each column's values, or its error."""
    found = {}
    for name, column in read_records(path, ReadOptions(**options)).columns.items():
        values = [None if v != v else v for v in column.values.read(0, 10**9).tolist()]
        if column.kind in (Kind.CATEGORY, Kind.TEXT, Kind.KEY):
            values = [label or None for label in column.labels()]
        found[name] = str(column.fault or column.clash or "") or values
    return found


@pytest.fixture
def read(tmp_path):
    def read(text, schema=None, **options):
        (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        if schema is not None:
            (tmp_path / "t.schema.json").write_text(json.dumps(schema))
        return cells(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        "\ufeff" + PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ", "),
        PLAIN.replace("\n", ",\n") + ",,,\n\n",
        "sep=|\n" + PLAIN.replace(",", "|"),
        "Trial 7\nSite:,North\n\n# exported\n" + PLAIN.replace("\nF,58", "\n\nF,58"),
        "Year:,2024\n" + PLAIN,
        "".join(f",,{line}\n" for line in PLAIN.splitlines()),
        ",sex,age,dose\n0,F,41.0,1.5\n1,M,,2.25\n2,F,58.0,\n3,M,33.0,4.0\n",
        '"","sex","age","dose"\n"1","F",41,1.5\n"2","M",NA,2.25\n"3","F",58,NA\n"4","M",33,4\n',
        '"sex" "age" "dose"\n"1" "F" 41 1.5\n"2" "M" NA 2.25\n"3" "F" 58 NA\n"4" "M" 33 4\n',
        "sex,age,dose\nF,41,1.5\nM,.,2.25\nF,58,#N/A\nM,33,4",
    ],
)
def test_a_text_file_is_read_as_it_was_meant(read, text):
    assert read(text) == COLUMNS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\nx,u\ny,Room 5\n", {"a": ["x", "y"], "b": ["u", "Room 5"]}),
        ("town\nNew York\nRome\n", {"town": ["New York", "Rome"]}),
        ('x\n1\n""\n3\n', {"x": [1, None, 3]}),
        (
            "a,b,c\nNA,NA,\n1,2,x\n3,4,x\n",
            {"a": [None, 1, 3], "b": [None, 2, 4], "c": [None, *"xx"]},
        ),
        ("a,b\n1,2\n,\n3,4\n", {"a": [1, None, 3], "b": [2, None, 4]}),
        ('a,note\n1,"two\nlines, here"\n2,\n', {"a": [1, 2], "note": ["two \vlines, here", None]}),
        ("a,note\n1,x\n2\n", {"a": [1, 2], "note": ["x", None]}),
        ("a,b\n", {"a": [], "b": []}),
        ("g,2020,2021\nx,1,2\n", {"g": ["x"], "2020": [1], "2021": [2]}),
        ("g,mass\n-,kg\nx,2\n", {"('g', '-')": ["x"], "('mass', 'kg')": [2]}),
        ("mass,size\nkg,cm\n1,2\n", {"('mass', 'kg')": [1], "('size', 'cm')": [2]}),
        ('n,x\n"1,234",0.5\n7,2.5\n', {"n": [1234, 7], "x": [0.5, 2.5]}),
        ("ok,x\nTRUE,1\nfalse,2\n,3\n", {"ok": [1, 0, None], "x": [1, 2, 3]}),
        ("band,x\n18 to 24,1\n25-34,2\n", {"band": ["18 to 24", "25-34"], "x": [1, 2]}),
        (
            "id,x\n9007199254740993,1\n5,2\n7,3\n",
            {"id": ["9007199254740993", *"57"], "x": [1, 2, 3]},
        ),
    ],
)
def test_gaps_and_text_may_stand_anywhere(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "row 3, column 3: '5' is beyond|one cell more"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "row 3, column 3: the cell is absent"),
        ("1,2\n3,4\n", "may be a header or data"),
        ("g,x\na,1\nb,2\nTotal,3\n", "'Total' may mark a row that is not data"),
        ("g,x\na,1\n# b,2\nc,3\n", "may start a comment or a row"),
        ("\n\n", "is empty"),
    ],
)
def test_a_file_in_doubt_is_refused(read, text, message):
    with pytest.raises(csacodes.InvalidInput, match=message):
        print(read(text))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["unknown", "2", "3", "4"], "row 2, column 2: 'unknown' is not a number"),
        (["1", "2", "<0.5", "4"], "row 4, column 2: '<0.5' is not a number"),
        (["1", "2", "inf", "4"], "'inf' is not a number"),
        (["1"] * 40_000 + ["1O"], "row 40002, column 2: '1O' is not a number"),
        (["?"] + [""] * 40_000 + ["1", "2"], "row 2, column 2: '?' is not a number"),
        (["1", "2", "9007199254740993"], "float64 would round"),
        (["true", "false", "true", "maybe"], "'maybe' is not true or false"),
        (["F", "M", "f", "M"], "row 4, column 2: 'f' differs from that of row 2 only in case"),
        (["F", "M", "M ", "F"], "'M ' differs from that of row 3"),
        (["2024-01-31", "2024-02-30", "2024-03-01"], "'2024-02-30' is not a date"),
        (["01/02/2024", "03/04/2024"], "before or after the month"),
        (["31/01/24", "03/04/24"], "give the column's format"),
    ],
)
def test_a_stray_cell_spoils_its_column_and_no_other(read, column, message):
    found = read("g,x\n" + "".join(f"a,{cell}\n" for cell in column))
    assert message in found["x"]
    assert found["g"] == ["a"] * len(column)


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d%b%Y"],
)
def test_dates_are_read_if_they_can_mean_only_one_thing(read, spelling):
    days = pd.to_datetime(["2024-01-02"] * 40_000 + ["2024-03-31"])
    found = read("x,day\n" + "".join(f"1,{day}\n" for day in days.strftime(spelling)))
    assert found["day"] == days.as_unit("us").astype(int).tolist()


def test_the_formats_and_frames_agree(tmp_path, client, rng):
    frame = trial(rng).assign(
        ward=lambda t: pd.Categorical(t["ward"], ["south", "north", "east wing"])
    )
    frame.to_parquet(tmp_path / "t.parquet")
    frame.assign(part=frame.index // 100).to_parquet(
        tmp_path / "parts.parquet", partition_cols="part"
    )
    frame.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1)
    lazy = polars.from_pandas(frame).with_columns(polars.col("left").dt.date())
    lazy.write_parquet(tmp_path / "polars.parquet")
    objects = frame.astype({"bmi": object, "smoker": object}).assign(left=frame["left"].dt.date)
    for given in (
        *tmp_path.iterdir(),
        lazy,
        objects,
        frame.convert_dtypes(dtype_backend="pyarrow"),
    ):
        t = client.table(given)
        stay = t.assign(stay=(t["left"] - t["entered"]).dt.days)
        found = stay.groupby("sex")[["bmi", "smoker", "stay"]].mean().compute()
        stay = frame.assign(stay=(frame["left"] - frame["entered"]).dt.days)
        assert_like(found, stay.groupby("sex")[["bmi", "smoker", "stay"]].mean())
    for given in (frame, tmp_path / "t.parquet"):
        assert_like(
            client.table(given).groupby("ward").size().compute(), frame.groupby("ward").size()
        )


def test_a_type_that_only_looks_like_a_number_is_not_summed(tmp_path, client):
    months = pd.period_range("2020-01", periods=3, freq="W")
    frame = pd.DataFrame(
        {"x": [1, 2, 3], "week": months, "at": [datetime.time(1)] * 3, "l": [[1]] * 3}
    )
    frame.to_parquet(tmp_path / "t.parquet")
    t = client.table(tmp_path / "t.parquet")
    assert t["x"].sum().compute() == 6
    for name in ("week", "at", "l"):
        with pytest.raises(csacodes.InvalidInput):
            t[name].sum()


def test_owners_may_differ_and_one_may_have_no_rows(client, give):
    files = ["g,x,y\na,1,\na,2,\nb,3,\nb,3,\n", "y,g,x\n", "x,z,g,y\n0.5,1,b,7\n"]
    t = client.table([give(text, owner) for owner, text in enumerate(files)])
    assert t.dtypes.astype(str).to_dict() == {"g": "category", "x": "float64", "y": "float64"}
    frame = pd.concat(pd.read_csv(io.StringIO(text)) for text in files[::2])[["g", "x", "y"]]
    assert_like(t.groupby("g").mean().compute(**GUARDED), frame.groupby("g").mean())


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("Female Female male male", "'Male' and 'male' of 'sex' differ only in case"),
        ("1 1 2 2", "a category in .* and a number in"),
        ("Male Other", "a level that no other owner has told of"),
    ],
)
def test_owners_who_code_a_column_differently_are_told_so(client, give, second, message):
    texts = ["Female Female Male Male", second]
    t = client.table(
        [give(pd.DataFrame({"sex": e.split(), "x": 1}), i) for i, e in enumerate(texts)]
    )
    assert t["x"].sum().compute(**GUARDED) == 4 + len(second.split())
    with pytest.raises(csacodes.InvalidInput, match=message):
        t["sex"].value_counts().compute(**GUARDED)


def test_a_gap_that_may_be_a_level_draws_a_warning(client, give):
    text = "drug,x\nNone,1\nA,2\nA,3\nNone,4\n"
    with pytest.warns(UserWarning, match="'None' is read as a gap"):
        assert client.table(give(text))["drug"].count().compute(**GUARDED) == 2
    cured = give(text, schema='{"fields": [{"name": "drug", "categories": ["None", "A"]}]}')
    assert client.table(cured)["drug"].count().compute(**GUARDED) == 4


def test_a_changed_table_is_never_mixed_with_its_description(site, client, give):
    remote = give("x\n1\n2\n")
    t = client.table(remote)
    (site.folders[0] / f"{remote.name}.schema.json").write_text('{"missingValues": ["2"]}')
    with pytest.raises(csacodes.InvalidInput, match="has changed; call client.table again"):
        t["x"].sum().compute(**GUARDED)
    assert client.table(remote)["x"].sum().compute(**GUARDED) == 1
    with pytest.raises(csacodes.InvalidInput, match="listed twice"):
        client.table([remote, remote])


def test_a_schema_settles_gaps_levels_dates_and_booleans(read):
    text = "id;x;stage;sex;day;ok;land\n1;-999;II;1;01/02/2024;ja;NA\n2;1,234;I;2;;nein;DE\n"
    fields = [
        {"name": "x", "type": "number", "decimalChar": ",", "constraints": {"minimum": 0}},
        {"name": "stage", "type": "string", "categories": ["II", "I", "III"]},
        {"name": "sex", "categories": [{"value": 1, "label": "F"}, {"value": 2, "label": "M"}]},
        {"name": "day", "type": "date", "format": "%d/%m/%Y"},
        {"name": "ok", "type": "boolean", "trueValues": ["ja"], "falseValues": ["nein"]},
    ]
    assert read(text, {"fields": fields, "missingValues": ["-999"], "primaryKey": "id"}) == {
        "id": ["1", "2"],
        "x": [None, 1.234],
        "stage": ["II", "I"],
        "sex": ["F", "M"],
        "day": [pd.Timestamp("2024-02-01").value // 1000, None],
        "ok": [1, 0],
        "land": ["NA", "DE"],
    }


def test_declared_levels_keep_their_order_across_owners(client, give):
    def declared(levels):
        return json.dumps(
            {"fields": [{"name": "g", "categories": levels, "categoriesOrdered": True}]}
        )

    first = give("g,y\nlow,1\nhigh,5\n", 0, schema=declared(["low", "high"]))
    second = give("g,y\nmid,2\nhigh,7\n", 1, schema=declared(["low", "mid", "high"]))
    t = client.table([first, second])
    assert t[t["g"] > "low"]["y"].sum().compute(**GUARDED) == 14
    fit = csacodes.ols("y ~ g", t).compute(**GUARDED)
    assert fit.params.to_dict() == {"Intercept": 1, "g[T.mid]": 1, "g[T.high]": 5}
    third = give("g,y\nlow,2\n", 2, schema=declared(["high", "low"]))
    with pytest.raises(csacodes.InvalidInput, match="different orders"):
        client.table([first, third])["g"]


def test_numbers_that_are_declared_categories_are_both(client, give):
    schema = '{"fields": [{"name": "stage", "type": "integer", "categories": [3, 2, 1]}]}'
    t = client.table([give("stage,y\n1,1\n3,5\n", schema=schema), give("stage,y\n2,4\n3,7\n", 1)])
    assert list(csacodes.ols("y ~ stage", t).compute(**GUARDED).params) == [6, -2, -5]
    assert t[t["stage"] > 1]["stage"].sum().compute(**GUARDED) == 8


@pytest.mark.parametrize(
    ("schema", "message"),
    [
        ({"fields": [{"name": "weight"}]}, "must have one column 'weight'"),
        ({"fields": [{"name": "sex", "type": "number"}]}, "row 2, column 1: 'F' is not a number"),
        ({"fields": [{"name": "dose", "type": "integer"}]}, "'1.5' is not an integer"),
        ({"fields": [{"name": "sex", "categories": ["F"]}]}, "'M' is not one of the schema's"),
        ({"fields": [{"name": "age", "constraints": {"maximum": 50}}]}, "row 4, column 2: '58'"),
        ({"fields": [{"name": "age", "constraints": {"required": True}}]}, "row 3, column 2"),
        ({"fields": [{"name": "sex", "constraints": {"pattern": "F"}}]}, "pattern"),
        ({"fields": [{"name": "dose", "type": "number"}], "missingValues": ["-9"]}, "'NA' is not"),
        ({"primaryKey": ["sex"]}, "the same 'sex' in rows 1 and 3"),
        ({"primaryKey": ["age"]}, "is missing, and the schema requires"),
        ({"missingvalues": ["-999"]}, "'missingvalues', which is not understood"),
        ({"fields": [{"name": "sex", "categories": ["F", "f", "M"]}]}, "case or spacing"),
        ({"fields": [{"name": "age", "type": "geopoint"}]}, "must be one of"),
        ([], "must be an object"),
    ],
)
def test_a_file_that_breaks_its_schema_is_refused(read, schema, message):
    with pytest.raises(csacodes.InvalidInput, match=message):
        read(PLAIN, schema)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_coded_gap_is_no_number_in_any_format_nor_in_an_array(site, client, give, suffix):
    frame = pd.DataFrame({"patient": [7, 8, 9], "x": [1.5, -999, 2.5], "y": [1, 2, 3]})
    remote = give(frame, 0, suffix, '{"missingValues": ["-999"], "primaryKey": ["patient"]}')
    assert client.table(remote)["x"].mean().compute(**GUARDED) == 2
    assert client.array(remote)["y"].sum().compute(**GUARDED) == 6
    with pytest.raises(csacodes.InvalidInput, match="'x' has gaps"):
        client.array(remote)["x"].sum().compute(**GUARDED)
    with pytest.raises(csacodes.InvalidInput, match="'x' has gaps"):
        read_table(site.folders[0] / f"{remote.name}.{suffix}")


def test_an_infinite_cell_of_a_frame_is_named(client):
    with pytest.raises(csacodes.InvalidInput, match="x is infinite"):
        client.table({"x": [1, np.inf]})["x"].sum().compute()
