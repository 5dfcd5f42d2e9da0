"""Shares, masks and answers in primes below 256 hide as much as those in the default primes."""

import pytest

import csacodes
from csacodes import CSA
from tests.secrecy.chance import assert_random
from tests.secrecy.views import TABLES, answers_in, masks_in, noise_of, parts_of_answers, shares_in
from tests.trust.cheating import eager_for_bytes


@pytest.fixture(scope="module")
def environment():
    return {"CSACODES_KERNEL": "vnni-model"}


@pytest.fixture
def eager(watched, recorder):
    with eager_for_bytes(watched) as client:
        yield client


def calls_of_a_product(client, recorder, a, b, **options):
    job = client.submit("matmul", a, b, **options)
    job.result()
    assert max(job.report.moduli) < 256
    return recorder.take()


@pytest.mark.parametrize("kind", ["integers", "floats", "zeros"])
@pytest.mark.parametrize("secure", [1, 2])
def test_shares_masks_and_cross_terms_are_fresh_noise(watched, eager, recorder, kind, secure):
    operands = csacodes.Remote(watched.sources[0].address, kind), TABLES[kind]
    code, shares, masks, cross_terms = CSA(1, 1), [], [], []
    for _ in range(2):
        options = {"code": code, "secure": secure, "private_result": True}
        calls = calls_of_a_product(eager, recorder, *operands, **options)
        shares += noise_of(shares_in(calls), code, secure)
        for mask in masks_in(calls):
            fixed, runs = parts_of_answers(mask, code, 2 * secure + 1)
            assert not fixed.any()
            masks += runs
        for answer in answers_in(calls):
            cross_terms += parts_of_answers(answer, code, 2 * secure + 1)[1]
    assert len(masks) == 2 * len(cross_terms)
    assert_random(shares + masks)
    assert_random(cross_terms)


def test_noise_that_is_used_twice_would_be_seen(eager, recorder):
    x, code = TABLES["integers"], CSA(1, 1)
    calls = calls_of_a_product(eager, recorder, x, x, code=code, secure=1)
    first, *others = noise_of(shares_in(calls), code, 1)
    assert_random([first, *others])
    first.values[-20:] = first.values[7:27]
    with pytest.raises(AssertionError, match="used twice"):
        assert_random([first, *others])
