import numpy as np
import pytest
from numpy.testing import assert_array_equal

from csacodes.errors import InvalidInput
from csacodes.field import get_field


def encode(field, values):
    size = field.symbol_bytes
    return b"".join((int(x) % 256**size).to_bytes(size, "little") for x in values)


def test_a_symbol_is_the_fewest_bytes_that_hold_an_element(field):
    assert 256 ** (field.symbol_bytes - 1) < field.order <= 256**field.symbol_bytes


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (9, 7)])
def test_symbols_are_little_endian_twos_complement_in_c_order(field, draw, shape):
    a = draw(field, *shape).T
    a.flat[:1], a.flat[1:2] = field.lowest, field.highest
    data = field.pack(a)
    assert data == encode(field, a.flat)
    assert_array_equal(field.unpack(data), a.ravel(), strict=True)
    assert field.unpack(data).flags.writeable


def test_unpack_fills_only_its_slice_from_an_unaligned_view(field, draw):
    a, target = draw(field, 5), np.zeros(7, field.dtype)
    field.unpack(memoryview(b"\xff" + field.pack(a))[1:], out=target[1:6])
    assert target.tolist() == [0, *a.tolist(), 0]


@pytest.mark.parametrize("place", [0, 1, 2])
def test_unpack_refuses_a_symbol_just_out_of_range(field, place):
    if field.order == 256**field.symbol_bytes:
        return  # Every symbol is an element.
    for bad in (field.lowest - 1, field.highest + 1):
        with pytest.raises(InvalidInput, match="outside"):
            field.unpack(encode(field, [bad if i == place else 0 for i in range(3)]))


def test_unpack_refuses_part_of_a_symbol_and_an_output_of_another_length():
    field = get_field(4194301)
    with pytest.raises(InvalidInput, match="whole number"):
        field.unpack(bytes(7))
    with pytest.raises(InvalidInput, match="do not fill"):
        field.unpack(bytes(3), out=np.zeros(2))
