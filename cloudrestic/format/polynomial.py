"""Generates and tests the irreducible polynomials that the chunker uses.

A polynomial over GF(2) is an integer whose bit i is the coefficient of x^i.
"""

import secrets

DEGREE = 53


def random_polynomial() -> int:
    while True:
        candidate = secrets.randbits(DEGREE) | 1 << DEGREE | 1
        if is_irreducible(candidate):
            return candidate


def is_irreducible(polynomial: int) -> bool:
    """Apply Ben-Or's test: x^(2^i) + x is the product of all irreducibles of degree dividing i."""
    power = 0b10
    for _ in range((polynomial.bit_length() - 1) // 2):
        power = _remainder(_square(power), polynomial)
        if _gcd(polynomial, power ^ 0b10) != 1:
            return False
    return polynomial > 1


def _square(a: int) -> int:
    """Square a polynomial. The cross terms cancel, so this only spreads the bits apart."""
    return int(f"{a:b}", 4)


def _remainder(a: int, modulus: int) -> int:
    while (shift := a.bit_length() - modulus.bit_length()) >= 0:
        a ^= modulus << shift
    return a


def _gcd(a: int, b: int) -> int:
    while b:
        a, b = b, _remainder(a, b)
    return a
