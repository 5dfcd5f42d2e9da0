"""The runner tells a caught fault from each way in which an entry can prove nothing."""

from dataclasses import replace

from tests.mutants.__main__ import verdicts
from tests.mutants.catalog import PACKAGE, Mutant
from tests.mutants.probe import MARKING

CAUGHT = Mutant(
    name="caught",
    promise="A product's cost is its multiply-adds.",
    file="ops/matmul.py",
    old="products=size * a[1]",
    new="products=size",
    test="tests/ops/test_matmul.py::test_analysis_counts_multiply_adds",
)


def test_each_entry_gets_its_verdict_and_the_checkout_is_left_alone():
    expected = {
        CAUGHT: "caught",
        replace(CAUGHT, new="products=a[1] * size"): "survived",
        replace(CAUGHT, new="products=("): "broken",
        replace(CAUGHT, new="products=misspelt"): "broken",
        replace(CAUGHT, old="no such text"): "stale",
        replace(CAUGHT, old="shapes"): "stale",
        replace(CAUGHT, file="ops/gone.py"): "stale",
        replace(CAUGHT, test=CAUGHT.test.removesuffix("_adds")): "stale",
        replace(CAUGHT, test="tests/gone.py::test_gone"): "stale",
        replace(CAUGHT, test=MARKING.test): "unsound",
    }
    before = (PACKAGE / CAUGHT.file).read_bytes()
    assert {mutant: verdict for mutant, verdict, _ in verdicts(list(expected), jobs=2)} == expected
    assert (PACKAGE / CAUGHT.file).read_bytes() == before
