"""Checking the polynomial that defines an extension field.

A polynomial over GF(p) is a list of coefficients, lowest first, with no trailing zero.
"""

from itertools import zip_longest


def coefficients(polynomial: int, p: int) -> list[int]:
    """The coefficients of a polynomial in galois' integer form, its value at x = p."""
    digits = []
    while polynomial:
        polynomial, digit = divmod(polynomial, p)
        digits.append(digit)
    return digits


def is_irreducible(f: list[int], p: int) -> bool:
    """Ben-Or's test: x^(p^i) - x is the product of the irreducibles whose degree divides i."""
    frobenius = [0, 1]
    for _ in range((len(f) - 1) // 2):
        frobenius = _power(frobenius, p, f, p)
        a, b = f, _trim([(c - x) % p for c, x in zip_longest(frobenius, (0, 1), fillvalue=0)])
        while b:
            a, b = b, _remainder(a, b, p)
        if len(a) > 1:
            return False
    return True


def _trim(a: list[int]) -> list[int]:
    while a and not a[-1]:
        a.pop()
    return a


def _remainder(a: list[int], f: list[int], p: int) -> list[int]:
    a = list(a)
    scale = pow(f[-1], -1, p)
    while len(a) >= len(f):
        if factor := a.pop() * scale % p:
            for i, c in enumerate(f[:-1], len(a) + 1 - len(f)):
                a[i] -= factor * c
    return _trim([c % p for c in a])


def _multiply(a: list[int], b: list[int], f: list[int], p: int) -> list[int]:
    product = [0] * (len(a) + len(b))
    for i, x in enumerate(a):
        if x:
            for j, y in enumerate(b, i):
                product[j] += x * y
    return _remainder(product, f, p)


def _power(a: list[int], exponent: int, f: list[int], p: int) -> list[int]:
    result = a
    for bit in bin(exponent)[3:]:
        result = _multiply(result, result, f, p)
        if bit == "1":
            result = _multiply(result, a, f, p)
    return result
