"""The fields that operations are tested over, each with arithmetic that shares no code with it."""

import numpy as np
import pytest

from csacodes.field import default_primes, get_field


class PrimeOracle:
    """Values are object arrays of Python integers, reduced only at the end."""

    def __init__(self, order):
        self.field = get_field(order)

    def lift(self, integers):
        return np.array(integers, dtype=object)

    def lower(self, values):
        return np.array(np.array(values, dtype=object) % self.field.order, dtype=np.int64)


class GaloisOracle:
    """Values are `galois` arrays."""

    def __init__(self, order):
        import galois

        # Left to itself, galois would spend seconds compiling the prime subfield.
        galois.GF(galois.factors(order)[0][0], compile="python-calculate")
        self.lift = galois.GF(order, compile="python-calculate")
        self.field = get_field(order, int(self.lift.irreducible_poly))

    def lower(self, values):
        return np.array(values, dtype=np.int64)


@pytest.fixture
def rng():
    return np.random.default_rng(2020)


@pytest.fixture(scope="session", params=["default", 3, 2**61 - 1])
def prime(request):
    return PrimeOracle(default_primes(1)[0] if request.param == "default" else request.param)


@pytest.fixture(scope="session")
def extension():
    return GaloisOracle(3**5)


@pytest.fixture
def agrees(rng):
    """Check an operation on a batch against `reference` on each item."""

    def check(oracle, operation, shapes, reference, batch=3):
        field = oracle.field
        integers = [rng.integers(field.order, size=(batch, *shape)) for shape in shapes]
        operands = [field.from_ints(array) for array in integers]
        result = operation.apply(field, operands)
        assert result.shape == (batch, *operation.analyse(shapes).shape)
        assert result.dtype == field.dtype
        for item in range(batch):
            expected = reference(
                *(oracle.lift(array[item].tolist()).reshape(array.shape[1:]) for array in integers)
            )
            np.testing.assert_array_equal(
                field.to_ints(result)[item], oracle.lower(expected), strict=True
            )
        for operand, array in zip(operands, integers, strict=True):
            assert not np.may_share_memory(result, operand)
            np.testing.assert_array_equal(field.to_ints(operand), array)

    return check
