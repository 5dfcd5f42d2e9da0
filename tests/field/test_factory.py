import subprocess
import sys

import flint
import numpy as np
import pytest

from csacodes.errors import InvalidInput
from csacodes.field import SmallPrimeField, default_primes, get_field, prime_power, sqrt_minus_one


def test_fields_are_cached_and_compare_by_order_and_polynomial():
    assert get_field(np.int64(7)) is get_field(7, 0) is get_field(7, 11)
    assert {get_field(7)} == {SmallPrimeField(7)}
    assert get_field(256, 0x11B) != get_field(256, 0x11D)
    assert [repr(get_field(65521)), repr(get_field(256, 0x11B))] == ["GF(65521)", "GF(2^8)"]


def test_prime_power_agrees_with_flints_factors():
    large = [2**62, 3**39, 3037000493**2, 2097143**3, 2**63 - 25, 2**63 - 1, 6**24]
    strong_pseudoprimes = [3215031751, 3825123056546413051]
    for n in [*range(2, 1100), *large, *strong_pseudoprimes]:
        factors = flint.fmpz(n).factor()
        if len(factors) == 1:
            assert prime_power(n) == factors[0]
        else:
            with pytest.raises(InvalidInput, match="prime power"):
                prime_power(n)


@pytest.mark.parametrize(
    ("order", "polynomial", "message"),
    [
        *[(order, 0, "prime power") for order in (-7, 0, 1, 6)],
        (2**63, 0, r"below 2\^63"),
        pytest.param(10**5000, 0, r"below 2\^63", id="huge"),
        *[(order, 0, "integer") for order in (7.0, "7", None, True, [7])],
        (256, 0, "needs an irreducible"),
        (256, 283.0, "integer"),
        *[(256, polynomial, "degree 8") for polynomial in (-283, 0b111, 0x211)],
        (9, 20, "monic"),
        (7, 283, "degree 1"),
        (2**62, 2**62 + 2**6 + 1, "must be irreducible"),  # The square of x^31 + x^3 + 1.
    ],
)
def test_a_bad_order_or_polynomial_is_refused(order, polynomial, message):
    with pytest.raises(InvalidInput, match=message):
        get_field(order, polynomial)


@pytest.mark.parametrize(("p", "degree"), [(2, 2), (2, 8), (3, 4), (3, 5), (5, 3), (7, 2)])
def test_exactly_the_irreducible_polynomials_are_accepted(p, degree):
    order = p**degree
    for polynomial in range(order, 2 * order):
        digits = [polynomial // p**i % p for i in range(degree + 1)]
        _, factors = flint.nmod_poly(digits, p).factor()
        if factors[0][0].degree() == degree:
            field = get_field(order, polynomial)
            units = np.arange(1, order)
            assert (field.mul(units, field.inv(units)) == 1).all()
        else:
            with pytest.raises(InvalidInput, match="irreducible"):
                get_field(order, polynomial)


def test_default_primes_are_the_largest_that_are_one_mod_four():
    primes = default_primes(3000)
    candidates = range(2**22 - 3, primes[-1] - 1, -4)
    assert primes == tuple(n for n in candidates if flint.fmpz(n).is_prime())
    assert (len(primes), default_primes(1), default_primes(0)) == (3000, (4194301,), ())
    for count in (-1, 10**6):
        with pytest.raises(InvalidInput):
            default_primes(count)


def test_sqrt_minus_one_is_the_smaller_root():
    for p in (5, 13, *default_primes(200)):
        root = sqrt_minus_one(p)
        assert root * root % p == p - 1
        assert 0 < root < p / 2
    for n in (2, 7, 9, 21):
        with pytest.raises(InvalidInput):
            sqrt_minus_one(n)


def test_extension_fields_do_not_import_galois():
    code = (
        "import sys; from csacodes.field import get_field; f = get_field(256, 283); "
        "f.matmul(f.random((9, 9)), f.random((9, 9))); sys.exit('galois' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
