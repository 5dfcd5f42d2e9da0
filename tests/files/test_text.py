"""Delimited text, as programs and people save it."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest

from csacodes.errors import InvalidInput
from csacodes.files import ContentError, ReadOptions, read_array, read_table

MATRIX = [[1.5, -2.0], [3000.25, 4.0]]


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", notes=None, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(path, ReadOptions(**options), ([] if notes is None else notes).append)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3000.25,4",
        "1.5,-2\r\n3000.25,4\r\n\x1a",
        "1.5,-2\r3000.25,4\r",
        "1.5\t-2\n3000.25\t4\n",
        "1.5|-2\n3000.25|4\n",
        "     1.5  -2\n 3000.25\t 4 \n",
        " 1.5 ,\t-2\n3000.25 ,\t+4\n",
        "1,5;-2\n3000,25;4\n",
        "1,5 -2\n3000,25 4\n",
        "1,5;-2\n3.000,25;4\n",
        "1,5;-2\n3\u202f000,25;4\n",
        "1.5;-2\n3'000.25;4\n",
        '1.5,-2\n"3,000.25",4\n',
        '"1,5" , "-2"\n"3000,25","4"\n',
        '="1.5",-2\n3000.25,\'4\n',
        "sep=;\n1,5;-2\n3000,25;4\n",
        "1.5,-2,\n3000.25,4,\n",
        "１．５,\u22122\n3000.25,4\n",
        "\n1.5,-2\n,\n\n3000.25,4\n\n",
        ",,\n,1.5,-2\n,3000.25,4\n",
        "# x y\n1.5e0 -2\n# more\n3.00025E+3 4\n",
        "x,y\n1.5,-2\n3000.25,4\n",
        '"x\n(m)","y, 2"\n1.5,-2\n3000.25,4\n',
        "Results, by run; final\n\nx,y\n1.5,-2\n3000.25,4\n",
        "Results 2024;;\n;;\nname;x;y\nRow 1;1,5;-2\nRow 2;3000,25;4\n",
        'The "best" run of all\n1.5 -2\n3000.25 4\n',
        "2024-01-01 10:00,1.5,-2\n2024-01-02 10:00,3000.25,4\n",
        '"x" "y"\n"a b" 1.5 -2\n"c" 3000.25 4\n',
        ",2020,2021\nnorth,1.5,-2\nsouth,3000.25,4\n",
    ],
)
def test_untidy_text_gives_the_clean_result(read, text):
    assert read(text).tolist() == MATRIX


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_the_encoding_is_detected(read, encoding):
    text = "Größe;Maß\n1,5;-2\n3000,25;4\n"
    assert read(text.encode(encoding), "A.CSV").tolist() == MATRIX


def test_a_guessed_code_page_is_noted(read):
    notes = []
    assert read("é,1\n".encode() + b"\xe9,2\n", notes=notes).tolist() == [[1], [2]]
    assert "Windows-1252" in notes[0]


def test_a_named_encoding_is_used_strictly(read):
    data = "1.5,\u22122\n3000.25,4\n".encode("shift-jis")
    assert read(data, encoding="shift-jis").tolist() == MATRIX
    with pytest.raises(InvalidInput, match="--encoding"):
        read(data, encoding="utf-8")


@pytest.mark.parametrize("columns", [None, ["x", "y"]])
@pytest.mark.parametrize("width", [1, 2])
def test_the_index_and_header_that_pandas_writes_are_skipped(read, columns, width):
    frame = pd.DataFrame(MATRIX, columns=columns).iloc[:, :width]
    assert read(frame.to_csv()).tolist() == frame.to_numpy().tolist()


def test_complex_numbers_from_savetxt_are_read(tmp_path):
    matrix = np.array([[1 + 2j, -0.5 - 1e-30j], [3, 4j]])
    np.savetxt(tmp_path / "a.txt", matrix, header="two columns")
    assert read_array(tmp_path / "a.txt").tolist() == matrix.tolist()


@pytest.mark.parametrize(
    ("text", "dtype", "values"),
    [
        ("7", np.int64, [[7]]),
        ("1,234\n5,678\n", np.int64, [[1, 234], [5, 678]]),
        ("1.125,2.375\n", np.float64, [[1.125, 2.375]]),
        (f"{2**63 - 1},{-(2**63)}", np.int64, [[2**63 - 1, -(2**63)]]),
        (f"{2**63},-1", object, [[2**63, -1]]),
        (f"{2**60},0.5", np.float64, [[2.0**60, 0.5]]),
        ("1+2i,3,-1e-3j", np.complex128, [[1 + 2j, 3, -0.001j]]),
    ],
)
def test_the_dtype_holds_every_value(read, text, dtype, values):
    array = read(text)
    assert (array.dtype, array.tolist()) == (dtype, values)


def test_integers_may_pass_pythons_digit_limit(read):
    limit = sys.get_int_max_str_digits()
    assert read("-1" + "0" * 9999 + "7,1")[0, 0] + 10**10000 == -7
    assert sys.get_int_max_str_digits() == limit


def test_each_skipped_part_is_noted(read):
    notes = []
    read("Secret\n\n# hi\nname,x,y\na,1,2,\nb,3,4,\n", notes=notes)
    assert [note.split(": skipped ")[1] for note in notes] == [
        "the empty cells at the ends of rows",
        "a comment (row 3)",
        "a blank row (row 2)",
        "the title in row 1",
        "the header in row 4",
        "the row labels in column 1",
    ]


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("1,234;5\n", "row 1, column 1.*--decimal", {"decimal": "."}, [[1234, 5]]),
        ("5;1.234\n", "row 1, column 2.*--decimal", {"decimal": ","}, [[5, 1234]]),
        ("5\t1.234\n", "--decimal", {"decimal": "."}, [[5, 1.234]]),
        ("1,000\n2,500\n", "--delimiter none", {"delimiter": "", "decimal": "."}, [[1000], [2500]]),
        ("1 234\n5 678\n", "--delimiter space", {"delimiter": " "}, [[1, 234], [5, 678]]),
        ("price\n1,5\n2,25\n", "--delimiter none", {"delimiter": ""}, [[1.5], [2.25]]),
        ("1,5\n2\n3,25\n", "row 2, column 2.*--decimal", {"decimal": ","}, [[1.5], [2], [3.25]]),
        ("1,x\n3,4\n", "row 1, column 2.*--header", {"header": True}, [[3, 4]]),
        ("x,2\n3,4\n", "row 1, column 1.*--header", {"header": True}, [[3, 4]]),
        (",2\n3,4\n", "row 1, column 1.*--header", {"header": True}, [[4]]),
        ("1O\n3\n", "row 1, column 1.*--header", {"header": True}, [[3]]),
        ("2020,2021\n3,4\n", "--header", {"header": False}, [[2020, 2021], [3, 4]]),
        ("0,1\n0.5,1.5\n", "--header", {"header": True}, [[0.5, 1.5]]),
        ("a,b\n1,5,2,5\n", "correct the one", {"header": True}, [[1, 5, 2, 5]]),
        ("1,2\nx,4\n", "row 2, column 1.*--row-labels", {"row_labels": True}, [[2], [4]]),
        ("id,x\n7,2\n9,4\n", "--row-labels", {"row_labels": False}, [[7, 2], [9, 4]]),
        ("x,y\n1,5,6\n2,7,8\n", "--row-labels", {"row_labels": True}, [[5, 6], [7, 8]]),
        ("a,1\nb,2\nTotal,3\n", "row 3.*delete the row", {"row_labels": True}, [[1], [2], [3]]),
        ("Year,2024\n1,2,3\n4,5,6\n", "--skip-rows 1", {"skip_rows": 1}, [[1, 2, 3], [4, 5, 6]]),
        ("x,y\n-,-\n1,2\n", "delete the row", {"skip_rows": 2}, [[1, 2]]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, text, message, options, values):
    with pytest.raises(InvalidInput, match=message):
        read(text)
    assert read(text, **options).tolist() == values


@pytest.mark.parametrize(
    ("text", "row", "column"),
    [
        ("1,2,3\n4,,6\n", 2, 2),
        ("1,2\n\n3,\n", 3, 2),
        ("1,2\n3,4,5\n6,7\n", 2, 3),
        ("a,b,c\n1,2,\n3,4,\n", 2, 3),
        ("name,x,y\na,,\nb,1,2\nc,3,4\n", 2, 2),
        ('1\n""\n2\n', 2, 1),
        ('x\n""\n2\n', 2, 1),
        ("x\nabout 1.5\n2\n", 2, 1),
        ("nan,nan\n1,2\n", 1, 2),
        ("nan,1\nnan,2\n", 1, 1),
        ("$1,2\n$3,4\n", 1, 1),
        ("1,2\n#N/A,4\n", 2, 1),
        ("1,2\n3,inf\n", 2, 2),
        ("1,2\n3,1e999\n", 2, 2),
        ("1,2\n3,1_0\n", 2, 2),
        ('1,2\n3,"4"5\n', 2, 2),
        ("1.5;2\n3;4,5\n", 2, 2),
        (f"0.5,1\n2,{2**53 + 1}\n", 2, 2),
        (f"1j,1\n2,{2**53 + 1}\n", 2, 2),
    ],
)
def test_a_bad_cell_is_refused_with_its_place(read, text, row, column):
    with pytest.raises(ContentError, match=rf"a\.csv', row {row}, column {column}:"):
        read(text)


@pytest.mark.parametrize(
    "content", ["", "\n\n", "x,y\n", b"PK\x03\x04rest", b"1,2\n3,4\n5,6\0\n7,8"]
)
def test_a_file_without_numbers_is_refused(read, content):
    with pytest.raises(InvalidInput):
        read(content)


def test_a_quoted_cell_is_short_escaped_and_can_be_redacted(read):
    with pytest.raises(ContentError) as caught:
        read('1,2\n3,"secret\x1b[2J\n' + "x" * 5000 + '"\n')
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error).isprintable()
    assert len(str(error)) < 400
    assert "secret" in str(error)
    assert "secret" not in error.redacted
    assert "row 2, column 2" in error.redacted


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("1,2\n3,4\n", None, None),
        ("x, y\n1,2\n3,4\n", ("x", "y"), None),
        ('"x\n(m)",y\n1,2\n3,4\n', ("x\n(m)", "y"), None),
        ("x,y\nkg,kg\n1,2\n3,4\n", ("('x', 'kg')", "('y', 'kg')"), None),
        ("Who,Values,\nname,x,y\na,1,2\nb,3,4\n", ("x", "y"), ("a", "b")),
        ("a,1,2\nb,3,4\n", None, ("a", "b")),
        ("Title\nname,x,y\na,1,2\nb,3,4\n", ("x", "y"), ("a", "b")),
        ('"x" "y"\n"a" 1 2\n"b" 3 4\n', ("x", "y"), ("a", "b")),
        (",0,1\n0,1,2\n1,3,4\n", ("0", "1"), ("0", "1")),
    ],
)
def test_a_table_keeps_the_names_of_its_columns_and_rows(tmp_path, text, columns, rows):
    (tmp_path / "a.csv").write_text(text)
    table = read_table(tmp_path / "a.csv")
    assert (table.array.tolist(), table.columns, table.rows) == ([[1, 2], [3, 4]], columns, rows)
