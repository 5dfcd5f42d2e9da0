import threading
import tracemalloc

import flint
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from csacodes.errors import Cancelled, InvalidInput
from csacodes.field import cancellable, checkpoint, get_field

ONE_OF_EACH_KIND = [(4194301, 0), (2**31 - 1, 0), (2**63 - 25, 0), (256, 0x11B), (243, 250)]


def by_definition(field, a, b):
    return field.sum(field.mul(a[..., None], b[..., None, :, :]), -2)


def assert_matches_flint(field, a, b):
    x, y = (flint.nmod_mat(field.to_ints(m).tolist(), field.order) for m in (a, b))
    expected = field.from_ints([[int(entry) for entry in row] for row in (x * y).tolist()])
    assert field.matmul(a, b).tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((1, 1), (1, 1)),
        ((6, 1), (1, 7)),
        ((1, 1, 9, 5), (1, 5, 6)),
        ((3, 1, 2, 4), (5, 4, 6)),
        ((7, 3), (4, 3, 2)),
        ((2, 3), (3, 300)),
        ((0, 3), (3, 2)),
        ((2, 4, 0), (0, 3)),
        ((0, 2, 3), (3, 2)),
    ],
)
def test_products_follow_numpys_shape_rules(field, draw, left, right):
    a, b = draw(field, *left), draw(field, *right)
    assert_array_equal(field.matmul(a, b), by_definition(field, a, b), strict=True)


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((5, 3), (3, 20_011)),
        ((20_011, 3), (3, 2)),
        ((301, 2), (2, 299)),
        ((3, 1500, 2, 3), (1500, 3, 2)),
        ((2, 2, 17_000), (1, 17_000, 3)),
        ((2, 2, 17_000), (17_000, 1)),
        ((40, 2, 2100), (2100, 1)),
    ],
)
def test_thin_stacked_and_long_products_are_exact(kind, draw, left, right):
    field = get_field(*kind)
    a, b = draw(field, *left), draw(field, *right)
    assert_array_equal(field.matmul(a, b), by_definition(field, a, b), strict=True)


def test_operands_may_have_any_strides_and_be_read_only(field, draw):
    a = draw(field, 12, 10)[::-2, ::2].T
    b = np.broadcast_to(draw(field, 6, 1), (6, 7))
    a.flags.writeable = False
    assert_array_equal(field.matmul(a, b), by_definition(field, a, b))


@pytest.mark.parametrize(
    "k", [1, 2, 3, 64, 65, 255, 256, 257, 512, 513, 1024, 1025, 2048, 2049, 4096, 16_385]
)
def test_worst_case_entries_are_exact_at_each_limit_of_depth(prime_field, k, rng):
    field, half = prime_field, prime_field.highest
    values = [half, -half]
    # Limbs are largest, and differ most, where their digits alternate between the extremes.
    for count in (2, 3):
        width = -(-field.order.bit_length() // count)
        top = half >> (width * (count - 1)) << (width * (count - 1))
        lower = sum(1 << (width * i + width - 1) for i in range(count - 1))
        values += [top - lower, lower - top - 1, top - (1 << width - 1), top - lower - 1]
    rows = np.repeat(np.array(values)[:, None], k, axis=1)
    # Odd terms expose a sum that has lost its last bit. The nudges keep clear of a carry.
    nudges = np.sign(rows) * rng.integers(2, size=rows.shape)
    nudges[:2] *= -1
    rows = np.concatenate([rows, rows + nudges])
    a = field.from_ints(rows)
    exact = rows[[0, 1, 10]].astype(object) @ rows[[0, 10]].T.astype(object)
    assert_array_equal(field.matmul(a[[0, 1, 10]], a[[0, 10]].T), field.from_ints(exact))
    if k <= 2049:
        assert_matches_flint(field, a[2:10], a[[1, 2, 6, 7, 8, 12, 13, 16, 18]].T)


@pytest.mark.parametrize("k", [512, 1024, 2048])
def test_the_largest_sums_are_centred_when_they_land_on_the_boundary(k, rng):
    field = get_field(4194301)
    p, half = field.order, field.highest
    a, b = half - rng.integers(1000, size=(400, k)), half - rng.integers(1000, size=(k, 1))
    b[-1] = 1
    targets = rng.choice([half, -half], size=400)
    a[:, -1] = (targets - a[:, :-1] @ b[:-1, 0]) % p
    assert_array_equal(field.matmul(field.from_ints(a), field.from_ints(b))[:, 0], targets)


@pytest.mark.parametrize("shape", [(32, 32, 32), (37, 35, 39), (33, 70, 18)])
def test_strassen_is_exact_on_odd_sizes_and_extreme_entries(prime_field, retune, rng, shape):
    field, (m, k, n) = prime_field, shape
    retune(field, strassen_from=8, side=8)
    a, b = (field.from_ints(rng.choice([-1, 1], s) * field.highest) for s in ((m, k), (k, n)))
    assert_matches_flint(field, a, b)


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_strassen_and_uneven_tiles_agree_with_one_tile(kind, retune, draw):
    field = get_field(*kind)
    a, b = draw(field, 2, 271, 131), draw(field, 131, 263)
    expected = field.matmul(a, b)
    retune(field, strassen_from=60, side=50, depth=20)
    assert_array_equal(field.matmul(a, b), expected)


def test_strassen_leaves_may_be_as_deep_as_the_limit(retune, rng):
    field = get_field(4194301)
    retune(field, strassen_from=4)
    a = field.from_ints(field.highest - rng.integers(2, size=(9, 8193)))
    assert_matches_flint(field, a, field.neg(a.T))


@pytest.mark.parametrize(
    ("left", "right"), [((3,), (3, 2)), ((2, 3), (2, 3)), ((2, 1, 1), (3, 1, 1)), ((), ())]
)
def test_shapes_that_do_not_match_are_refused(left, right):
    with pytest.raises(InvalidInput, match="shapes"):
        get_field(7).matmul(np.zeros(left), np.zeros(right))


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_a_thin_product_needs_little_memory_beyond_its_result(kind, draw):
    field = get_field(*kind)
    a, b = draw(field, 4, 4), draw(field, 4, 400_000)
    tracemalloc.start()
    try:
        result = field.matmul(a, b)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - result.nbytes < 8 << 20


class SetAfter(threading.Event):
    def __init__(self, polls):
        super().__init__()
        self.polls = polls

    def is_set(self):
        self.polls -= 1
        return self.polls < 0


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_a_product_stops_part_way_and_restores_numpys_settings(kind, draw):
    field, buffer = get_field(*kind), np.getbufsize()
    a, b = draw(field, 4, 4), draw(field, 4, 100_000)
    with cancellable(SetAfter(3)), pytest.raises(Cancelled):
        field.matmul(a, b)
    assert np.getbufsize() == buffer


def test_cancellation_reaches_inner_blocks_but_no_other_thread_or_later_code():
    event, finished = threading.Event(), []
    with cancellable(event):
        checkpoint()
        event.set()
        other = threading.Thread(target=lambda: finished.append(checkpoint()))
        other.start()
        other.join()
        with cancellable(threading.Event()), pytest.raises(Cancelled):
            checkpoint()
    checkpoint()
    assert finished
