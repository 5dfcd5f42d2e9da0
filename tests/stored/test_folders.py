"""Workers' folders: their format, their owners, damage to them, and data larger than memory."""

import json
import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes.worker.folder import Folder
from csacodes.worker.shares import DamagedShare
from tests.stored import harm
from tests.support import assert_same, command, eventually, exact, worker_info

#: Three workers' folders as format 1 wrote them. Never write them again.
KEPT = Path(__file__).parent / "format-1"
TABLE = pd.DataFrame({"age": [31.5, 47.25, 1e-3], "dose": [0.1, -2.0, 3e4]})
MEMORY = 1_000_000


def test_the_folders_of_the_first_format_still_open(tmp_path):
    shutil.copytree(KEPT, tmp_path / "store")
    with (
        csacodes.LocalCluster(3, store=tmp_path / "store") as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        assert [handle.name for handle in client.handles()] == ["bytes", "table"]
        weights = pd.Series({"dose": 2.0, "age": 1.0})
        product = client.matmul(client.handle("table"), weights, verify=False)
        assert_same(product, (exact(TABLE) @ [1, 2]).astype(float))
        product = client.matmul(client.handle("bytes"), [1, 1], verify=False)
        assert_same(product, np.array([200 + 100, 3 + 4]) % 251)
        assert not any("damaged" in harm.log_of(worker) for worker in cluster.workers)


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(KEPT / "worker-0", tmp_path / "worker-0"))


def test_a_share_file_is_as_documented(copy):
    for path in copy.glob("*.share"):
        first, header, checksum, rest = path.read_bytes().split(b"\n", 3)
        seed, fields = zlib.crc32(first + b"\n" + header + b"\n"), json.loads(header)
        manifest = fields["upload"]["deposit"]
        assert (first, int(checksum, 16), fields["worker"]) == (
            b"csacodes-share 1",
            seed,
            "worker-0",
        )
        assert len(fields["symbol_bytes"]) == len(manifest["lanes"])
        size = sum(fields["symbol_bytes"]) * np.prod(list(map(int, manifest["shape"]["sizes"])))
        assert rest[size:] == zlib.crc32(rest[:size], seed).to_bytes(4, "little")


def readable(folder):
    """The bytes of each share that can be read, and the records."""
    contents, shares = folder.load(), []
    for upload, share in contents.shares:
        try:
            shares.append((upload, bytes(share.read(0, share.size))))
        except DamagedShare:
            folder.damaged += 1
    return [*shares, *contents.records]


@pytest.mark.parametrize("kind", ["share", "record"])
def test_any_damage_to_a_file_costs_that_file_alone_and_is_counted(copy, kind, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    folder, path = Folder(copy, "worker-0"), min(copy.glob(f"*.{kind}"))
    whole, data = readable(folder), path.read_bytes()
    changed = [data[:i] + bytes([data[i] ^ 1 << i % 8]) + data[i + 1 :] for i in range(len(data))]
    for count, damaged in enumerate([*changed[::3], *(data[:i] for i in (0, 9, 99, -5, -1))], 1):
        path.write_bytes(damaged)
        left = readable(folder)
        assert (len(left), folder.damaged) == (len(whole) - 1, count)
        assert all(each in whole for each in left)


def rewritten(path, change):
    """Changes a file's header, and gives it the right checksum."""
    first, header, _, rest = path.read_bytes().split(b"\n", 3)
    fields = json.loads(header)
    change(fields)
    lines = first + b"\n" + json.dumps(fields).encode() + b"\n"
    path.write_bytes(lines + b"%08x\n" % zlib.crc32(lines) + rest)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("share", lambda fields: fields["upload"]["deposit"].update(split=2)),
        ("share", lambda fields: fields["upload"]["deposit"].update(dtype="float8")),
        ("share", lambda fields: fields.update(packing="zstd")),
        ("share", lambda fields: fields.update(upload=[])),
        ("record", lambda fields: fields["record"].update(expires="2031")),
        ("record", lambda fields: fields.pop("record")),
    ],
    ids=["inner field", "dtype", "outer field", "type", "record's field", "missing"],
)
def test_a_file_that_is_not_understood_is_reported_and_left(copy, caplog, kind, change):
    for path in copy.glob(f"*.{kind}"):
        rewritten(path, change)
    before = {path: path.read_bytes() for path in copy.iterdir()}
    folder = Folder(copy, "worker-0")
    assert not folder.load().shares
    assert {path: path.read_bytes() for path in copy.iterdir()} == before
    assert all(f"{path} is not understood" in caplog.text for path in copy.glob(f"*.{kind}"))


def test_a_cluster_that_goes_back_a_release_loses_nothing(tmp_path):
    store = Path(shutil.copytree(KEPT, tmp_path / "store"))
    for path in store.glob("*/*.record"):
        rewritten(path, lambda fields: fields["record"].update(expires="2031"))
    before = {path: path.read_bytes() for path in store.glob("*/*.*")}
    with (
        csacodes.LocalCluster(3, store=store) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        assert not client.handles()
        assert client.matmul(client.store([[2]], stragglers=0), [3]).tolist() == [6]
        assert all("left in place" in harm.log_of(worker) for worker in cluster.workers)
    assert {path: path.read_bytes() for path in before} == before


def test_a_folder_that_has_been_removed_is_not_called_full(tmp_path):
    with csacodes.LocalCluster(3, store=tmp_path / "store") as cluster:
        shutil.rmtree(tmp_path / "store")
        with csacodes.Client(cluster.address) as client, pytest.raises(csacodes.Error) as refusal:
            client.store([[2]], stragglers=0)
    assert "has been removed" in str(refusal.value)
    assert "full" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_damaged_marker_costs_nothing(copy):
    marker = (copy / "csacodes-store").read_bytes()
    (copy / "csacodes-store").write_bytes(marker.replace(b"worker-0", b"worker-1"))
    folder = Folder(copy, "")
    assert (folder.claim("new-host-7710"), folder.damaged) == ("worker-0", 1)
    assert (copy / "csacodes-store").read_bytes() == marker


def refusal(folder, id="worker-0"):
    done = command(
        "worker",
        f"--id={id}",
        f"--store={folder}",
        "--listen=127.0.0.1:0",
        "--watch-stdin",
        input="",
    )
    assert done.returncode
    assert str(folder) in done.stderr
    return done.stderr


def test_another_workers_folder_is_refused(copy):
    assert "shares of worker 'worker-0', and this is 'worker-1'" in refusal(copy, "worker-1")


def test_a_folder_of_a_later_format_is_refused_and_left_alone(copy):
    marker = copy / "csacodes-store"
    marker.write_bytes(marker.read_bytes().replace(b"store 1", b"store 2"))
    before = {path: path.read_bytes() for path in copy.iterdir()}
    assert "has format 2" in refusal(copy)
    assert {path: path.read_bytes() for path in copy.iterdir()} == before


def test_a_file_is_no_folder(copy):
    assert "cannot use" in refusal(copy / "csacodes-store")


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store") / "new"
    with csacodes.LocalCluster(
        4, store=folder, flags={"worker": [f"--memory={MEMORY}"]}
    ) as cluster:
        cluster.store = folder
        yield cluster


@pytest.fixture
def client(four):
    harm.await_up(four.address, 4)
    with csacodes.Client(four.address) as client:
        yield client
        for handle in client.handles():
            client.release(handle)
    eventually(lambda: not list(four.store.glob("*/*.share")))


def test_a_folder_in_use_is_refused(four):
    assert "another worker is using" in refusal(four.store / "worker-0")


@pytest.mark.parametrize("shape", [(4000, 50), (5, 40000)])
def test_data_larger_than_memory_serves_products_on_both_sides(four, client, rng, shape):
    x = rng.integers(-(10**6), 10**6, shape)
    handle = client.store(x, secure=1, stragglers=0, result_bits=200)
    [file] = four.store.glob("worker-0/*.share")
    assert file.stat().st_size > 5 * MEMORY
    assert worker_info(four.workers[0]).held_bytes == 0
    assert_same(client.matmul(handle, x[0]), x @ x[0])
    assert_same(client.matmul(x[:, 0], handle), x[:, 0] @ x)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_damaged_share_is_reported_and_reaches_no_result(four, client, restart):
    x, worker = np.arange(1000.0).reshape(100, 10), four.workers[0]
    handle = client.store(x, name="harmed", secure=1, stragglers=0)
    [file] = four.store.glob("worker-0/*.share")
    data = bytearray(file.read_bytes())
    start = len(b"\n".join(data.split(b"\n", 3)[:3])) + 1
    data[start : start + 3] = bytes(3) if any(data[start : start + 3]) else b"\1\0\0"
    file.write_bytes(data)
    if restart:
        worker.restart()
        harm.await_up(four.address, 4)

    def reported():
        if not restart:
            assert_same(client.matmul(handle, np.ones(10), verify=False), x.sum(1))
        return f"{file} is damaged: a checksum" in harm.log_of(worker)

    eventually(reported)
    eventually(lambda: client.handle("harmed").holders == ("worker-1", "worker-2", "worker-3"))
    assert_same(client.matmul(handle, np.ones(10), verify=False), x.sum(1))
    eventually(lambda: not file.exists())
