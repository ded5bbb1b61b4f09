"""The ATen operations that can be lowered, as functions of arrays of scalars.

Each takes the operation's own arguments. Views need no entry, and an operation that is missing
here is tried through torch's decomposition of it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import algebra, gammas, stencils
from .expression import LIBRARY_CALLS, Array, apply, array, is_nan, maximum, where

# These only copy entries or fill with zeros, so they run as they are on the entries' numbers.
COPIES = frozenset(
    {
        *("cat", "stack", "clone", "copy", "repeat", "flip", "roll", "tril", "triu"),
        *("diag_embed", "diagonal_copy", "block_diag", "index", "index_select", "gather"),
        *("embedding", "select_backward", "slice_backward", "diagonal_backward"),
        *(
            "select_scatter",
            "slice_scatter",
        ),
    }
)
# These take only shape and type from their argument.
FILLS = frozenset({"zeros", "ones", "full", "empty", "empty_strided"})


def _minimum(a: Array, b: Array) -> Array:
    return where(apply("or", apply("lt", a, b), is_nan(a)), a, b)


def _clamp(a: Array, min: Array = None, max: Array = None) -> Array:
    a = a if min is None else maximum(a, min)
    return a if max is None else _minimum(a, max)


def _power(base: Array, exponent: Array) -> Array:
    def one(a: Any, n: Any) -> Any:
        if isinstance(n, float | int):
            if n < 0 and -n in (0.5, 1, 2, 3, 4):
                return apply("div", 1.0, one(a, -n))
            if n == 0.5:
                return apply("sqrt", a)
            if n in (0, 1, 2, 3, 4):
                return math.prod([a] * int(n), start=1.0)
        return apply("pow", a, n)

    return np.frompyfunc(one, 2, 1)(base, exponent)


def _remainder(a: Array, b: Array) -> Array:
    rest = apply("fmod", a, b)
    opposed = apply("lt", _sign(rest) * _sign(b), 0.0)
    return where(opposed, rest + b, rest)


def _divide(a: Array, b: Array, rounding_mode: str | None = None) -> Array:
    if rounding_mode == "floor":
        return apply("rint", apply("div", a - _remainder(a, b), b))
    return apply("trunc", apply("div", a, b)) if rounding_mode else apply("div", a, b)


def _sign(a: Array) -> Array:
    return apply("lt", 0.0, a) - apply("lt", a, 0.0)


def _sigmoid(a: Array) -> Array:
    return apply("div", 1.0, 1.0 + apply("exp", -a))


def _log_sigmoid(a: Array) -> tuple[Array, Array]:
    """The value, and the buffer that torch's derivative reads."""
    small = apply("exp", -apply("abs", a))
    return _minimum(a, 0.0) - apply("log1p", small), small


def _round(a: Array, decimals: int = 0) -> Array:
    return apply("div", apply("rint", a * 10.0**decimals), 10.0**decimals)


def _reduction(join: Callable[[Any, Any], Any], start: float) -> Callable[..., Array]:
    def reduce(a: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
        axes = tuple(np.atleast_1d(dim)) if a.ndim and dim not in (None, [], ()) else None
        function = np.frompyfunc(join, 2, 1, identity=start)
        return function.reduce(a, axis=axes, keepdims=keepdim, initial=start)

    return reduce


_sum = _reduction(functools.partial(apply, "add"), 0.0)
_largest = _reduction(maximum, -math.inf)


def _mean(a: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
    total = _sum(a, dim, keepdim)
    return apply("div", total, a.size / np.size(total))


def _norm(a: Array, ord: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Array:
    if ord == 0 or math.isinf(ord):
        return NotImplemented
    powers = a * a if ord == 2 else _power(apply("abs", a), ord)
    return _power(_sum(array(powers), dim, keepdim), 1 / ord)


def _variance(a: Array, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Array:
    centred = a - _mean(a, dim, keepdim=True)
    total = _sum(array(centred * centred), dim, keepdim)
    return apply("div", total, a.size / np.size(total) - (1 if correction is None else correction))


def _pad(a: Array, pad: list[int], value: float = 0) -> Array:
    if min(pad) < 0:
        widths = [*zip(pad[::2], pad[1::2], strict=True)][::-1]
        a = a[..., *(slice(max(-lo, 0), hi if hi < 0 else None) for lo, hi in widths)]
    widths = [(max(lo, 0), max(hi, 0)) for lo, hi in zip(pad[::2], pad[1::2], strict=True)]
    return np.pad(a, [(0, 0)] * (a.ndim - len(widths)) + widths[::-1], constant_values=value)


def _product(a: Array, b: Array) -> Array:
    return a @ b


def _add_product(c: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1) -> Array:
    return beta * c + alpha * (a @ b)


def _cross(a: Array, b: Array, dim: int = -1) -> Array:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _cholesky(a: Array, upper: bool = False, check_errors: bool = False) -> Array:
    lower = np.empty_like(a)
    for index in np.ndindex(a.shape[:-2]):
        lower[index] = algebra.cholesky(a[index].T if upper else a[index])[0]
    failed = apply("not", apply("lt", 0.0, lower[..., -1, -1]))
    return lower.swapaxes(-1, -2) if upper else lower, failed


def _solve_triangular(
    a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        a, b = a.swapaxes(-1, -2), b.swapaxes(-1, -2)
        return _solve_triangular(a, b, not upper, True, unitriangular).swapaxes(-1, -2)
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = np.broadcast_to(a, batch + a.shape[-2:]), np.broadcast_to(b, batch + b.shape[-2:]).copy()
    solve = algebra.solve_upper if upper else algebra.solve_lower
    for index in np.ndindex(batch):
        pivots = _power(a[index].diagonal(), 0 if unitriangular else -1)
        b[index] = solve(a[index], pivots, b[index])
    return b


def _unequal(a: Array, b: Array) -> Array:
    return apply("not", apply("eq", a, b))


def _nan_to_num(
    a: Array, nan: Any = None, posinf: Any = None, neginf: Any = None, largest: float = math.inf
) -> Array:
    posinf, neginf = largest if posinf is None else posinf, -largest if neginf is None else neginf
    finite = where(apply("eq", a, math.inf), posinf, where(apply("eq", a, -math.inf), neginf, a))
    return where(is_nan(a), nan or 0.0, finite)


PRODUCTS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
}

_PRIMITIVES = ("mul", "neg", "abs", "sqrt", "floor", "ceil", "trunc", "lt", "le", "eq", "where")

# Pooling, upsampling and padding, where torch has no decomposition.
_FIXED_LINEAR_MAPS = (
    *("avg_pool2d", "avg_pool2d_backward", "_adaptive_avg_pool2d_backward"),
    *("upsample_nearest1d_backward", "upsample_linear1d_backward", "upsample_bilinear2d_backward"),
    *("replication_pad1d_backward", "replication_pad2d_backward"),
)

ARITHMETIC: dict[str, Callable[..., Array]] = {
    **{name: functools.partial(apply, name) for name in (*_PRIMITIVES, *LIBRARY_CALLS)},
    **{f"logical_{name}": functools.partial(apply, name) for name in ("not", "and", "or")},
    **{name: stencils.fixed_linear_map(name) for name in _FIXED_LINEAR_MAPS},
    **PRODUCTS,
    "convolution": stencils.convolution,
    "convolution_backward": stencils.convolution_backward,
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": _divide,
    "floor_divide": functools.partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "pow": _power,
    "reciprocal": lambda a: _power(a, -1),
    "rsqrt": lambda a: _power(a, -0.5),
    "exp2": lambda a: apply("pow", 2.0, a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "digamma": functools.partial(gammas.polygamma, 0),
    "polygamma": gammas.polygamma,
    "sigmoid": _sigmoid,
    "log_sigmoid_forward": _log_sigmoid,
    "round": _round,
    "sign": _sign,
    "sgn": _sign,
    "gt": lambda a, b: apply("lt", b, a),
    "ge": lambda a, b: apply("le", b, a),
    "ne": _unequal,
    "isnan": is_nan,
    "isinf": lambda a: apply("eq", apply("abs", a), math.inf),
    "nan_to_num": _nan_to_num,
    "logical_xor": lambda a, b: _unequal(apply("not", a), apply("not", b)),
    "maximum": maximum,
    "minimum": _minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, max: _clamp(a, None, max),
    "relu": lambda a: maximum(a, 0.0),
    # Torch could decompose these three, after a second spent on importing its compiler.
    "threshold_backward": lambda g, a, threshold: where(apply("le", a, threshold), 0.0, g),
    "tanh_backward": lambda g, value: g * (1.0 - value * value),
    "sigmoid_backward": lambda g, value: g * (value * (1.0 - value)),
    "masked_fill": lambda a, mask, value: where(mask, value, a),
    "fill": lambda a, value: value,
    "zero": lambda a: 0.0,
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "constant_pad_nd": _pad,
    "amax": _largest,
    "amin": _reduction(_minimum, math.inf),
    "any": _reduction(functools.partial(apply, "or"), 0.0),
    "all": _reduction(functools.partial(apply, "and"), 1.0),
    "max": lambda a, *more: NotImplemented if more else _largest(a),
    "min": lambda a, *more: NotImplemented if more else -_largest(array(-a)),
    "cumsum": lambda a, dim, dtype=None: np.cumsum(a, dim),
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_check_errors": lambda *args, **kwargs: None,  # a failure shows as NaN
}
