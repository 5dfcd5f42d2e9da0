"""Several threads may read files and expressions at once, as those of a source do."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from csacodes.files import read_array
from csacodes.ops import parse


@pytest.fixture
def restless_collector():
    """It runs often, and lets another thread in each time, as any finalizer may."""

    def give_way(phase, details):
        time.sleep(1e-5)

    thresholds = gc.get_threshold()
    gc.callbacks.append(give_way)
    gc.set_threshold(10, 10**9, 10**9)
    yield
    gc.set_threshold(*thresholds)
    gc.callbacks.remove(give_way)


def test_headers_and_expressions_are_parsed_side_by_side(tmp_path, restless_collector):
    np.save(tmp_path / "a.npy", [[1.5, 2.0]])

    def read(_):
        return read_array(tmp_path / "a.npy").tolist()

    def degree(power):
        return (
            parse(f"x @ y + x.T ** {power}" + " - y" * 20, ["x", "y"])
            .analyse([(2, 2), (2, 2)])
            .degree
        )

    with ThreadPoolExecutor(3) as readers, ThreadPoolExecutor(3) as parsers:
        arrays, degrees = readers.map(read, range(100)), parsers.map(degree, range(2, 102))
        assert list(arrays) == [[[1.5, 2.0]]] * 100
        assert list(degrees) == list(range(2, 102))
