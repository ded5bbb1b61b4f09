"""The elementary functions that `triton.language` lacks, from those that it has.

Triton's interpreter cannot run NVIDIA's `libdevice`, so with these the tests run the very source
that a GPU gets. They suit float32 and float64, and err by some units in the last place; `pow` by
about |log of the result| of them, and `lgamma` near its roots by that much of 10.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from ...expression import Array, Expr, apply, is_nan, maximum, where
from ..arctangent import angle, series

_abs, _div, _lt, _eq, _or, _and, _floor, _sqrt, _exp, _log, _sin = (
    functools.partial(apply, name)
    for name in ("abs", "div", "lt", "eq", "or", "and", "floor", "sqrt", "exp", "log", "sin")
)
_HUGE = 1e9  # beside its square, 1 is lost
_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)
_STIRLING_FROM = 8
_ERFC_CENTRE, _ERFC_END = 3.75, 26.5  # beyond the end it is no normal double any more


def _is_negative(x: Array) -> Array:
    """-0.0 is, too."""
    return apply("signbit", x)


def _trunc(x: Array) -> Array:
    return where(_lt(x, 0.0), apply("ceil", x), _floor(x))


def _is_odd(x: Array) -> Array:
    return _eq(x - 2.0 * _floor(0.5 * x), 1.0)


def _rint(x: Array) -> Array:
    below = _floor(x)
    up = _or(_lt(0.5, x - below), _and(_eq(x - below, 0.5), _is_odd(below)))
    return where(up, below + 1.0, below)


def _halves(x: Array) -> tuple[Array, Array]:
    """The leading half of its digits, and the others."""
    if type(x) is Expr:
        return (leading := apply("leading", x)), x - leading
    fraction, exponent = math.frexp(x) if math.isfinite(x) else (0.0, 0)
    return (leading := math.ldexp(math.floor(fraction * 2**12), exponent - 12)), x - leading


def _fmod(a: Array, b: Array) -> Array:
    """Exact while the format holds the whole quotient, since halves of numbers multiply exactly."""
    size, period = _abs(a), _abs(b)
    rest = size
    for whole, part in itertools.product(_halves(_floor(_div(size, period))), _halves(period)):
        rest = rest - whole * part
    rest = where(_lt(rest, 0.0), rest + period, rest)  # the quotient was rounded up
    return where(_lt(size, period), a, apply("copysign", rest, a))


def _atan2(y: Array, x: Array) -> Array:
    across, up = _abs(x), _abs(y)
    corner = _and(_eq(across, math.inf), _eq(up, math.inf))
    shrunk = where(_lt(1e30, across + up), 0.25, 1.0)
    y = where(corner, apply("copysign", 1.0, y), y * shrunk)
    across = where(_or(corner, _eq(across + up, 0.0)), 1.0, across * shrunk)
    return angle(y, across, _is_negative(x))[0]


def _cosine_of_sine(x: Array) -> Array:
    return _sqrt((1.0 - x) * (1.0 + x))


def _expm1(x: Array) -> Array:
    """Kahan's way: the logarithm of the rounded exponential cancels its error."""
    grown = _exp(x)
    near = where(_eq(grown, 1.0), x, _div((grown - 1.0) * x, _log(grown)))
    return where(_lt(_abs(x), 0.7), near, grown - 1.0)


def _log1p(x: Array) -> Array:
    total = 1.0 + x
    near = where(_eq(total, 1.0), x, _log(total) * _div(x, total - 1.0))
    return where(_lt(x, 1.0), near, _log(total))


def _half_exp(x: Array) -> Array:
    """exp(x) / 2, which overflows no sooner than it must."""
    root = _exp(0.5 * x)
    return (0.5 * root) * root


def _sinh(x: Array) -> Array:
    gain = _expm1(_abs(x))
    size = where(_lt(_abs(x), 20.0), 0.5 * (gain + _div(gain, gain + 1.0)), _half_exp(_abs(x)))
    return apply("copysign", size, x)


def _cosh(x: Array) -> Array:
    half = _half_exp(_abs(x))
    return half + _div(0.25, half)


def _tanh(x: Array) -> Array:
    loss = _expm1(-2.0 * _abs(x))
    return apply("copysign", _div(loss, loss + 2.0), x)


def _asinh(x: Array) -> Array:
    size = _abs(x)
    near = _log1p(size + _div(x * x, 1.0 + _sqrt(1.0 + x * x)))
    return apply("copysign", where(_lt(size, _HUGE), near, _log(size) + math.log(2)), x)


def _acosh(x: Array) -> Array:
    near = _log1p((x - 1.0) + _sqrt(x - 1.0) * _sqrt(x + 1.0))
    return where(_lt(x, _HUGE), near, _log(x) + math.log(2))


def _atanh(x: Array) -> Array:
    return apply("copysign", 0.5 * _log1p(_div(2.0 * _abs(x), 1.0 - _abs(x))), x)


def _pow(a: Array, b: Array) -> Array:
    size = where(_or(_eq(_abs(a), 1.0), _eq(b, 0.0)), 1.0, _exp(b * _log(_abs(a))))
    undefined = _and(_and(_lt(a, 0.0), _lt(-math.inf, a)), apply("not", _eq(b, _floor(b))))
    return where(undefined, math.nan, where(_and(_is_negative(a), _is_odd(b)), -size, size))


def _hypot(a: Array, b: Array) -> Array:
    high = maximum(_abs(a), _abs(b))
    ratio = where(_eq(high, 0.0), 0.0, _div(where(_lt(_abs(a), _abs(b)), a, b), high))
    infinite = _or(_eq(_abs(a), math.inf), _eq(_abs(b), math.inf))
    return where(infinite, math.inf, high * _sqrt(1.0 + ratio * ratio))


@functools.cache
def _erfc_fit() -> np.polynomial.Chebyshev:
    """(1 + 2 x) exp(x^2) erfc(x) is nearly constant, and smooth in (x - c) / (x + c)."""

    end = (_ERFC_END - _ERFC_CENTRE) / (_ERFC_END + _ERFC_CENTRE)
    nodes = (np.polynomial.chebyshev.chebpts1(200) + 1) * (end + 1) / 2 - 1
    points = np.round(_ERFC_CENTRE * (1 + nodes) / (1 - nodes) * 2**20) / 2**20  # square exactly
    values = [(1 + 2 * x) * math.exp(x * x) * math.erfc(x) for x in points]
    nodes = (points - _ERFC_CENTRE) / (points + _ERFC_CENTRE)
    return np.polynomial.Chebyshev.fit(nodes, values, 22, domain=(-1, end))


def _erfc(x: Array) -> Array:
    fit, size = _erfc_fit(), where(_lt(28.0, _abs(x)), 28.0, _abs(x))
    offset, scale = map(float, fit.mapparms())
    t = offset + scale * _div(size - _ERFC_CENTRE, size + _ERFC_CENTRE)
    later, latest = 0.0, 0.0
    for coefficient in fit.coef[:0:-1].tolist():  # Clenshaw's recurrence
        later, latest = (2.0 * t) * later - latest + coefficient, later
    tail = _div(t * later - latest + float(fit.coef[0]), 1.0 + 2.0 * size) * _exp(-(size * size))
    return where(_lt(x, 0.0), 2.0 - tail, tail)


def _lgamma(x: Array) -> Array:
    """Stirling's series, after a shift away from zero; Euler's reflection for negative numbers."""
    size = _abs(x)
    small = _lt(size, _STIRLING_FROM)
    z = where(small, size + _STIRLING_FROM, size)
    found = (z - 0.5) * (_log(z) - 1.0) + (math.log(2 * math.pi) - 1) / 2
    found = found + z * series(_div(1.0, z * z), _STIRLING)
    found = found - where(small, _log(math.prod(size + i for i in range(_STIRLING_FROM))), 0.0)
    reflected = math.log(math.pi) - _log(_abs(_sin(math.pi * (x - _rint(x))))) - _log(size) - found
    found = where(_or(_eq(x, 1.0), _eq(x, 2.0)), 0.0, where(_lt(x, 0.0), reflected, found))
    return where(is_nan(x), x, where(_eq(size, math.inf), math.inf, found))


FORMULAS: dict[str, Callable[..., Array]] = {
    "copysign": lambda a, b: where(_is_negative(b), -_abs(a), _abs(a)),
    "trunc": _trunc,
    "rint": _rint,
    "fmod": _fmod,
    "tan": lambda x: _div(_sin(x), apply("cos", x)),
    "asin": lambda x: angle(x, _cosine_of_sine(x), 0.0)[0],
    "acos": lambda x: angle(_cosine_of_sine(x), _abs(x), _lt(x, 0.0))[0],
    "atan": lambda x: angle(x, 1.0, 0.0)[0],
    "atan2": _atan2,
    "expm1": _expm1,
    "log1p": _log1p,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "pow": _pow,
    "hypot": _hypot,
    "erfc": _erfc,
    "lgamma": _lgamma,
}
