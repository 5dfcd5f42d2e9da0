import json
import os
import pty
import signal
import subprocess
import sys
import termios

import numpy as np
import pytest

import csacodes
from csacodes.cli import _COMMANDS
from tests.support import (
    DATA,
    assert_all_freed,
    assert_same,
    closed_port,
    command,
    eventually,
    exact,
    worker_info,
)


@pytest.fixture
def run(cluster, tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    return lambda *arguments: command(*arguments, "--cluster", cluster.address, cwd=tmp_path)


def test_without_a_cluster_it_starts_its_own(tmp_path):
    (tmp_path / "A.CSV").write_bytes("Title\r\n\r\nx;y\r\n1,5;2\r\n3;4\r\n".encode("utf-16"))
    np.save(tmp_path / "b.npy", np.eye(2))
    done = command(
        "matmul", "A.CSV", "b.npy", "-o", "c.csv", "--secure=1", "--workers=3", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert np.loadtxt(tmp_path / "c.csv", delimiter=",").tolist() == [[1.5, 2], [3, 4]]
    assert "header" in done.stderr
    assert "3 of 3 workers" in done.stdout


def test_batches_and_remote_data_go_to_npy(run, cluster, data_folder, tmp_path):
    source = cluster.sources[0].address
    inputs = (f"source://{source}/a", data_folder / "b.npy")
    done = run(
        "matmul",
        *inputs,
        "-o",
        "c.npy",
        "--code=CSA(2,2)",
        "--byzantine=1",
        "--json",
        "--source",
        source,
    )
    assert_same(np.load(tmp_path / "c.npy"), exact(DATA["a"]) @ DATA["b"])
    assert json.loads(done.stdout)["threshold"] == 7


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["det", "a.csv"], -2),
        (["einsum", "ij,jk,ki", "a.csv", "a.csv", "a.csv"], 155),
        (["evaluate", "x @ x.T - 1", "x=a.csv"], [[4, 10], [10, 24]]),
        (["matmul", "a.csv", "a.csv", "--field=13"], [[7, 10], [2, 9]]),
    ],
)
@pytest.mark.parametrize("output", ["c.npy", "c.tsv"])
def test_every_operation_has_a_command(run, tmp_path, arguments, expected, output):
    done = run(*arguments, "-o", output, "--quiet")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert (np.load if output == "c.npy" else np.loadtxt)(tmp_path / output).tolist() == expected


def test_large_integers_stay_exact_in_text(run, tmp_path):
    (tmp_path / "big.csv").write_text(f"{10**30 + 1}\n")
    assert run("matmul", "big.csv", "big.csv", "-o", "c.csv").returncode == 0
    assert int((tmp_path / "c.csv").read_text()) == (10**30 + 1) ** 2


def test_data_can_be_stored_listed_used_and_released(run, tmp_path):
    assert run("store", "a.csv", "--name=grid", "--secure=1").returncode == 0
    assert json.loads(run("stored", "--json").stdout)[0]["shape"] == [2, 2]
    assert run("matmul", "stored://grid", "a.csv", "-o", "c.csv").returncode == 0
    assert (tmp_path / "c.csv").read_text() == "7,10\n15,22\n"
    assert [run("release", "grid").returncode for _ in range(2)] == [0, 2]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["a.csv", "wide.csv", "-o", "old.npy"], 2, "3"),
        (["a.csv", "missing\n.csv", "-o", "old.npy"], 2, "no such file"),
        (["a.csv", "typo.csv", "-o", "old.npy"], 2, "row 2, column 2"),
        (["a.csv", "a.csv", "-o", "c.xlsx"], 2, "xlsx"),
        (["a.csv", "a.csv", "-o", "old.npy", "--secure=-1"], 2, "--secure"),
        (["a.csv", "a.csv", "-o", "old.npy", "--field=6"], 2, "prime power"),
        (["a.csv", "a.csv", "-o", "old.npy", "--code=CSA(2)"], 2, "CSA(groups,group_size)"),
        (["a.csv", "a.csv", "-o", "old.npy", "--secure=5"], 1, "needs 11 workers"),
        (["big.csv", "big.csv", "-o", "old.npy"], 2, ".csv"),
        (["a.csv"], 2, "required"),
    ],
)
def test_a_failure_is_one_line_and_leaves_the_output_alone(
    run, tmp_path, arguments, status, message
):
    files = {
        "wide.csv": "1\n2\n3\n",
        "typo.csv": "1,2\n3,4o\n",
        "big.csv": f"{2**40}",
        "old.npy": "old",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    done = run("matmul", *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1), done.stderr
    assert message in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", *files}
    assert (tmp_path / "old.npy").read_text() == "old"


def test_a_terminal_shows_progress_and_ctrl_c_cancels_the_job(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with csacodes.LocalCluster(1, {0: "slow:50"}) as cluster:
        arguments = ["matmul", "a.csv", "a.csv", "-o", "c.npy", "--cluster", cluster.address]
        with subprocess.Popen(
            [sys.executable, "-m", "csacodes", *arguments], stderr=terminal, cwd=tmp_path
        ) as process:
            eventually(lambda: worker_info(cluster.workers[0]).computing)
            process.send_signal(signal.SIGINT)
        assert process.returncode == 130
        assert_all_freed(cluster.workers)
    shown = os.read(screen, 1 << 16).decode()
    os.close(screen)
    os.close(terminal)
    assert "0/1" in shown
    assert shown.endswith("csacodes: cancelled\r\n")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_status_shows_each_worker(run, cluster):
    assert "9 of 9 workers are up" in run("status").stdout
    arguments = [
        sys.executable,
        "-m",
        "csacodes",
        "status",
        "--watch",
        "--json",
        "--cluster",
        cluster.address,
    ]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        looks = [json.loads(process.stdout.readline()) for _ in range(2)]
        process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert [[w["address"] for w in look] for look in looks] == [
        [w.address for w in cluster.workers]
    ] * 2
    down = command("status", "--cluster", f"127.0.0.1:{closed_port()}")
    assert (down.returncode, down.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize("name", _COMMANDS)
def test_every_command_has_help(name):
    assert command(name, "--help").stdout.startswith(f"usage: csacodes {name}")
