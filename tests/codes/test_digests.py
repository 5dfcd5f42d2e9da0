"""Digests against their description in worker.proto, and against a wrong entry in every place."""

import hashlib
import math

import numpy as np
import pytest

from csacodes import CSA, InvalidInput
from csacodes.codes import Challenge, disagreeing
from tests.codes.simulation import PRIME, Oracle, field_of, product, products, scheme_of

# The least t with order^t >= 2^48.
VECTORS = {2: 48, 13: 13, 251: 7, 2**8: 6, 3**5: 7, PRIME: 3, 2**61 - 1: 1}


@pytest.mark.parametrize("entries", [1, 6, 9, 20, 23])
@pytest.mark.parametrize(("order", "count"), VECTORS.items())
def test_a_digest_is_what_the_protocol_says(order, count, entries, rng):
    field, seed, answer = field_of(order), rng.bytes(32), rng.integers(order, size=entries)
    width = math.isqrt(entries) + 1
    stream = hashlib.shake_256(seed).digest(8 * width * count)
    words = [int.from_bytes(stream[i : i + 8], "little") % order for i in range(0, len(stream), 8)]
    rows = np.pad(answer, (0, width - entries % width)).reshape(-1, width)
    expected = Oracle(order).run(product, [rows, np.reshape(words, (width, count))])
    challenge = Challenge(seed, [field], entries)
    digest = challenge.digest([field.from_ints(answer)])
    assert field.to_ints(digest).tolist() == [expected.ravel().tolist()]
    assert challenge.size == expected.size


@pytest.mark.parametrize("order", [11, 2**4, PRIME])
def test_digests_agree_until_any_one_entry_is_wrong(order, rng):
    scheme = scheme_of(CSA(2, 2), 6, order)
    for entry in (None, *range(15)):
        job = products(scheme, rng)
        if entry is not None:
            job.lie(entry % 6, entry=slice(entry, entry + 1))
        challenge = Challenge(rng.bytes(32), [job.field], 15)
        digests = {worker: challenge.digest(answer) for worker, answer in job.answers.items()}
        assert disagreeing([scheme], digests, range(5)) == (set() if entry is None else {5})


def test_a_seed_of_another_length_is_refused():
    with pytest.raises(InvalidInput, match="32 bytes, not 3"):
        Challenge(b"abc", [field_of(PRIME)], 10)
