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
from ..arctangent import angle, series

_SINE = (
    *(-0.16666666666666666, 0.008333333333330936, -0.00019841269836740532),
    *(2.7557316093198404e-06, -2.5051129896450185e-08, 1.5917988979397435e-10),
)
_COSINE = (
    *(-0.5, 0.04166666666666664, -0.0013888888888880734, 2.480158729366189e-05),
    *(-2.7557315555381283e-07, 2.0875885001628906e-09, -1.136789634714201e-11),
)
_HALF_PI = (math.pi / 2, 6.123233995736766e-17)  # the double, and what it leaves out
_OPERATIONS = 35  # in one polynomial, roughly


def sin(x: Array) -> Array:
    return apply("sin_if", apply("lt", 1e9, apply("abs", x)), _turned(x, 0.0), x)


def cos(x: Array) -> Array:
    return apply("cos_if", apply("lt", 1e9, apply("abs", x)), _turned(x, 1.0), x)


def atan2(y: Array, x: Array) -> Array:
    found, high = angle(y, apply("abs", x), apply("lt", x, 0.0))
    unusual = apply("or", apply("eq", high, 0.0), apply("lt", 1e300, high))
    return apply("atan2_if", unusual, found, y, x)


POLYNOMIALS: dict[str, Callable[..., Array]] = {"sin": sin, "cos": cos, "atan2": atan2}


def work(nodes: Iterable[Expr]) -> int:
    """How many operations these become."""
    return sum(_OPERATIONS if node.op in POLYNOMIALS else 1 for node in nodes)


def _turned(x: Array, quarters: float) -> Array:
    """sin(x + quarters pi / 2)."""
    turns = apply("rint", x * (2 / math.pi))
    for part in _HALF_PI:
        x = apply("fma", turns, -part, x)
    sine, cosine = x + x * series(x * x, _SINE), 1.0 + series(x * x, _COSINE)
    share = (turns + quarters) * 0.25
    share = share - apply("floor", share)
    value = where(apply("eq", apply("abs", share - 0.5), 0.25), cosine, sine)
    return where(apply("lt", share, 0.5), value, -value)
