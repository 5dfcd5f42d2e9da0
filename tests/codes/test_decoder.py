"""Liars within the promise are always corrected, and those past it never give a wrong result."""

from itertools import combinations, product

import numpy as np
import pytest

from csacodes import CSA, EP, GCSA, LCC, DecodingFailed, PolyDot
from csacodes.codes import answers_needed, decode, decoder, disagreeing
from tests.codes.simulation import PRIME, Simulation, products, scheme_of

CODES = [CSA(2, 2), CSA(2, 2, systematic=True), GCSA(1, 2, 2, 1, 1), EP(2, 2, 1), PolyDot(2, 1, 2)]


def forgery(job, agreeing):
    """Errors that lead to another codeword, on which the `agreeing` workers already lie."""
    scheme, field = job.scheme, job.field
    errors = {}
    known = (*agreeing, next(w for w in job.answers if w not in agreeing))
    errors[known[-1]] = 1
    for worker in set(job.answers) - set(known):
        *_, given, unknown = field.to_ints(scheme.parity((*known, worker)))[0].tolist()
        errors[worker] = -given * pow(unknown, -1, field.order)
    return errors


@pytest.mark.parametrize("style", ["every entry", "one entry", "colluding"])
@pytest.mark.parametrize("code", CODES, ids=repr)
def test_any_b_liars_are_corrected_and_named(code, style, rng):
    workers = code.threshold(byzantine=2)
    scheme = scheme_of(code, workers, 13)
    for liars in (*combinations(range(workers), 1), *combinations(range(workers), 2)):
        job = products(scheme, rng)
        honest = [worker for worker in range(workers) if worker not in liars]
        forged = forgery(job, honest[: scheme.dimension - 1])
        for liar in liars:
            if style == "one entry":
                entry = rng.integers(job.answers[liar].size)
                job.lie(liar, entry=slice(entry, entry + 1))
            else:
                job.lie(liar, [forged[liar]] if style == "colluding" else None)
        assert job.decode(byzantine=2) == set(liars)


def test_every_error_of_two_workers_is_corrected_with_the_point_0_among_them(rng):
    scheme = scheme_of(CSA(1, 2, systematic=True), 7, 7)
    for other, first, second in product(range(1, 7), repeat=3):
        job = products(scheme, rng, shape=(1, 1, 1))
        job.lie(0, [first])
        job.lie(other, [second])
        assert job.decode(byzantine=2) == {0, other}


@pytest.mark.parametrize("entry", [0, 255, 256, 899])
def test_a_single_wrong_entry_is_found_in_any_block_of_columns(entry, rng, monkeypatch):
    monkeypatch.setattr(decoder, "_BLOCK_ENTRIES", 1)
    job = products(scheme_of(CSA(2, 2), 9), rng, shape=(30, 1, 30))
    job.lie(3, entry=slice(entry, entry + 1))
    job.lie(8, entry=slice(600, 601))
    assert job.decode(byzantine=2) == {3, 8}


def test_workers_that_lie_in_different_lanes_are_all_named(rng):
    jobs = [products(scheme_of(CSA(2, 2), 9, order), rng) for order in (PRIME, 65521, 257)]
    jobs[1].lie(2)
    jobs[2].lie(7, entry=slice(1))
    answers = {w: np.concatenate([job.answers[w] for job in jobs]) for w in range(9)}
    decoded = decode([job.scheme for job in jobs], answers, byzantine=2)
    assert decoded.liars == {2, 7}
    for job, rows in zip(jobs, decoded.rows, strict=True):
        assert job.field.to_ints(rows).ravel().tolist() == job.expected.ravel().tolist()


def test_a_known_liar_lowers_the_answers_needed_and_the_rest_are_still_corrected(rng):
    assert [answers_needed(5, 2, dropped) for dropped in range(6)] == [9, 8, 7, 6, 6, 6]
    job = products(scheme_of(CSA(2, 2), 9), rng)
    job.lie(0)
    assert job.decode(range(8), byzantine=2, dropped=1) == {0}
    with pytest.raises(DecodingFailed, match="needs 8"):
        job.decode(range(7), byzantine=2, dropped=1)


@pytest.mark.parametrize("order", [PRIME, 2**8, 3**5])
@pytest.mark.parametrize("code", CODES, ids=repr)
def test_independent_liars_are_corrected_while_one_answer_is_to_spare(code, order, rng):
    spare = 6
    scheme = scheme_of(code, code.threshold() + spare, order)
    for count in range(spare + 3):
        job = products(scheme, rng, shape=(6, 2, 6))
        liars = set(rng.permutation(len(job.answers))[:count].tolist())
        for liar in liars:
            job.lie(liar)
        if count < spare:
            assert job.decode(byzantine=1) == liars
        else:
            with pytest.raises(DecodingFailed, match="raise byzantine or add workers"):
                job.decode(byzantine=1)


@pytest.mark.parametrize("columns", [1, 2, 3])
@pytest.mark.parametrize("spare", [2, 3, 4])
def test_chance_in_a_small_field_never_passes_for_a_correction(spare, columns, rng):
    scheme = scheme_of(LCC(2), 3 + spare, 11)
    for _ in range(60):
        job = products(scheme, rng, shape=(1, 1, columns))
        for liar in rng.permutation(3 + spare)[:spare].tolist():
            job.lie(liar)
        with pytest.raises(DecodingFailed):
            job.decode()


def test_one_error_repeated_in_every_entry_is_no_more_evidence_than_one_entry(rng):
    scheme = scheme_of(LCC(2), 5, 11)
    for first, second in product(range(1, 11), repeat=2):
        job = products(scheme, rng, shape=(8, 1, 8))
        job.lie(0, [first])
        job.lie(1, [second])
        with pytest.raises(DecodingFailed):
            job.decode()


@pytest.mark.parametrize("code", CODES, ids=repr)
def test_one_colluder_too_many_is_refused_when_one_more_answer_is_there(code, rng):
    scheme = scheme_of(code, code.threshold(byzantine=2) + 1)
    job = products(scheme, rng)
    forged = forgery(job, range(scheme.dimension - 1))
    for liar in list(forged)[:3]:
        job.lie(liar, [forged[liar]])
    with pytest.raises(DecodingFailed, match="more than byzantine=2"):
        job.decode(byzantine=2)


def test_honest_workers_expose_all_who_answer_for_other_inputs(rng):
    job = products(scheme_of(CSA(2, 2), 12), rng)
    other = Simulation(job.scheme, [job.inputs[0], job.inputs[1] + 1], rng)
    answers = job.answers | {worker: other.answers[worker] for worker in range(6)}
    assert disagreeing([job.scheme], answers, range(7, 12)) == set(range(6))


def test_a_single_wrong_entry_past_the_promise_is_corrected_only_with_enough_evidence(rng):
    job = products(scheme_of(CSA(2, 2), 9), rng)
    job.lie(1, entry=slice(1))
    assert job.decode(range(9)) == {1}
    with pytest.raises(DecodingFailed):
        job.decode(range(7))
