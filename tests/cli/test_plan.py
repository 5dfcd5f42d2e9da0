"""`csacodes plan` and its figures."""

import json
import math
import sys

import numpy as np
import pytest

from csacodes import CSA, EP, GCSA
from csacodes.cli import main
from csacodes.codes import Demands, Workload, rank
from csacodes.codes.costs import enumerate_codes
from csacodes.reporting import tradeoffs


@pytest.fixture
def plan(capsys):
    def run(line, status=0):
        assert main(["plan", *line.split()]) == status
        return capsys.readouterr()

    return run


def test_with_no_flags_it_lists_five_codes(plan):
    heading, table, _ = plan("").out.split("\n\n")
    assert heading.startswith("100 products of 512×512 by 512×512; workers=9")
    header, *rows = table.splitlines()
    assert header.split() == ["code", "R", "upload", "download", "work", "seconds"]
    assert len(rows) == 5


def test_a_named_code_shows_the_papers_costs(plan):
    row = plan("--code CSA(2,2) --workers 8").out.splitlines()[3]
    assert row.split()[2:8] == ["5", "4", "+", "4", "1.25", "0.5"]


def test_json_holds_the_planners_ranking(plan):
    out = plan(
        "--workers 40 --batch 7 --shape 100x2000x30 --primes 3 --secure 2 --byzantine 1 "
        "--stragglers 3 --prefer upload --latency 5 --top 4 --json"
    ).out
    expected = rank(
        Workload.matmul(7, 100, 2000, 30, 3), Demands(40, 2, 1, 3, None, "upload", 5), 4
    )
    assert json.loads(out)["candidates"] == [
        vars(each) | {"code": repr(each.code), "upload": list(each.upload)} for each in expected
    ]


def test_other_operations_are_planned_by_degree(plan):
    out = plan("--degree 3 --entries 300,10 --code CSA(2,2) --secure 1 --workers 12 --json").out
    (only,) = json.loads(out)["candidates"]
    assert (only["threshold"], only["upload"], only["download"]) == (9, [6], 9 / 4)


def test_a_small_field_limits_the_batch(plan):
    assert "systematic=True" in plan("--workers 8 --field 2^3").out


@pytest.mark.parametrize(
    "demands", ["--secure 4 --byzantine 2 --stragglers 3", "--code EP(3,2,2)", "--latency 0.02"]
)
def test_impossible_demands_name_the_fewest_workers_that_do(plan, demands):
    answer = json.loads(plan(f"{demands} --json", status=1).out)
    fewest = answer["fewest_workers"]
    assert answer["candidates"] == []
    refusal = plan(f"{demands} --workers {fewest - 1}", status=1)
    assert (refusal.out, refusal.err.count("\n")) == ("", 1)
    assert f"needs {fewest} workers" in refusal.err
    assert json.loads(plan(f"{demands} --workers {fewest} --json").out)["candidates"]


@pytest.mark.filterwarnings("error")
def test_the_largest_sizes_give_finite_numbers(plan):
    out = plan(f"--shape {10**9 - 1} --batch {2**31 - 1} --primes 1000 --json").out
    assert all(0 < each["seconds"] < math.inf for each in json.loads(out)["candidates"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--workers 0", "expected 1 or more"),
        ("--workers 5000", "at most 4096 workers"),
        ("--shape 2,3", "expected 3 sizes"),
        ("--shape 2,0,3", "expected 3 sizes"),
        ("--shape 5 --degree 3", "give --entries"),
        ("--entries 5", "go with --degree"),
        ("--degree 3 --code EP(2,2,2)", "serves matmul only"),
        ("--field 6", "must be a prime power"),
        ("--field 7", "too small"),
        ("--field 257 --primes 2", "not allowed with"),
        ("--secure 1 --code CSA(2,2,systematic)", "cannot be secure"),
        ("--secure 99999999999", "secure must be a whole number"),
        ("--plot figure.doc", "extension must be one of"),
    ],
)
def test_bad_input_gets_one_clear_line(plan, line, message):
    out, err = plan(line, status=2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_only_the_plot_needs_matplotlib(plan, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "CSA(" in plan("").out
    assert "csacodes[plot]" in plan(f"--plot {tmp_path}/f.png", status=2).err


def test_the_plot_holds_the_papers_six_figures(plan, tmp_path):
    assert "CSA(" in plan(f"--plot {tmp_path}/f.svg").out
    picture = (tmp_path / "f.svg").read_text()
    for title in ("S = 30, R ≤ 25", "S = 3000, R ≤ 2500", "pmn ≥ 8", "J = 100 ", "J = 1000 "):
        assert title in picture


def test_the_frontier_is_the_lower_hull_of_the_papers_costs():
    ep = enumerate_codes(Workload.matmul(1, 99, 99, 99), 0, 0, 25)
    # EP(13,1,1), EP(5,2,2), EP(2,3,3) and EP(1,5,5).
    corners = [(30 / 13, 25), (30 / 10, 24 / 4), (30 / 6, 19 / 9), (30 / 5, 1)]
    assert np.allclose(tradeoffs.frontier(ep, 30), corners)


def test_communication_times_follow_the_papers_formulas():
    def times(code, *limits):
        return tradeoffs.communication_time([code], 100, np.array(limits)).tolist()

    assert times(CSA(1, 100), 1, 1.1) == pytest.approx([2 * math.ceil(199 / 0.75), math.inf])
    assert times(GCSA(1, 100, 6, 2, 2), 24, 25) == pytest.approx([(24 * 199 + 5) / 4, math.inf])
    assert times(EP(20, 5, 5), 5, 6) == pytest.approx([100 * 519 / 25, math.inf])
