"""The derivatives of lgamma in elementary operations, since no back end's library has them."""

import math

from numpy.polynomial import Polynomial

from .expression import Array, apply, where

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, ...


def polygamma(n: int, x: Array) -> Array:
    """Derivative n + 1 of lgamma: by reflection, the recurrence, and the asymptotic series."""
    # Torch cuts the trigamma short, at nine digits, and traced code has to agree with torch.
    shifts, terms = (6, 3) if n == 1 else (10, len(_BERNOULLI))
    reflected = apply("lt", x, 0.5 if n == 1 else 0.0)
    positive = where(reflected, 1.0 - x, x)
    near = sum(_power(apply("div", 1.0, positive + float(i)), n + 1) for i in range(shifts))
    far = positive + float(shifts)
    inverse, series = apply("div", 1.0, far), 0.0
    for k in range(terms, 0, -1):
        coefficient = _BERNOULLI[k - 1] * math.factorial(2 * k + n - 1) / math.factorial(2 * k)
        series = (series + coefficient) * (inverse * inverse)
    leading = float(math.factorial(n - 1)) if n else -apply("log", far)
    tail = (leading + math.factorial(n) / 2 * inverse + series) * _power(inverse, n)
    value = (-1.0) ** (n + 1) * (float(math.factorial(n)) * near + tail)
    return where(reflected, (-1.0) ** n * value - _cotangent(n, x), value)


def _power(x: Array, n: int) -> Array:
    return math.prod([x] * n, start=1.0)


def _cotangent(n: int, x: Array) -> Array:
    """Derivative n of pi cot(pi x), which is a polynomial in the cotangent."""
    polynomial = Polynomial([0.0, math.pi])
    for _ in range(n):
        polynomial = polynomial.deriv() * Polynomial([-math.pi, 0.0, -math.pi])
    cotangent, total = apply("div", 1.0, apply("tan", math.pi * (x - apply("rint", x)))), 0.0
    for coefficient in polynomial.coef[::-1]:
        total = total * cotangent + float(coefficient)
    return total
