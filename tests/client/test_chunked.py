"""HDF5, Zarr and Dask arrays as inputs and as `out`."""

import itertools
import tracemalloc

import dask
import dask.array as da
import distributed
import h5py
import numpy as np
import pytest
import zarr

import csacodes
from csacodes.numbers import as_array, chunked, taken


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(chunked, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(chunked, "_BOX_BYTES", 200)


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        yield file


@pytest.fixture(params=["HDF5", "contiguous HDF5", "Zarr", "Dask"])
def keep(request, file, tmp_path):
    names = map(str, itertools.count())

    def keep(array, chunk=3):
        array = np.asarray(array)
        chunks = tuple(min(chunk, size) for size in array.shape)
        if request.param == "Dask":
            return da.from_array(array, chunks)
        if request.param == "Zarr":
            return zarr.create_array(tmp_path / next(names), data=array, chunks=chunks)
        chunks = chunks if request.param == "HDF5" and chunks else None
        return file.create_dataset(next(names), data=array, chunks=chunks)

    return keep


def test_they_are_inputs_and_take_the_result(client, keep, rng):
    a, b = rng.integers(-(2**28), 2**28, (2, 7, 8)), rng.integers(-(2**28), 2**28, (8, 5))
    out = keep(np.zeros((2, 7, 5), int))
    assert client.matmul(keep(a), keep(b.astype(">i4")), out=out, secure=1) is out
    assert np.array_equal(np.asarray(out), a @ b)
    scalar = keep(0.0)
    assert client.matmul(keep([0.5, 2]), [4, 1], out=lambda shape, dtype: scalar) is scalar
    assert np.asarray(scalar) == 4


def test_a_lazy_array_reads_and_fills_them(client, keep):
    x, gram, mean = client.array(keep([[1, 2], [3, 5]])), keep([[0, 0], [0, 0]]), keep([0.0, 0.0])
    assert (x.T @ x).compute(out=gram) is gram
    assert x.mean(0).compute(out=mean) is mean
    assert (np.asarray(gram).tolist(), np.asarray(mean).tolist()) == (
        [[10, 17], [17, 29]],
        [2, 3.5],
    )


def test_out_may_be_an_input_and_is_untouched_by_a_job_that_fails(client, keep):
    a = keep([[2**20, 1], [0, 1]])
    client.matmul(a, a, out=a)
    squared = [[2**40, 2**20 + 1], [0, 1]]
    assert np.asarray(a).tolist() == squared
    with pytest.raises(csacodes.InvalidInput, match="does not fit in int64"):
        client.matmul(a, a, out=a)
    assert np.asarray(a).tolist() == squared


@pytest.mark.parametrize("wrong", [np.zeros((2, 2), "i4"), np.zeros((2, 2)), np.zeros((2, 3), int)])
def test_an_out_that_would_change_the_result_is_refused(client, keep, wrong):
    with pytest.raises(csacodes.InvalidInput, match=r"shape \(2, 2\) and int64"):
        client.matmul(np.eye(2, dtype=int), np.eye(2, dtype=int), out=keep(wrong))


def test_a_file_that_is_read_only_or_closed_is_refused(client, tmp_path):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["a"] = np.eye(2)
    zarr.create_array(tmp_path / "z", data=np.eye(2))
    with h5py.File(tmp_path / "b.h5") as file:
        data = file["a"]
        for out in (data, zarr.open_array(tmp_path / "z", mode="r")):
            with pytest.raises(csacodes.InvalidInput, match="writable"):
                client.matmul(data, data, out=out)
    with pytest.raises(csacodes.InvalidInput):
        client.matmul(data, data)
    with pytest.raises(csacodes.InvalidInput):
        client.matmul(np.eye(2), np.eye(2), out=data)


def test_neither_reading_nor_writing_holds_the_array_in_memory(keep, monkeypatch):
    monkeypatch.setattr(chunked, "_BOX_BYTES", 1 << 20)
    expected = np.arange(4_000_000).reshape(2000, 2000)
    value, out = keep(expected, 250), keep(np.zeros_like(expected), 250)
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            chunked.write_chunked(out, as_array(value, "x"))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < expected.nbytes / 3
    assert np.array_equal(np.asarray(out), expected)


def test_an_input_that_the_disk_cannot_hold_is_refused_at_once(client, file):
    huge = file.create_dataset("huge", (10**8, 10**8), "f8", chunks=(100, 100))
    with pytest.raises(csacodes.LimitExceeded, match=r"^a needs .*TMPDIR.*\.npy"):
        client.matmul(huge, huge)


@pytest.mark.parametrize("cluster_computes", [False, True])
def test_each_chunk_of_a_dask_array_is_computed_once(tmp_path, cluster_computes):
    def counted(block):
        with (tmp_path / "calls").open("a") as calls:
            calls.write("x")
        return block

    x = da.arange(100, chunks=10).map_blocks(counted, meta=np.empty(0, int))
    if cluster_computes:
        with distributed.Client(n_workers=1, processes=False, dashboard_address=None):
            array = as_array(x - x.sum(), "x")
    else:
        array = as_array(x - x.sum(), "x")
    assert array.tolist() == [number - 4950 for number in range(100)]
    assert (tmp_path / "calls").read_text() == "x" * 10


def test_a_dask_array_of_unknown_length_is_read():
    x = da.arange(9, chunks=2)
    assert as_array(x[x % 3 > 0], "x").tolist() == [1, 2, 4, 5, 7, 8]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda block: np.ma.masked_equal(block, 5), "masked"),
        (lambda block: block / 2, "gives one of float64"),
        (lambda block: block[:1], r"shape \(1,\)"),
    ],
    ids=["mask", "dtype", "shape"],
)
def test_a_chunk_that_would_change_in_the_copy_is_refused(change, message):
    with pytest.raises(csacodes.InvalidInput, match=message):
        as_array(da.arange(8, chunks=2).map_blocks(change, dtype=int), "x")


@pytest.mark.parametrize("axis", [-1, -2])
def test_an_array_on_disk_is_reordered_on_disk(tmp_path, rng, axis):
    array = rng.normal(size=(2, 900, 600))
    np.save(tmp_path / "a.npy", array)
    positions = rng.permutation(array.shape[axis]).tolist()
    copy = taken(np.load(tmp_path / "a.npy", "r"), positions, axis)
    assert np.array_equal(copy, array.take(positions, axis))
    assert isinstance(copy.base.base, np.memmap)
