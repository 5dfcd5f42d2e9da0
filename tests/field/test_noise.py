import io
import ssl

import numpy as np
import pytest

from csacodes.field import CompiledField, SmallPrimeField, get_field


def test_noise_is_fresh_and_made_of_elements(field):
    a = field.random((2, 35_000))
    assert (a.shape, a.dtype) == ((2, 35_000), field.dtype)
    assert field.from_ints(field.to_ints(a)).tobytes() == a.tobytes()
    assert (a != field.random(a.shape)).any()
    assert field.random((0, 3)).shape == (0, 3)


def test_noise_covers_the_whole_field_evenly(field, monkeypatch, rng):
    monkeypatch.setattr(ssl, "RAND_bytes", rng.bytes)
    values = field.to_ints(field.random((100_000,)))
    assert (values / (field.order - 1)).mean() == pytest.approx(0.5, abs=0.01)
    odd = field.order // 2 / field.order
    assert (values % 2).mean() == pytest.approx(odd, abs=0.01)


@pytest.mark.parametrize("kind", [(2, 0), (3, 0), (257, 0), (65521, 0), (243, 250), (256, 0x11B)])
def test_each_element_comes_from_equally_many_bit_patterns(kind, monkeypatch):
    field = get_field(*kind) if kind[1] else SmallPrimeField(kind[0])
    size = (field.order - 1).bit_length() // 8 + 1
    patterns = 2 ** (field.order - 1).bit_length()
    unread = bytearray(np.arange(patterns).astype(f"u{1 << (size - 1).bit_length()}").tobytes())

    def every_pattern_once(count):
        taken = bytes(unread[:count])
        del unread[:count]
        return taken

    monkeypatch.setattr(ssl, "RAND_bytes", every_pattern_once)
    assert sorted(field.to_ints(field.random((field.order,)))) == list(range(field.order))


def test_a_draw_that_is_too_large_is_replaced_until_one_fits(monkeypatch):
    draws = [bytes([5, 1, 7]), bytes([6, 0]), bytes([4])]
    monkeypatch.setattr(ssl, "RAND_bytes", lambda count: draws.pop(0))
    assert SmallPrimeField(5).random((3,)).tolist() == [2, -1, -2]


@pytest.mark.parametrize("p", [251, 3000017])
def test_in_the_compiled_core_each_element_has_equally_many_draws(monkeypatch, p):
    field, each = get_field(p), 2**24 // p
    assert isinstance(field, CompiledField)
    draws = np.arange(2**24, dtype="<u4").view(np.uint8).reshape(-1, 4)[:, :3]
    monkeypatch.setattr(ssl, "RAND_bytes", io.BytesIO(draws.tobytes()).read)
    counts = np.bincount(field.to_ints(field.random((each * p,))))
    assert np.array_equal(counts, np.full(p, each))
