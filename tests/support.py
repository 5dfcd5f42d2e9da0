"""Oracles and probes that several test modules use."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import time
from fractions import Fraction

import grpc
import numpy as np

from csacodes.v1 import worker_pb2, worker_pb2_grpc

_rng = np.random.default_rng(7)
DATA = {
    "a": _rng.integers(-(10**6), 10**6, (5, 6, 7)),
    "b": _rng.integers(-(10**6), 10**6, (5, 7, 4)),
    "x": _rng.normal(size=(5, 6, 7)) * 10.0 ** _rng.integers(-15, 15, (5, 6, 1)),
}


def exact(array):
    """Python integers or fractions, whose arithmetic is the oracle."""
    array = np.asarray(array)
    convert = Fraction if array.dtype.kind == "f" else int
    return np.array([convert(x) for x in array.ravel().tolist()], object).reshape(array.shape)


def assert_same(result, expected):
    assert np.shape(result) == np.shape(expected)
    assert np.asarray(result).tolist() == np.asarray(expected).tolist()


def pair(rng, batch=4, size=5, limit=1000):
    a = rng.integers(-limit, limit, (batch, size, size + 1))
    return a, rng.integers(-limit, limit, (batch, size + 1, size + 2))


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def closed_port():
    """It lies below the ports that the system hands out, so no other test's service will get it."""
    for port in random.SystemRandom().sample(range(10000, 20000), 100):
        with contextlib.suppress(OSError), socket.socket() as listener:
            listener.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


@contextlib.contextmanager
def paused(pids):
    with contextlib.ExitStack() as stack:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
            stack.callback(os.kill, pid, signal.SIGCONT)
        yield


@contextlib.contextmanager
def stub(kind, address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield kind(channel)


def worker_info(worker):
    with stub(worker_pb2_grpc.WorkerServiceStub, worker.address) as service:
        return service.GetWorker(worker_pb2.GetWorkerRequest(), timeout=20)


def assert_all_freed(workers):
    eventually(lambda: not any(worker_info(worker).held_bytes for worker in workers))


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "csacodes", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=100,
        **options,
    )
