"""A source's memory and temporary room, for every format."""

import gc
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import csacodes
from csacodes.files import ReadOptions
from csacodes.source import tables
from csacodes.source.inputs import read_data_set
from tests.files.test_versions import copies_held
from tests.files.workbooks import parts_of, zipped
from tests.support import command, eventually

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path),
}


@pytest.fixture(scope="module")
def owner(tmp_path_factory):
    folder = tmp_path_factory.mktemp("owner")
    own = ["--columns=ward.parquet:b,a;ward.xlsx:b,a;large.xlsx:1", "--sheet=ward.xlsx:Sheet1"]
    flags = {"source": ["--memory=32MiB", *own]}
    with (
        csacodes.LocalCluster(2, sources=[folder], flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        yield client, cluster.sources[0], folder, cluster.address


def read(folder, name):
    return read_data_set(folder, name, ReadOptions(), 1 << 30)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_a_source_reads_a_table_with_its_own_options_and_labels(owner, suffix):
    client, source, folder, _ = owner
    frame = pd.DataFrame({"a": [0.5, 3], "b": [7, -2], "note": ["Ann", None]}, ["x", "y"])
    for name in ("ward", f"other-{suffix}"):
        SAVERS[suffix](frame, folder / f"{name}.{suffix}")
    ward = csacodes.Remote(source.address, f"ward.{suffix}")
    assert client.matmul(ward, pd.Series({"a": 2, "b": 10})).tolist() == [71, -14]
    assert client.matmul(pd.Series({"y": 1, "x": 0}), ward).tolist() == [-2, 3]
    with pytest.raises(csacodes.InvalidInput, match="--columns") as caught:
        client.matmul(csacodes.Remote(source.address, f"other-{suffix}"), [1, 1])
    assert "Ann" not in str(caught.value)
    assert str(folder) not in str(caught.value)


def test_the_command_takes_each_as_one_matrix(owner, tmp_path):
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, ["x", "y"])
    frame.to_parquet(tmp_path / "p.parquet")
    frame.iloc[::-1, ::-1].to_excel(tmp_path / "w.xlsx", sheet_name="2024")
    inputs = (tmp_path / "p.parquet", tmp_path / "w.xlsx:2024")
    output = tmp_path / "out.csv"
    ended = command("einsum", "ij,ij->", *inputs, "-o", output, "--cluster", owner[3])
    assert ended.returncode == 0, ended.stderr
    assert output.read_text() == "30\n"


def write_large(path):
    """A file of ones that would take 100 MB or more if it were read whole. Gives its shape."""
    match path.suffix:
        case ".npz":
            np.savez_compressed(path, np.broadcast_to(1, (3000, 5000)))
            return 3000, 5000
        case ".parquet":
            pq.write_table(
                pa.table(dict.fromkeys(map(str, range(50)), np.ones(300_000, int))), path
            )
            return 300_000, 50
        case ".mtx":
            banner = "%%MatrixMarket matrix array integer general\n200000 2\n"
            path.write_text(banner + "1\n" * 400_000)
            return 200_000, 2
        case ".xlsx":
            path.write_bytes(zipped(parts_of([[1, "x" * 20_000]] * 5000)))
            return 5000, 1
    path.write_text("".join(f"{'x' * 100}{row}{',1' * 20}\n" for row in range(120_000)))
    return 120_000, 20


def megabytes(pid, field):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) >> 10


@linux
@pytest.mark.parametrize("suffix", ["npz", "csv", "mtx", "parquet", "xlsx"])
def test_a_source_keeps_within_its_memory(owner, suffix):
    client, source, folder, _ = owner
    if suffix in SAVERS:  # The libraries are loaded first.
        SAVERS[suffix](pd.DataFrame({"a": [1]}), folder / f"small.{suffix}")
        client.matmul(csacodes.Remote(source.address, f"small.{suffix}"), [1])
    rows, columns = write_large(folder / f"large.{suffix}")
    Path(f"/proc/{source.pid}/clear_refs").write_text("5")  # The peak starts afresh.
    before = megabytes(source.pid, "VmRSS")
    large = csacodes.Remote(source.address, f"large.{suffix}")
    assert client.matmul(large, np.ones(columns, int)).tolist() == [columns] * rows
    assert megabytes(source.pid, "VmHWM") - before < 32 + 32


@linux
def test_an_idle_source_lets_go_of_its_copies(owner):
    client, source, folder, _ = owner
    np.save(folder / "idle.npy", np.ones((500, 501), int))
    size = (folder / "idle.npy").stat().st_size
    held = []
    remote = csacodes.Remote(source.address, "idle")
    client.matmul(remote, [1] * 501, progress=lambda *_: held.extend(copies_held(source.pid)))
    assert size in held
    eventually(lambda: size not in copies_held(source.pid))


@linux
def test_jobs_share_a_converted_table_which_is_kept_until_its_file_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_SWEEP_SECONDS", 0.1)
    monkeypatch.setattr(tables, "_sweeper", None)
    (tmp_path / "a.csv").write_text(("1," * 100 + "1\n") * 1501)
    with ThreadPoolExecutor(4) as pool:
        arrays = [table.array for table in pool.map(read, [tmp_path] * 4, "aaaa")]
    assert all(np.shares_memory(arrays[0], each) and not each.flags.writeable for each in arrays)
    size = arrays[0].nbytes
    assert copies_held("self").count(size) == 1
    address = arrays[0].ctypes.data
    del arrays
    gc.collect()
    for number in range(20):
        (tmp_path / f"{number}.csv").write_text("1\n")
        read(tmp_path, str(number))
    time.sleep(0.3)
    assert copies_held("self").count(size) == 1
    assert read(tmp_path, "a").array.ctypes.data == address
    (tmp_path / "a.csv").unlink()
    eventually(lambda: size not in copies_held("self"))


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_job_keeps_its_version_and_the_next_sees_the_new_one(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    SAVERS[suffix](pd.DataFrame({"a": [1]}), path)
    old = read(tmp_path, "a")
    SAVERS[suffix](pd.DataFrame({"a": [2]}), path)
    assert (old.array.tolist(), read(tmp_path, "a").array.tolist()) == ([[1]], [[2]])


def test_a_name_means_the_export_that_lies_beside_a_workbook(tmp_path):
    (tmp_path / "a.csv").write_text("1\n")
    (tmp_path / "a.xlsx").write_bytes(zipped(parts_of([[2]])))
    names = ("a", "a.xlsx", "a.xlsx:Sheet")
    assert [read(tmp_path, name).array.item() for name in names] == [1, 2, 2]


def test_an_item_that_cannot_be_cut_to_fit_a_source_names_it(owner):
    client, source, folder, _ = owner
    np.save(folder / "whole.npy", np.ones((1, 6_000_000), np.int8))
    with pytest.raises(csacodes.LimitExceeded, match="limit of the smallest source"):
        client.evaluate("sum(x)", {"x": csacodes.Remote(source.address, "whole")})


def test_owners_of_different_formats_pool_their_rows(owner, rng):
    client, source, folder, _ = owner
    frames = [pd.DataFrame(rng.integers(-99, 99, (9, 2)) / 8, columns=["x", "y"]) for _ in SAVERS]
    for frame, (suffix, save), order in zip(frames, SAVERS.items(), (1, -1, 1), strict=True):
        save(frame.iloc[:, ::order], folder / f"part.{suffix}")
    remotes = [csacodes.Remote(source.address, f"part.{suffix}") for suffix in SAVERS]
    pooled, whole = np.concatenate(list(map(client.array, remotes))), pd.concat(frames).to_numpy()
    assert pooled.columns == ("x", "y")
    assert (pooled.T @ pooled).compute().tolist() == (whole.T @ whole).tolist()


def test_rows_are_not_sorted_past_the_limit(owner):
    client, source, folder, _ = owner
    frame = pd.DataFrame({"a": np.ones(150_000, int)})
    frame.to_parquet(folder / "rising.parquet")
    frame.iloc[::-1].to_parquet(folder / "falling.parquet")
    rising, falling = (csacodes.Remote(source.address, name) for name in ("rising", "falling"))
    with pytest.raises(csacodes.LimitExceeded, match="putting the labels in order"):
        (client.array(rising).T @ client.array(falling)).compute()
    with pytest.raises(csacodes.LimitExceeded, match="putting the labels in order"):
        client.matmul(frame["a"], falling)


@linux
def test_describing_a_npy_file_does_not_copy_it(owner):
    client, source, folder, _ = owner
    values = np.arange(2_000_000.0).reshape(-1, 4)
    np.save(folder / "described.npy", values.astype(">f8"))
    written = psutil.Process(source.pid).io_counters().write_chars
    table = client.array(csacodes.Remote(source.address, "described"))
    assert psutil.Process(source.pid).io_counters().write_chars - written < values.nbytes / 10
    assert (table.shape, table.dtype) == (values.shape, np.float64)
    assert table.sum(axis=0).compute().tolist() == values.sum(axis=0).tolist()
    os.truncate(folder / "described.npy", 1000)
    with pytest.raises(csacodes.InvalidInput, match="cut short"):
        client.array(csacodes.Remote(source.address, "described"))


@pytest.mark.parametrize("name", ["back\\slash", "long" * 50], ids=["escaped", "shortened"])
def test_a_refusal_names_no_folder_however_its_path_is_quoted(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "a.csv").write_text("1,2\n3,x\n")
    (tmp_path / name / "b.csv").write_text("1,2\n3\n4,5,6\n")
    assert read(tmp_path / name, "a").faults[1].redacted.startswith("'a.csv', row 2, column 2: the")
    with pytest.raises(csacodes.InvalidInput) as caught:
        read(tmp_path / name, "b")
    assert caught.value.redacted.startswith("'b.csv'")
