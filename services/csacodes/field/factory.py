"""From an order and a polynomial, which may come from the network, to a field."""

from functools import lru_cache

from csacodes.errors import InvalidInput
from csacodes.field.base import Field
from csacodes.field.binary import BinaryField
from csacodes.field.choice import kernel
from csacodes.field.compiled_prime import ByteField, CompiledPrimeField
from csacodes.field.large_prime import LargePrimeField
from csacodes.field.odd_extension import OddExtensionField
from csacodes.field.polynomials import coefficients, is_irreducible
from csacodes.field.primes import SMALL_PRIME_LIMIT, as_integer, prime_power
from csacodes.field.small_prime import SmallPrimeField

_cached_prime_power = lru_cache(maxsize=4096)(prime_power)


def get_field(order: int, polynomial: int = 0) -> Field:
    """The field with `order` elements, a prime power below 2^63.

    An extension field needs its monic irreducible `polynomial`, in galois' integer form. A prime
    field needs none, and is the same for every monic polynomial of degree 1.
    """
    order = as_integer("a field's order", order)
    polynomial = as_integer("a field's polynomial", polynomial)
    p, degree = _cached_prime_power(order)
    if degree > 1 and polynomial == 0:
        raise InvalidInput(f"GF({p}^{degree}) needs an irreducible polynomial of degree {degree}")
    if polynomial and not order <= polynomial < 2 * order:
        raise InvalidInput(
            f"the polynomial of a field of order {order} must be monic and of degree {degree}: "
            f"in integer form, from {order} to {2 * order - 1}"
        )
    return _prime_field(p) if degree == 1 else _extension_field(p, degree, polynomial)


@lru_cache(maxsize=4096)
def _prime_field(p: int) -> Field:
    core = kernel().core
    if core and 1 << 16 < p < SMALL_PRIME_LIMIT:
        return CompiledPrimeField(p, core)
    if core and 2 < p < 256:
        return ByteField(p, core)
    return SmallPrimeField(p) if p < SMALL_PRIME_LIMIT else LargePrimeField(p)


# An extension field may hold a few megabytes of tables, so fewer are kept.
@lru_cache(maxsize=16)
def _extension_field(p: int, degree: int, polynomial: int) -> Field:
    if not is_irreducible(coefficients(polynomial, p), p):
        raise InvalidInput(
            f"the polynomial of GF({p}^{degree}) must be irreducible, and {polynomial} is not"
        )
    if p == 2:
        return BinaryField(degree, polynomial)
    return OddExtensionField(_prime_field(p), degree, polynomial)
