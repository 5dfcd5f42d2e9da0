"""Today's package has each release's names, arguments, flags, variables, messages and RPCs."""

import doctest
import functools
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import csacodes
from csacodes import files
from tests.compat.versions import HERE, LATER


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    @functools.cache
    def of(version):
        folder = tmp_path_factory.mktemp("surface")
        version.run(sys.executable, "-P", HERE / "surface.py", cwd=folder)
        return json.loads((folder / "surface.json").read_text())

    return of


def breaks(old, new):
    """The facts that no longer hold, and the arguments that an old call lacks."""
    needs = {fact for fact in old | new if " needs " in fact}
    known = {fact.partition(" ")[0] for fact in old} - {"csacodes"}
    known |= {" ".join(fact.split()[:2]) for fact in old if fact.startswith("csacodes ")}
    demanded = {fact for fact in needs - old if fact.partition(" needs ")[0] in known}
    return sorted((old - new - needs) | demanded)


def test_all_that_a_release_offered_is_still_there(versions, surface):
    old, new = (set(surface(versions[age])["facts"]) for age in ("old", "new"))
    assert {
        "csacodes:Client.matmul takes b at position 2",
        "csacodes:InvalidInput is a ValueError",
        "csacodes worker reads CSACODES_MEMORY",
        "csacodes user --patience defaults to 10",
    } <= old
    assert any(fact.startswith("rpc csacodes.v1.UserService.CreateJob(") for fact in old)
    assert not breaks(old, new), "\n".join(breaks(old, new))


def test_a_break_is_told_from_an_addition():
    old = {"f exists", "f needs x", "f has y=1", "csacodes det --out takes values"}
    added = {"f has x=0", "f has z=0", "g exists", "g needs x", "csacodes glm needs --formula"}
    assert breaks(old, old - {"f needs x"} | added) == []
    assert breaks(old, old - {"f has y=1"}) == ["f has y=1"]
    demands = ["csacodes det needs --out", "f needs z"]
    assert breaks(old, old | set(demands)) == demands


def test_the_logger_of_dask_clusters_keeps_its_name():
    assert sys.modules[csacodes.DaskCluster.__module__].log.name == "csacodes.client.dask"


@pytest.mark.timeout(300)
@pytest.mark.parametrize("release", LATER)
def test_the_released_docstrings_examples_run(
    versions, surface, cluster, client, tmp_path, monkeypatch
):
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    names = {"np": np, "Path": Path, "csacodes": csacodes, "cluster": cluster, "client": client}
    names |= {name: getattr(files, name) for name in files.__all__}
    # A method that several classes inherit has its examples run once.
    unique = {text: name for name, text in surface(versions["old"])["docstrings"].items()}
    failures = []
    for number, (text, name) in enumerate(unique.items()):
        (tmp_path / str(number)).mkdir()
        monkeypatch.chdir(tmp_path / str(number))
        runner.run(
            doctest.DocTestParser().get_doctest(text, names, name, "", 0), out=failures.append
        )
    assert not failures, "".join(failures)
    assert runner.tries > 100
