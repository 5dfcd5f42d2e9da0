"""Where labels decide: masks, powers, the order of a result, and headers of several rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import csacodes
from csacodes.arrays import arithmetic, dispatch
from csacodes.arrays.terms import Term
from tests.support import assert_same

FRAME = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, index=["p", "q"])
UNSORTED, SORTED = "name,x\nr,1\np,2\nq,3\n", "name,z\np,100\nq,200\nr,1000\n"
M = np.array([[1, 2], [3, 4]])


def test_a_power_is_paired_by_label_and_keeps_its_labels(client):
    exponents = pd.Series({"b": 1, "a": 2})
    powers = client.array(FRAME) ** exponents
    assert_same(powers.compute(), (FRAME**exponents).to_numpy())
    assert_same((powers - FRAME[::-1]).compute(), (FRAME**exponents - FRAME).to_numpy())


def test_a_mask_is_paired_by_label(client, owned):
    rows, columns = pd.Series({"q": True, "p": False}), pd.Series({"b": True, "a": False})
    assert client.array(FRAME)[rows].compute().tolist() == [[2, 4]]
    assert client.array(FRAME)[:, columns].compute().tolist() == [[3], [4]]
    assert client.array(FRAME)[FRAME.iloc[::-1, ::-1] > 2].compute().tolist() == [3, 4]
    hidden, mask = owned(UNSORTED), pd.Series({"q": True, "r": True, "p": False})
    assert hidden[mask].sum().compute() == 1 + 3
    with pytest.raises(csacodes.InvalidInput, match="order of the result would be unknown"):
        hidden[mask].compute()
    with pytest.raises(csacodes.InvalidInput, match="different labels"):
        client.array(FRAME)[pd.Series([True, False])]


def test_rows_that_are_chosen_by_position_meet_their_like(owned):
    a, b = owned(UNSORTED), owned(SORTED, 1)
    assert (a[[0, 1, 2], "x"] @ b[:, "z"]).compute() == 1800
    with pytest.raises(csacodes.InvalidInput, match="do not match"):
        a[[0, 1], "x"] @ b[[0, 1], "z"]


def test_a_result_is_in_the_order_of_the_first_input(client, owned):
    y, b = client.array(pd.Series({"r": 1, "p": 2, "q": 3})), owned(SORTED)["z"]
    assert (y - b).compute().tolist() == [-999, -98, -197]
    assert (y - b)[0].compute() == -999
    assert ((y - b) @ [1, 0, 0]).compute() == -999
    assert np.concatenate([y - b, [7]]).compute()[0] == -999
    assert np.outer(y - b, [1, 1]).ravel().compute()[0] == -999
    assert (b - y).compute().tolist() == [98, 197, 999]


@pytest.mark.parametrize(
    "use",
    [
        lambda d: d,
        lambda d: d[0],
        lambda d: d[:2].sum(),
        lambda d: d @ [1, 0, 0],
        lambda d: np.outer(d, [1, 2]).ravel(),
        lambda d: np.concatenate([d, [7]]),
        lambda d: np.trace(np.outer(d, [1, 2, 3])),
        lambda d: np.linalg.det(np.outer(d, [1, 2, 3])),
    ],
)
def test_an_order_that_the_client_cannot_know_is_refused(owned, use):
    difference = owned(UNSORTED)["x"] - owned(SORTED, 1)["z"]
    with pytest.raises(csacodes.InvalidInput, match="order of the result would be unknown"):
        use(difference).compute()


def test_sums_need_no_order(owned, client):
    difference = owned(UNSORTED)["x"] - owned(SORTED, 1)["z"]
    assert np.outer(difference, [1, 2]).ravel().sum().compute() == 3 * (6 - 1300)
    with pytest.raises(csacodes.InvalidInput, match="order of the result would be unknown"):
        client.array(difference, align=False)


def test_take_counts_booleans_as_numbers(client):
    indices = [True, False, True]
    taken = np.take(client.array([10, 20, 30]), indices).compute()
    assert_same(taken, np.take([10, 20, 30], indices))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [np.matrix, scipy.sparse.csr_matrix])
def test_a_star_that_may_mean_a_matrix_product_is_refused(client, kind):
    lazy, wrapped = client.array(M), client.array(kind(M))
    for attempt in (
        lambda: lazy * kind(M),
        lambda: kind(M) * lazy,
        lambda: wrapped * lazy,
        lambda: wrapped.T * [1, 2],
        lambda: wrapped**2,
    ):
        with pytest.raises(csacodes.InvalidInput):
            attempt()
    assert_same((2 * wrapped @ lazy).compute(), 2 * M @ M)
    assert_same(np.multiply(lazy, wrapped).compute(), M * M)
    assert_same((lazy * scipy.sparse.csr_array(M)).compute(), M * M)


def test_questions_about_a_shape_take_keywords(client):
    assert (np.shape(a=client.array(M)), np.size(a=client.array(M), axis=0)) == ((2, 2), 2)


def test_a_function_that_forgets_to_pair_is_stopped(client, monkeypatch):
    def forgetful(a: Term, b: Term) -> Term:
        return Term(arithmetic.building.add(a.exact, b.exact), a.dtype)

    monkeypatch.setitem(dispatch.OFFERED, "add", forgetful)
    with pytest.raises(csacodes.Error, match="has not paired its operands"):
        client.array(FRAME) + FRAME[::-1]


def test_a_column_under_several_rows_has_a_full_name_and_short_ones(owned):
    t = owned("before,before,after\nsys,dia,sys\n150,95,130\n160,99,140\n")
    assert t.columns == ("('before', 'sys')", "('before', 'dia')", "('after', 'sys')")
    for name in ("dia", "before dia", ("before", "dia"), "('before', 'dia')"):
        assert t[name].compute().tolist() == [95, 99]
    assert t[[("after", "sys"), "dia"]].compute().tolist() == [[130, 95], [140, 99]]
    with pytest.raises(csacodes.InvalidInput, match="several columns 'sys'"):
        t["sys"]


def test_short_names_meet_full_ones_but_units_do_not_meet_others(owned, client):
    kilos, pounds = owned("mass,age\nkg,y\n70,30\n"), owned("mass,age\nlb,y\n154,50\n")
    plain, weights = owned("age,mass\n40,80\n"), pd.Series({"age": 1, "mass": 100})
    assert np.concatenate([plain, kilos]).compute().tolist() == [[40, 80], [30, 70]]
    assert (kilos @ weights).compute(bound={"mass": 200, "age": 120}).tolist() == [7030]
    with pytest.raises(csacodes.InvalidInput, match="'lb'"):
        np.concatenate([plain, kilos, pounds])


def test_a_frame_with_levels_meets_the_file_that_it_saves(owned, client):
    columns = pd.MultiIndex.from_product([["sys", "dia"], [2021, 2022]])
    frame = pd.DataFrame([[150, 140, 90, 80], [160, 150, 95, 85]], ["ann", "bo"], columns)
    assert not (client.array(frame) - owned(frame.iloc[:, ::-1].to_csv())).compute().any()


def test_a_power_of_too_high_a_degree_says_so(client):
    with pytest.raises(csacodes.InvalidInput, match="degree is at least 1000000,"):
        np.linalg.matrix_power(client.array(M), 10**6)
