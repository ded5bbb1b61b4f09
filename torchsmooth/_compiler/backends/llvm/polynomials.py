"""Sine, cosine and arctangent as polynomials, good to about one unit in the last place.

A call to the C library would take one SIMD lane at a time and spill every register, which costs a
tracking model more than its whole sweep. Arguments out of range still go to the library. The
coefficients are Chebyshev fits (mpmath's `chebyfit`) in the square of the reduced argument.

The operation "f_if"(condition, value, *arguments) is `value`, unless the condition asks for the
library's f. Only the writer sees it.
"""

import math
from collections.abc import Callable, Iterable

from ...expression import Array, Expr, apply, where

_SINE = (
    *(-0.16666666666666666, 0.008333333333330936, -0.00019841269836740532),
    *(2.7557316093198404e-06, -2.5051129896450185e-08, 1.5917988979397435e-10),
)
_COSINE = (
    *(-0.5, 0.04166666666666664, -0.0013888888888880734, 2.480158729366189e-05),
    *(-2.7557315555381283e-07, 2.0875885001628906e-09, -1.136789634714201e-11),
)
_ARCTANGENT = (
    *(-0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013),
    *(-0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106),
    *(-0.05085030492810941, 0.03921955253255129, -0.019162068915902577),
)
_HALF_PI = (math.pi / 2, 6.123233995736766e-17)  # the double, and what it leaves out
_OPERATIONS = 35  # in one polynomial, roughly


def sin(x: Array) -> Array:
    return apply("sin_if", apply("lt", 1e9, apply("abs", x)), _turned(x, 0.0), x)


def cos(x: Array) -> Array:
    return apply("cos_if", apply("lt", 1e9, apply("abs", x)), _turned(x, 1.0), x)


def atan2(y: Array, x: Array) -> Array:
    across, up = apply("abs", x), apply("abs", y)
    steep = apply("lt", across, up)
    low, high = where(steep, across, up), where(steep, up, across)
    shifted = apply("lt", math.tan(math.pi / 8) * high, low)
    tangent = apply("div", where(shifted, low - high, low), where(shifted, low + high, high))
    angle = tangent + tangent * _series(tangent * tangent, _ARCTANGENT)
    angle = where(shifted, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = apply("copysign", where(apply("lt", x, 0.0), math.pi - angle, angle), y)
    unusual = apply("or", apply("eq", high, 0.0), apply("lt", 1e300, high))
    return apply("atan2_if", unusual, angle, y, x)


POLYNOMIALS: dict[str, Callable[..., Array]] = {"sin": sin, "cos": cos, "atan2": atan2}


def work(nodes: Iterable[Expr]) -> int:
    """How many operations these become."""
    return sum(_OPERATIONS if node.op in POLYNOMIALS else 1 for node in nodes)


def _turned(x: Array, quarters: float) -> Array:
    """sin(x + quarters pi / 2)."""
    turns = apply("rint", x * (2 / math.pi))
    for part in _HALF_PI:
        x = apply("fma", turns, -part, x)
    sine, cosine = x + x * _series(x * x, _SINE), 1.0 + _series(x * x, _COSINE)
    share = (turns + quarters) * 0.25
    share = share - apply("floor", share)
    value = where(apply("eq", apply("abs", share - 0.5), 0.25), cosine, sine)
    return where(apply("lt", share, 0.5), value, -value)


def _series(z: Array, coefficients: tuple[float, ...]) -> Array:
    """z (c0 + c1 z + ...), with the even and odd terms summed side by side."""
    sums = [0.0, 0.0]
    for power in reversed(range(len(coefficients))):
        sums[power % 2] = sums[power % 2] * (z * z) + coefficients[power]
    return z * (sums[0] + z * sums[1])
