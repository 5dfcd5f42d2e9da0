"""Rules that say who supplies each operand, and how its axes are used."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes.client.inputs.base import Intent
from csacodes.client.run import assigning, execution
from csacodes.sharing import Sharing
from csacodes.source import parse_rules
from csacodes.source.origins import origin_tags
from tests.oracles import rational, rounded
from tests.support import assert_same, command

_rng = np.random.default_rng(5)
CLINIC, LAB = _rng.normal(size=(2, 1, 6, 2))
DOSES = pd.DataFrame(_rng.normal(size=(4, 3)), columns=["a", "b", "c"])
SHUFFLED = (DOSES * 3)[["c", "a", "b"]]
CROSS = "ij,ik->jk"
RULES = (
    f"einsum:{CROSS} where all from source-0/patients|source-1/patients and all shape 1,5+,*;"
    "evaluate:sum(x0 * x1) where all from source-0|source-1/public/*;"
    "einsum:i->i where x0 from self/codes and field 4"
)
ALLOWED = {"secure": 1, "private_result": True}


@pytest.fixture(scope="module")
def owners(tmp_path_factory):
    folders = [tmp_path_factory.mktemp(name) for name in ("clinic", "lab", "stranger")]
    for folder, table in zip(folders, (CLINIC, LAB, np.eye(6)[None]), strict=True):
        np.save(folder / "patients", table)
        np.save(folder / "identity", np.eye(6)[None])
        np.save(folder / "codes", [[1, 2, 3]])
    (folders[1] / "public").mkdir()
    DOSES.to_csv(folders[0] / "doses.csv", index=False)
    SHUFFLED.to_csv(folders[1] / "public" / "doses.csv", index=False)
    DOSES.to_csv(folders[1] / "hidden.csv", index=False)
    flags = {
        "source": ["--min-secure=1", "--require-private-result", f"--allow-operations={RULES}"]
    }
    with csacodes.LocalCluster(4, sources=folders, tls=True, flags=flags) as cluster:
        cluster.folders = folders
        cluster.remote = lambda i, name="patients": csacodes.Remote(
            cluster.sources[i].address, name
        )
        yield cluster


@pytest.fixture
def client(owners):
    with csacodes.Client(owners.address, tls=owners.tls) as client:
        yield client


def test_owners_combine_their_tables_under_a_policy_that_holds(owners, client):
    for side, table in enumerate((CLINIC, LAB)):
        result = client.einsum(CROSS, owners.remote(0), owners.remote(side), **ALLOWED)
        assert_same(result[0], rounded(rational(CLINIC[0]).T @ rational(table[0]), float))
    log = owners.sources[0]._log.read_text()
    assert '"client": "client"' in log
    assert '"suppliers": ["source-0/patients", "source-1/patients"]' in log
    assert " warning " not in log


def test_no_other_factor_is_taken(owners, client):
    identity = np.eye(6)[None]
    stored = client.store(identity, secure=1)
    for factor in (identity, stored, owners.remote(2), owners.remote(0, "identity")):
        with pytest.raises(csacodes.PermissionDenied, match="supplier of operand x0"):
            client.einsum(CROSS, factor, owners.remote(1), **ALLOWED)
    values = {"x": owners.remote(0, "doses"), "y": owners.remote(1, "public/../hidden")}
    with pytest.raises(csacodes.PermissionDenied, match="supplier of operand x1"):
        client.evaluate("sum(x * y)", values, **ALLOWED)


def test_the_workers_catch_a_client_that_lies_about_a_supplier(owners, client, monkeypatch):
    """This client calls its own identity matrix the clinic's table."""
    honest_intent, honest_origin = execution.Execution._intent, assigning._origin

    def false_intent(self, position):
        intent = honest_intent(self, position)
        return Intent(operation=intent.operation, from_source=[True, True], private_result=True)

    def false_origin(opened):
        origin = honest_origin(opened)
        if not origin.source:
            origin.source, origin.data_set = "source-0", "patients"
        return origin

    def forging(channels, plan, position, operand, admission, holds_both):
        claimed = assigning.pb.Origin(source="source-0", data_set="patients")
        step = assigning.pb.ShareRequest.Assign(salt=b"salt")
        tags = origin_tags([claimed], step, None, plan)
        return Sharing(channels, plan, position, operand, admission, tags)

    monkeypatch.setattr(execution.Execution, "_intent", false_intent)
    monkeypatch.setattr(assigning, "_origin", false_origin)
    monkeypatch.setattr(assigning, "Sharing", forging)
    monkeypatch.setattr(assigning.secrets, "token_bytes", lambda _: b"salt")
    with pytest.raises(csacodes.PermissionDenied, match="x0 does not come from"):
        client.einsum(CROSS, np.eye(6)[None], owners.remote(1), **ALLOWED)


@pytest.mark.parametrize("shape", [(1, 4, 2), (2, 6, 1)])
def test_a_rule_fixes_how_the_axes_are_used(owners, client, shape):
    np.savez(owners.folders[0] / "patients.npz", np.ones(shape))
    (owners.folders[0] / "patients.npy").rename(owners.folders[0] / "aside")
    try:
        with pytest.raises(csacodes.PermissionDenied, match="refuses shape"):
            client.einsum(CROSS, owners.remote(0), owners.remote(0), **ALLOWED)
    finally:
        (owners.folders[0] / "patients.npz").unlink()
        (owners.folders[0] / "aside").rename(owners.folders[0] / "patients.npy")


def test_owners_are_paired_by_label_and_in_no_other_way(owners, client, monkeypatch):
    values = {"x": owners.remote(0, "doses"), "y": owners.remote(1, "public/doses")}
    expected = rounded((rational(DOSES) * rational(DOSES * 3)).sum(1), float)
    assert_same(client.evaluate("sum(x * y)", values, **ALLOWED), expected)
    with pytest.raises(csacodes.PermissionDenied, match="by their labels only"):
        client.evaluate("sum(x * y)", values, align=False, **ALLOWED)

    def shuffle(layout, operands):
        operands[1].labels = dict(operands[0].labels)
        operands[1].reorders[-1] = [2, 1, 0]

    monkeypatch.setattr(execution, "align", shuffle)
    with pytest.raises(csacodes.PermissionDenied, match="labels only|does not come from"):
        client.evaluate("sum(x * y)", values, **ALLOWED)


def test_a_lone_operand_is_not_reordered(tmp_path, monkeypatch):
    def shuffle(layout, operands):
        operands[0].reorders[-1] = [1, 0]

    (tmp_path / "m.csv").write_text("a,b\n1,2\n3,5\n")
    flags = {"source": ["--allow-operations=det;einsum:i-> where x0 shape 9+,*"]}
    with (
        csacodes.LocalCluster(2, sources=[tmp_path], flags=flags) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        m = csacodes.Remote(cluster.sources[0].address, "m")
        stored = client.store(m)
        assert client.det(m) == client.det(stored) == -1
        with pytest.raises(csacodes.PermissionDenied, match="allows only 'det', not"):
            client.einsum("i->", stored)  # A rule with conditions does not go with stored data.
        monkeypatch.setattr(execution, "align", shuffle)
        with pytest.raises(csacodes.PermissionDenied, match="only to match labels"):
            client.det(m)


def test_an_extension_field_must_be_named(owners, client):
    codes = owners.remote(0, "codes")
    assert_same(client.einsum("i->i", codes, field=4, stragglers=0, **ALLOWED), [[1, 2, 3]])
    with pytest.raises(csacodes.PermissionDenied, match="field of order"):
        client.einsum("i->i", codes, **ALLOWED)


def test_rules_are_read_in_any_spelling():
    [product, gram] = parse_rules(" einsum: ij, jk ;evaluate:x0.T@x0  where  all from self;")
    assert (product.operation, gram.operation) == ("einsum:ij,jk->ik", "evaluate:x0.T @ x0")
    assert "supply a factor" in product.weakness
    assert gram.weakness is None
    assert "formula" in dataclasses.replace(gram, operands=None).weakness
    assert parse_rules("matmul where x0 from self")[0].weakness


@pytest.mark.parametrize(
    "text",
    [
        "matmull",
        "matmul,det",
        "matmul:ij",
        ";",
        "einsum:",
        "einsum:ij->k",
        "einsum:ij,jk were all from self",
        "evaluate:x.T @ x",
        "evaluate:x0 @ x2",
        "evaluate:x0 / 2",
        "det where",
        "det where x1 from self",
        "det where x0 form self",
        "det where x0 from self lab",
        "det where x0 shape 3x3",
    ],
)
def test_a_misspelt_rule_is_refused(text):
    with pytest.raises(csacodes.InvalidInput, match="--allow-operations"):
        parse_rules(text)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--allow-operations=matmul;matmull", "cannot take 'matmull'"),
        ("--allow-operations=matmul where all from lab", "needs --tls"),
        ("--precision=20", "needs --bound"),
    ],
)
def test_a_source_does_not_start_with_a_policy_that_it_cannot_keep(flag, message):
    done = command("source", "--listen=127.0.0.1:0", "--watch-stdin", flag, input="")
    assert done.returncode == 2
    assert message in done.stderr
