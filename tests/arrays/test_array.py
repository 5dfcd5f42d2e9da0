"""The surface of lazy arrays: what they say, what they refuse, and the jobs that they become."""

import json
import math

import galois
import numpy as np
import pandas as pd
import pytest

import csacodes
from tests.arrays.oracle import assert_rounded_once
from tests.support import assert_same, closed_port, exact

NORTH = "age,dose,outcome\n30,1,12\n40,3,19\n50,2,19\n"
SOUTH = "dose,age,outcome\n5,60,28\n4,70,30\n"
POOLED = np.array([[30, 1, 12], [40, 3, 19], [50, 2, 19], [60, 5, 28], [70, 4, 30]])


@pytest.fixture
def offline():
    """A client with no cluster, so that whatever succeeds has computed nothing."""
    with csacodes.Client(f"127.0.0.1:{closed_port()}") as client:
        yield client


def test_columns_are_matched_by_name(owned, client):
    t = np.concatenate([owned(NORTH, 0), owned(SOUTH, 1)])
    assert (t.columns, t[["dose", "age"]].columns) == (("age", "dose", "outcome"), ("dose", "age"))
    w = pd.Series({"outcome": 100, "age": 1, "dose": 10})
    gram, column, product, corner = client.compute(t.T @ t, t["dose"], t @ w, t[3:, "age"])
    assert_same(gram, POOLED.T @ POOLED)
    assert_same(column, POOLED[:, 1])
    assert_same(product, POOLED @ [1, 10, 100])
    assert_same(corner, [60, 70])
    assert_same((t[:, 1:] - t[:, :-1]).compute(), np.diff(POOLED))
    assert_same((t[:2] + owned(SOUTH)).compute(), POOLED[:2] + POOLED[3:])


def test_every_error_names_the_owner_and_the_data_set(owned, client, cluster, data_folder):
    north, south = (each.address for each in cluster.sources)
    a = owned(NORTH, 0, "north")
    for text, name, problem in [
        (SOUTH.replace("dose", "mass"), "renamed", "only the second has 'mass'"),
        ("age,dose\n1,2\n", "narrow", "only the first has 'outcome'"),
        ("1,2,3\n4,5,6\n", "bare", "have none"),
    ]:
        with pytest.raises(
            csacodes.InvalidInput, match=f"'north' at {north}.*'{name}' at {south}.*{problem}"
        ):
            np.concatenate([a, owned(text, 1, name)])
    with pytest.raises(KeyError, match=f"'north' at {north} has no column 'mass'; it has 'age'"):
        a["mass"]
    with pytest.raises(csacodes.NotFound, match=f"'absent' at {south}"):
        client.array(csacodes.Remote(south, "absent"))
    with pytest.raises(csacodes.InvalidInput, match=f"'holes' at {south}.*NaN"):
        owned(np.array([[1.0, np.nan]]), 1, "holes").sum().compute()
    unnamed = [owned(text, align=False) for text in (NORTH, SOUTH)]
    assert np.concatenate(unnamed).sum(0).compute().tolist() == [129, 136, 108]


@pytest.mark.parametrize(
    "changed",
    [NORTH + "1,2,3\n", NORTH.replace("age,dose", "dose,age"), NORTH.replace("12", "1.5")],
)
def test_a_table_that_has_changed_is_refused(changed, owned, client, data_folder):
    t = owned(NORTH, 0, "changing")
    (data_folder / "changing.csv").write_text(changed)
    for lazy in (t["age"].mean(), t @ np.ones(3, int)):
        with pytest.raises(csacodes.InvalidInput, match="'changing' at .* changed"):
            lazy.compute()


def test_rows_are_matched_by_labels_that_stay_private(owned, client):
    clinic = owned("name,age\ncy,50\nal,30\nbo,40\n", 0)
    lab = owned("name,dose,outcome\nbo,3,19\ncy,2,18\nal,1,12\n", 1)
    t = np.concatenate([clinic, lab], axis=1)
    table = np.array([[30, 1, 12], [40, 3, 19], [50, 2, 18]])
    assert_same((t.T @ t).compute(secure=1), table.T @ table)
    x = np.column_stack([np.ones(3), t["age"]])
    assert np.linalg.lstsq(x, lab["outcome"])[0].compute()[1] == 0.3
    with pytest.raises(csacodes.InvalidInput, match="an array that has no labels"):
        t.T @ np.array([1, 2, 3])
    with pytest.raises(csacodes.InvalidInput, match="rows of .* different labels"):
        np.concatenate([clinic, owned("name,x\nal,1\nbo,2\ndi,3\n")], axis=1)


def test_an_array_says_what_it_is_and_what_it_would_do(owned, cluster):
    t = np.concatenate([owned(NORTH.replace("age", "<b>"), i, f"shown{i}") for i in (0, 1)])
    owners = tuple(f"'shown{i}' at {cluster.sources[i].address}" for i in (0, 1))
    assert t.owners == owners
    assert repr(t) == (
        f"Array(shape=(6, 3), dtype=int64, columns=['<b>', 'dose', 'outcome'], "
        f"owners=[{', '.join(owners)}])"
    )
    assert "&lt;b&gt;" in t._repr_html_()
    assert "<b>" not in t._repr_html_()
    assert np.linalg.lstsq(t[["dose"]], t["outcome"])[0].explain().splitlines() == [
        "job 1: workers compute a sum of degree 1",
        *(f"  {owner}: its holder works out 2 moments alone, and shares those" for owner in owners),
        f"the client learns 2 sums of products of dose, outcome, over the 6 rows of "
        f"{' and '.join(owners)}",
        "the client finishes lstsq exactly",
        "the client gets float64 of shape (1,)",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "np.sqrt(x)", "abs(x)", "x > 0", "x == x", "x // 2", "x.max()", "np.sort(x)", "x ** 0.5",
        "x ** -1", "2 ** x", "1 / (x + 1)", "np.linalg.inv(x)", "np.asarray(x)", "np.array([x, x])",
        "float(x.sum())", "bool(x.sum())", "x.astype(int)", "x.std() * 2",
        "np.cov(x, aweights=[1, 2])",
        "np.add(x, x, out=np.zeros((2, 2)))", "x.sum(where=True)", "np.multiply.outer(x, x)",
        "np.linalg.matrix_power(x, -1)", "x.__setitem__(0, 1)", "x.tolist()", "flags - flags",
    ],
)  # fmt: skip
def test_what_is_not_offered_fails_at_once(text, offline):
    names = {"np": np, "x": offline.array(np.ones((2, 2))), "flags": offline.array([True])}
    with pytest.raises(csacodes.InvalidInput, match="compute|takes|build|client.table") as refusal:
        eval(text, names)
    assert isinstance(refusal.value, TypeError)
    assert "not offered" not in str(refusal.value) or "einsum" in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        "x + np.ones(4)", "x @ x", "x[2]", "x[0, 0, 0]", "x[1.5]", "x[x]", "x['age']", "x[[True]]",
        "x.sum(2)", "x.sum((0, 0))", "x.reshape(4)", "x / 0", "x / np.array([1, 0, 1])",
        "x * np.nan",
        "np.concatenate([x, x.T])", "np.stack([x, x[0]])", "np.linalg.det(x)", "np.einsum('ii', x)",
        "np.einsum('ij->k', x)", "np.einsum('...j->j', x)", "np.einsum('i,j', x)", "x + 'text'",
        "x[:0].mean()", "x.var(ddof=6)", "np.linalg.lstsq(x, x[0])", "np.tensordot(x, x, 1)",
        "x[::0]", "x + other.array(1)", "x.compute(colour=1)", "x.compute(align=False)",
        "client.compute([x])", "x.compute(bound=[1, 2])", "(x / 3).compute(field=7)",
        "client.matmul(x, x.T)",
    ],
)  # fmt: skip
def test_bad_input_is_refused_before_any_service_is_asked(text, offline, client):
    names = {"np": np, "x": offline.array(np.ones((2, 3))), "client": offline, "other": client}
    with pytest.raises(csacodes.InvalidInput):
        eval(text, names)


@pytest.mark.parametrize(
    "text",
    [
        "a[1, ..., None, ::-1]", "a[[0, 1], :, [3, 0]]", "a[:, [[0], [2]], [1, 3]]",
        "a[0, :, [1, 2]]",
        "a[a_mask]", "a[..., a_mask[0, 0]]", "a[True]", "a[[], 1]", "a[:, 5:]", "a[np.array(1)]",
        "a[0, 0, 0]", "a.transpose(1, 2, 0)", "a.mT", "np.take(a, [5, 1])", "a.take(1, axis=-1)",
        "np.expand_dims(a, (0, -1))", "a.ravel('F')", "a[:0].reshape(4, 0, 3)", "list(a)[1]",
        "a[:0].sum(0)", "a[:, :0].mT @ a[:, :0]", "np.linalg.det(a[:, :0, :0])", "a**0",
        "np.linalg.matrix_power(a[:, :, :3], 0)", "np.ones_like(a) / 4", "a[:0] + a[:1]",
        "np.concatenate([a[:0], a[:0]], None)",
    ],
)  # fmt: skip
def test_views_and_empty_arrays_are_numpys_and_need_no_job(text, offline):
    a = np.arange(24, dtype=np.int16).reshape(2, 3, 4)
    lazy, plain = (
        eval(text, {"np": np, "a": x, "a_mask": a % 3 == 0}) for x in (offline.array(a), a)
    )
    np.testing.assert_array_equal(lazy.compute(), plain, strict=True)
    assert type(lazy.compute()) is type(plain)


def test_the_other_forms_of_products_are_numpys(client, rng):
    texts = [
        "np.einsum(a, [0, 1, 2], m, [2, 30], [30, 0])", "np.einsum(a, [..., 1], v, [1])",
        "np.einsum('...j,jk', a, m, optimize=True)", "np.einsum('Bia,ia', a, a[0])",
        "np.einsum('ii->i', m)", "np.einsum('ii', m)", "np.einsum('i...j->j...i', a)",
        "np.einsum('ij,ij->ij', m[:1], m)", "np.einsum(',i', 3, v)",
        "np.einsum('i,i', v, v, dtype=float)",
        "np.linalg.multi_dot([v, m, m, m])", "np.linalg.multi_dot([m, m, v])", "np.dot(a, a.mT)",
        "np.linalg.matrix_power(m, 5)", "np.tensordot(a, a, ([0, 2], [0, 2]))", "np.add.reduce(a)",
        "v[:, None] ** np.arange(3)", "a / np.array([1, 2, 4, -8])", "(a / [1, 2, 4, 8]).sum(1)",
        "np.hstack([v, 7, v])", "sum([v] * 400)", "v @ frame", "frame - m", "np.kron(v, m)",
        "np.vdot(m, m.ravel())",
        "f + f.T", "f * f.T", "f @ f", "(f @ f).sum(0)", "f.sum()", "f.mean(0)", "f + 1", "f * 0.5",
    ]  # fmt: skip
    plain = {"a": rng.integers(-9, 9, (2, 3, 4)), "m": rng.integers(-9, 9, (4, 4))}
    plain |= {"v": rng.integers(-9, 9, 4), "f": rng.random((4, 4)) < 0.4}
    lazy, others = (
        {k: client.array(v) for k, v in plain.items()},
        {"np": np, "frame": pd.DataFrame(plain["m"])},
    )
    results = client.compute(*(eval(text, others | lazy) for text in texts))
    for text, result in zip(texts, results, strict=True):
        expected = np.asarray(eval(text, others | plain))
        np.testing.assert_array_equal(result, expected, err_msg=text, strict=True)


def test_integers_never_wrap(client):
    small = client.array(np.array([100, -100], np.int8))
    fits, wider, widest = client.compute(small + 1, small * 2, small**20)
    assert (fits.dtype, wider.dtype) == (np.int8, np.int64)
    assert (wider.tolist(), widest.tolist()) == ([200, -200], [100**20] * 2)


def test_division_by_many_floats_is_rounded_once(client, rng):
    x, d = rng.normal(size=(2, 900))
    assert_same((client.array(x) / d).compute(), x / d)
    assert_rounded_once(
        (client.array(x[:9]) / d[:9]).sum().compute(), sum(exact(x[:9]) / exact(d[:9])), float
    )
    with pytest.raises(csacodes.LimitExceeded, match="divide last"):
        (client.array(x) / d).sum().compute()


def test_a_lone_product_is_a_matmul_and_a_leading_axis_is_the_batch(client, rng):
    a, b = rng.integers(-99, 99, (2, 4, 3, 3))
    x, y = client.array(a), client.array(b)
    job = client.submit("compute", x.mT @ y[0] / 3)
    assert (job.report.jobs[0].operation, job.report.checked) == ("matmul", "inputs")
    assert_same(job.result()[0], a.mT @ b[0] / 3)
    job = client.submit("compute", (x @ y - x).sum(1), code=csacodes.CSA(2, 2), secure=1)
    assert_same(job.result()[0], (a @ b - a).sum(1))
    assert job.report.download_cost == job.report.threshold / 4
    json.dumps(job.report.as_dict())


def test_results_share_their_operands(client, rng):
    a = rng.normal(size=(6, 3))
    x = client.array(a)
    job = client.submit("compute", x.T @ x, client.array(a)[::-1] * x, x.T.sum(1), secure=1)
    assert (len(job.report.jobs), len(job.report.upload_cost), job.report.learned) == (1, 1, [])
    assert_rounded_once(job.result()[0], exact(a).T @ exact(a), float)


def test_finite_fields_and_out(client, stored, rng):
    kind = galois.GF(2**5, compile="python-calculate")
    a = kind.Random((3, 3), seed=1)
    x = client.array(a)
    result = (x @ x.T - np.linalg.det(x)).compute()
    assert type(result) is kind
    assert_same(result, a @ a.T - np.linalg.det(a))
    b = rng.integers(0, 257, (4, 3))
    y = stored(b, field=257)
    assert_same((y.T @ y - 5).compute(), (b.T @ b - 5) % 257)
    for lazy, expected in [(client.array(b) * 2, b * 2), (client.array(b) / 3, b / 3)]:
        out = np.zeros_like(expected)
        assert lazy.compute(out=out) is out
        assert_same(out, expected)
        with pytest.raises(csacodes.InvalidInput, match="out must"):
            lazy.compute(out=np.zeros(b.shape, np.float32))


def test_every_job_of_a_computation_has_the_guarantees(rng):
    a = rng.integers(-99, 99, (5, 2))
    with (
        csacodes.LocalCluster(5, {1: "corrupt"}) as cluster,
        csacodes.Client(cluster.address) as client,
    ):
        x, asked = client.array(a), {"secure": 1, "byzantine": 1, "private_result": True}
        y = client.array(a + 1)
        job = client.submit("compute", x.var(0), y @ y.T, **asked)
        assert_rounded_once(job.result()[0], exact(a / 1).var(0), float)
        assert_same(job.result()[1], (a + 1) @ (a + 1).T)
        assert [(each.secure, each.liars) for each in job.report.jobs] == [(1, ["worker-1"])] * 2
        assert job.report.guarantees["private_result"]
        with pytest.raises(csacodes.NotEnoughWorkers):
            client.compute(x.var(0), y**3, **asked)


@pytest.mark.parametrize("dtype", [np.int8, np.float32, complex, object])
def test_many_arrays_of_the_clients_are_shared_as_few_operands(client, rng, dtype):
    lengths = [3] * 40 + list(range(4, 24))
    arrays = [rng.integers(-9, 9, (length, 2)).astype(dtype) for length in lengths]
    lazy = sum(client.array(a)[:3] * client.array(a)[-1] for a in arrays)
    job = client.submit("compute", lazy, secure=1)
    assert (
        job.result()[0].tolist()
        == sum(exact(a.real.astype(int))[:3] * a[-1] for a in arrays).tolist()
    )
    assert len(job.report.upload_cost) <= 3
    joined = np.concatenate([client.array(a) for a in arrays])
    assert (joined * 2).compute().tolist() == (2 * np.concatenate(arrays)).tolist()


def test_the_factors_of_a_long_product_keep_their_own_scales(client):
    factors = [client.array([2.0 ** (1000 * (-1) ** number)]) for number in range(30)]
    job = client.submit("compute", math.prod(factors))
    assert (job.result()[0].tolist(), len(job.report.moduli) < 5) == ([1], True)


def test_many_arrays_are_each_rounded_by_themselves(client):
    arrays = [client.array([2.0**power]) for power in range(40)]
    assert sum(arrays).compute(precision=4) == 2**40 - 1


def test_a_sum_of_more_arrays_than_a_job_has_operands(client):
    assert sum(client.array([number]) for number in range(2500)).compute() == 2500 * 2499 // 2
