"""Matrix Market files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from csacodes.errors import InvalidInput
from csacodes.files import read_array

BIG = 10**30 + 1


@pytest.fixture
def read(tmp_path):
    def read(kind, body):
        path = tmp_path / "a.mtx"
        path.write_text(f"%%MatrixMarket matrix {kind}\n% A comment.\n" + body.replace("/", "\n"))
        return read_array(path)

    return read


@pytest.mark.parametrize(
    ("kind", "body", "dtype", "values"),
    [
        ("array real general", "2 2/1/+.5//1D2/-4", np.float64, [[1, 100], [0.5, -4]]),
        ("array integer symmetric", "2 2/1/0/3", np.int64, [[1, 0], [0, 3]]),
        ("array integer skew-symmetric", "2 2/5", np.int64, [[0, -5], [5, 0]]),
        ("array complex hermitian", "2 2/1 0/2 3/4 0", np.complex128, [[1, 2 - 3j], [2 + 3j, 4]]),
        ("coordinate pattern symmetric", "2 2 2/2 1/2 2", np.int64, [[0, 1], [1, 1]]),
        ("coordinate real general", "1 2 0", np.float64, [[0, 0]]),
        ("coordinate integer general", f"1 2 1/1 2 {2**53 + 1}", np.int64, [[0, 2**53 + 1]]),
        ("coordinate integer symmetric", f"2 2 1/2 1 {BIG}", object, [[0, BIG], [BIG, 0]]),
        (
            "coordinate integer skew-symmetric",
            f"2 2 1/2 1 {-(2**63)}",
            object,
            [[0, 2**63], [-(2**63), 0]],
        ),
    ],
)
def test_every_kind_gives_its_dense_matrix(read, kind, body, dtype, values):
    matrix = read(kind, body)
    assert (matrix.dtype, matrix.tolist()) == (dtype, values)


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("array integer general", "1 1/1.5", "row 4, column 1.*not an integer"),
        ("array real general", "1 1/1,5", "not a finite number"),
        ("array real general", "1 1/nan", "not a finite number"),
        ("array real general", "1 1/1e999", "too large"),
        ("array real general", f"1 1/{2**53 + 1}", "would round"),
        ("array real general", "2 1/1 2/3 4", "2 fields"),
        ("array real symmetric", "2 2/1/2", "declares 3 entries"),
        ("array real symmetric", "2 1/1/2", "not square"),
        ("array real general", "", "sizes"),
        ("array text general", "1 1/1", "banner"),
        ("coordinate real symmetric", "2 2 2/1 2 3/2 1 3", "row 5 repeats"),
        ("coordinate real general", "2 2 1/0 1 3", "outside"),
        ("coordinate integer skew-symmetric", "2 2 1/1 1 3", "diagonal"),
        ("coordinate real general", "1000000000 1000000000 1/1 1 1", "memory"),
    ],
)
def test_a_malformed_file_is_refused(read, kind, body, message):
    with pytest.raises(InvalidInput, match=message):
        read(kind, body)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_what_scipy_writes_is_read_across_blocks(tmp_path, rng, monkeypatch, sparse, symmetry):
    monkeypatch.setattr("csacodes.files._market._BLOCK_ENTRIES", 7)
    for scale in (1, 0.3, 0.1 + 0.7j)[2 * (symmetry == "hermitian") :]:
        a = rng.integers(-3, 4, (9, 9)) * scale
        mirror = {"symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.T.conj()}
        a = a[:, :6] if symmetry == "general" else a + mirror[symmetry]
        written = scipy.sparse.coo_array(a) if sparse else a
        scipy.io.mmwrite(tmp_path / "a.mtx", written, symmetry=symmetry)
        matrix = read_array(tmp_path / "a.mtx")
        assert (matrix.dtype, matrix.tolist()) == (a.dtype, a.tolist())


def test_what_a_later_block_shows_holds_for_the_whole_file(read, monkeypatch):
    monkeypatch.setattr("csacodes.files._market._BLOCK_ENTRIES", 1)
    assert read("array integer general", f"2 1/3/{BIG}").tolist() == [[3], [BIG]]
    with pytest.raises(InvalidInput, match="row 6 repeats"):
        read("coordinate real general", "2 2 3/1 2 0/2 1 3/1 2 4")
