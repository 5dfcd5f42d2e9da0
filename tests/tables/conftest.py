import itertools

import pandas as pd
import pytest

import csacodes

_numbers = itertools.count()
SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.fixture(scope="package")
def site(tmp_path_factory):
    """Three sources, and just enough workers for secure=1, byzantine=1 and a spare. One lies."""
    folders = [tmp_path_factory.mktemp("owner") for _ in range(3)]
    flags = {"user": ["--quarantine=0"]}
    with csacodes.LocalCluster(5, {0: "corrupt"}, sources=folders, flags=flags) as cluster:
        cluster.folders = folders
        yield cluster


@pytest.fixture
def client(site):
    with csacodes.Client(site.address) as client:
        yield client


@pytest.fixture
def give(site):
    """Gives a frame, or the text of a file, to an owner; perhaps with the text of a schema."""

    def give(data, owner=0, suffix="csv", schema=None):
        path = site.folders[owner] / f"table-{next(_numbers)}.{suffix}"
        if isinstance(data, pd.DataFrame):
            SAVERS[suffix](data, path)
        else:
            path.write_bytes(data if isinstance(data, bytes) else data.encode())
        if schema is not None:
            path.with_suffix(".schema.json").write_text(schema)
        return csacodes.Remote(site.sources[owner].address, path.stem)

    return give


@pytest.fixture
def pooled(client, give):
    """A frame's rows, cut among the three owners. Each saves the columns in another order."""

    def pooled(frame, suffixes=("csv", "csv", "csv")):
        cuts = [0, len(frame) // 4, 2 * len(frame) // 3, len(frame)]
        parts = [frame.iloc[a:b] for a, b in itertools.pairwise(cuts)]
        parts[1] = parts[1].iloc[:, ::-1].assign(extra=1)
        return client.table([give(part, i, suffixes[i]) for i, part in enumerate(parts)])

    return pooled
