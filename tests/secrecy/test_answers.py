"""Under `private_result`, the answers that real workers send reveal the result alone."""

import numpy as np
import pytest

import csacodes
from csacodes import CSA, EP, MatDot
from tests.secrecy.chance import assert_random
from tests.secrecy.views import TABLES, answers_in, masks_in, noise_of, parts_of_answers, shares_in
from tests.support import assert_same

CODES = [(CSA(2, 2), 0), (MatDot(2), 0), (EP(2, 2, 1), 0), (CSA(1, 2), 1), (CSA(2, 1), 2)]


def observe(client, recorder, a, b, **options):
    """A product, the calls that made it, and the two parts of its answers."""
    job = client.submit("matmul", a, b, **options)
    result, calls = job.result(), recorder.take()
    report = job.report
    parts = [parts_of_answers(each, report.code, report.threshold) for each in answers_in(calls)]
    assert len(parts) == report.rounds * len(report.moduli)
    fixed = np.concatenate([rows.ravel() for rows, _ in parts])
    return result, calls, fixed, [run for _, runs in parts for run in runs]


@pytest.mark.parametrize(("code", "secure"), CODES, ids=repr)
def test_answers_hold_the_result_and_otherwise_noise(client, recorder, code, secure):
    x, options = TABLES["integers"], {"code": code, "secure": secure, "private_result": True}
    # These signs change the cross terms, between items and between blocks, but not the products.
    signs = np.array([1, -1, -1, 1])[:, None] * np.repeat([1, -1], 16)
    views, noise = [], []
    for a, b in ((x, x), (x, x), (x * signs[:, None, :], x * signs[:, :, None])):
        result, _, fixed, hidden = observe(client, recorder, a, b, **options)
        assert_same(result, x @ x)
        views.append(fixed.tolist())
        noise += hidden
    assert views[0] == views[1] == views[2]
    assert_random(noise)
    # Varied cross terms would hide a bias in the masks, and these are all zero.
    zeros = TABLES["zeros"]
    for lanes in ({}, {"field": 4194301}):  # On some CPUs, zeros get byte lanes by default.
        assert_random(observe(client, recorder, zeros, zeros, **options, **lanes)[3])


def test_without_it_the_answers_do_reveal_cross_terms(client, recorder):
    x, noise = TABLES["integers"], []
    for _ in range(2):
        noise += observe(client, recorder, x, x, code=CSA(2, 2))[3]
    with pytest.raises(AssertionError, match="noise"):
        assert_random(noise)


@pytest.mark.parametrize("kind", ["integers", "floats"])
@pytest.mark.parametrize("secure", [1, 2])
def test_each_source_adds_a_full_mask_of_its_own(watched, cramped, recorder, kind, secure):
    """So the other source learns no more by showing its mask to the user service."""
    source, code, noise = watched.sources[0].address, CSA(1, 1), []
    options = {"code": code, "secure": secure, "private_result": True}
    for way in ({}, {"source": source}):
        with csacodes.Client(cramped, **way) as client:
            operands = csacodes.Remote(source, kind), TABLES[kind]
            _, calls, _, hidden = observe(client, recorder, *operands, **options)
        masks = masks_in(calls)
        assert len(masks) == 2 * len(answers_in(calls))
        for mask in masks:
            fixed, runs = parts_of_answers(mask, code, 2 * secure + 1)
            assert not fixed.any()
            noise += runs
        assert_random(hidden)
        noise += noise_of(shares_in(calls), code, secure)
    assert_random(noise)
