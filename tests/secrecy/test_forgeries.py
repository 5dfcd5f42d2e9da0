"""Forged plans and results that a weaker check would let through."""

import numpy as np
import pytest

import csacodes
from tests.trust.test_policy import man_in_the_middle

SQUARE = np.array([[1, 2], [3, 5]])


@pytest.fixture(scope="module")
def small():
    with csacodes.LocalCluster(1) as cluster:
        yield cluster


def test_a_plan_cannot_change_the_operation(small):
    def transpose(plan):
        plan.operation.einsum.subscripts = "ij->j"

    with (
        man_in_the_middle(small, transpose) as client,
        pytest.raises(csacodes.PermissionDenied, match="operation"),
    ):
        client.einsum("ij->i", SQUARE[None])


def shorten(plan):
    plan.shapes[0].sizes[0] = 1


def cut_the_sums(plan):
    plan.tile[1] = 1


def add_stored_data(plan):
    plan.stored_versions[0] = "v1"


def overstate(plan):
    plan.secure = 1


PLANS = {
    "shapes": (shorten, "changes the job's shapes"),
    "inner-tiles": (cut_the_sums, "leak sums"),
    "unmasked-operand": (add_stored_data, "fresh mask"),
    "short-roster": (overstate, "roster must have 3"),
}


@pytest.mark.parametrize("case", PLANS)
def test_a_plan_must_keep_a_private_product_whole(small, case):
    tamper, message = PLANS[case]
    with man_in_the_middle(small, tamper) as client, pytest.raises(csacodes.Error, match=message):
        client.matmul(SQUARE, SQUARE, private_result=True)


def assert_rejected(cluster, forge, *operands, times=1, **options):
    def on_news(news):
        if news.HasField("chunk"):
            news.chunk.data = forge(news.chunk.data)
        return [news]

    with man_in_the_middle(cluster, on_news=on_news) as client:
        for _ in range(times):
            with pytest.raises(csacodes.DecodingFailed, match="check against"):
                client.matmul(*operands, **options)


def test_a_forgery_that_keeps_the_sums_of_rows_is_rejected(small):
    assert_rejected(small, lambda data: data[3:6] + data[:3] + data[6:], SQUARE, SQUARE)


def test_a_forgery_in_the_last_prime_alone_is_rejected(small):
    assert_rejected(small, lambda data: data[:-3] + bytes(3), SQUARE << 30, SQUARE)


def test_a_forgery_in_a_tiny_field_is_rejected_every_time(small):
    # One random vector would miss it once in three times.
    assert_rejected(small, lambda data: bytes(1), [[1]], [[1]], times=40, field=3)
