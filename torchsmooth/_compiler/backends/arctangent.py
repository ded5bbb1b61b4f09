"""The arctangent as a polynomial, good to about one unit in the last place.

The coefficients are a Chebyshev fit (mpmath's `chebyfit`) in the square of the reduced argument.
"""

import math

from ..expression import Array, apply, where

_COEFFICIENTS = (
    *(-0.3333333333333333, 0.1999999999999548, -0.14285714284657894, 0.11111111014561013),
    *(-0.09090904549884611, 0.07692182535116648, -0.06664502215671447, 0.058580687568615106),
    *(-0.05085030492810941, 0.03921955253255129, -0.019162068915902577),
)


def angle(y: Array, across: Array, leftward: Array) -> tuple[Array, Array]:
    """atan2(y, x), from |x| and whether x is negative; and the larger of |x| and |y|.

    It holds where that is positive, and twice that is finite.
    """
    up = apply("abs", y)
    steep = apply("lt", across, up)
    low, high = where(steep, across, up), where(steep, up, across)
    shifted = apply("lt", math.tan(math.pi / 8) * high, low)
    tangent = apply("div", where(shifted, low - high, low), where(shifted, low + high, high))
    found = tangent + tangent * series(tangent * tangent, _COEFFICIENTS)
    found = where(shifted, found + math.pi / 4, found)
    found = where(steep, math.pi / 2 - found, found)
    return apply("copysign", where(leftward, math.pi - found, found), y), high


def series(z: Array, coefficients: tuple[float, ...]) -> Array:
    """z (c0 + c1 z + ...), with the even and odd terms summed side by side."""
    sums = [0.0, 0.0]
    for power in reversed(range(len(coefficients))):
        sums[power % 2] = sums[power % 2] * (z * z) + coefficients[power]
    return z * (sums[0] + z * sums[1])
