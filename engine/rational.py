"""Exact numbers: GMP rationals inside the engine, `Fraction` at its boundary."""

from fractions import Fraction
from numbers import Integral, Rational
from typing import Any, TypeAlias

from gmpy2 import mpq

Number: TypeAlias = float | Fraction
# A float or an mpq: the code that takes one runs unchanged on the other.
Scalar: TypeAlias = Any

ZERO: Scalar = mpq(0)
ONE: Scalar = mpq(1)


def rational(number: Scalar) -> Scalar:
    """Read a finite number as it was written, so that 0.1 is 1/10."""
    if isinstance(number, float):
        return mpq(float.__repr__(number))
    if isinstance(number, Integral):
        return mpq(int(number))
    if isinstance(number, Rational):
        return mpq(int(number.numerator), int(number.denominator))
    return mpq(str(number))


def fraction(number: Scalar) -> Fraction:
    return Fraction(int(number.numerator), int(number.denominator))
