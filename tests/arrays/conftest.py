import itertools

import numpy as np
import pytest

import csacodes

_names = (f"lazy-{number}" for number in itertools.count())


@pytest.fixture
def owned(cluster, client, data_folder):
    """Gives an array, or the text of a CSV file, to one of the two sources."""
    made = []

    def give(data, owner=0, name=None, **options):
        name = name or next(_names)
        made.append(data_folder / f"{name}.{'csv' if isinstance(data, str) else 'npy'}")
        made[-1].write_text(data) if isinstance(data, str) else np.save(made[-1], data)
        return client.array(csacodes.Remote(cluster.sources[owner].address, name), **options)

    yield give
    for path in made:
        path.unlink(missing_ok=True)


@pytest.fixture
def stored(client):
    handles = []

    def store(data, **options):
        handles.append(client.store(data, **{"result_bits": 2000, "stragglers": 0} | options))
        return client.array(handles[-1])

    yield store
    for handle in handles:
        client.release(handle)
