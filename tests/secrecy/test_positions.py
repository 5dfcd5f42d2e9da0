"""Each single place in a share is hidden, also in the tail that a kernel's vectors leave over.

A test of a whole share cannot see one plain entry among thousands. So here the same data is shared
many times, and the noise at each place is judged by itself.
"""

import itertools

import numpy as np
import pytest

from csacodes import CSA, LCC
from csacodes.field import (
    ByteField,
    Grid,
    SmallPrimeField,
    choice,
    default_primes,
    get_field,
    libraries,
)
from csacodes.field.compiled_prime import CompiledPrimeField
from csacodes.sharing import encode
from tests.secrecy.chance import assert_varies_at_each_place
from tests.secrecy.views import masks_in, noise_of, shares_in, stored_in

TIMES = 24
#: All are odd, so each leaves a tail after the vectors and the runs of every kernel.
LENGTHS = (1, 3, 15, 17, 63, 65, 257, 1023, 4097)


def by_place(noise, times):
    """For each run of one sharing, its values in all of them."""
    count = len(noise) // times
    assert count * times == len(noise)
    return [noise[run::count] for run in range(count)]


@pytest.mark.parametrize("dtype", [np.int64, np.float32, object])
def test_each_place_of_a_share_on_the_wire_has_noise(client, recorder, dtype):
    x, code = np.full((1, 67), 3 << 70 if dtype is object else 3, dtype), CSA(1, 1)
    shared, stored, masks = [], [], []
    for _ in range(TIMES):
        client.einsum("i->i", x, secure=2, code=code, private_result=True)
        client.store(x, name="same", secure=2, stragglers=0, result_bits=8)
        calls = recorder.take()
        shared += noise_of(shares_in(calls), code, 2)
        stored += noise_of(stored_in(calls), LCC(1), 2)
        masks += masks_in(calls)
    for runs in (*by_place(shared, TIMES), *by_place(stored, TIMES)):
        assert_varies_at_each_place(np.array([run.values for run in runs]), runs[0].prime)
    for spreads in by_place(masks, TIMES):
        assert_varies_at_each_place(np.array([each.rows[0] for each in spreads]), spreads[0].prime)


def fields_of(kernel):
    [prime] = default_primes(1)
    if kernel == "numpy":
        return [SmallPrimeField(prime), get_field(2**61 - 1)]
    core = choice.choose_kernel(kernel).core
    in_bytes = [ByteField(251, core)] if libraries.BUILDS[kernel].multiplies_bytes else []
    return [CompiledPrimeField(prime, core), *in_bytes]


@pytest.mark.parametrize("kernel", ["numpy", *choice.runnable_builds()])
def test_each_place_has_each_row_of_noise_in_every_kernel(kernel):
    """Each of two workers is given the data plus one row of the noise."""
    for field, length in itertools.product(fields_of(kernel), LENGTHS):
        matrix, data = field.from_ints(np.array([[1, 1, 0], [1, 0, 1]])), np.full((1, length), 3)
        ways = [(field.from_ints(data), False, None), (data, True, None)]
        if isinstance(field, CompiledPrimeField | ByteField):
            ways.append((data.astype(np.float32), False, Grid(0, 2)))
        for rows, plain, grid in ways:
            sharings = [
                zip(*encode._coded(field, matrix, rows, [True] * 2, plain, grid), strict=True)
                for _ in range(TIMES)
            ]
            for shares in zip(*sharings, strict=True):
                symbols = np.array([field.unpack(b"".join(pieces)) for pieces in shares])
                assert symbols.shape == (TIMES, length)
                assert_varies_at_each_place(symbols, field.order)
