"""Powers and special functions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, special

from .entries import Table, aten, in_place

# Below this size a series takes over. Seven terms give the third derivative to rounding error.
_SERIES_RADIUS = 0.25
_SINC_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_I1_SERIES = [0.5 / (4**k * math.factorial(k) * math.factorial(k + 1)) for k in range(7)]


def power(input: Any, exponent: Any) -> Tensor:
    """Torch's own, unless the base and the exponent are both tensors."""
    if isinstance(exponent, np.ndarray):
        exponent = torch.tensor(exponent, device=input.device)
    if not isinstance(exponent, Tensor):
        number = exponent.item() if isinstance(exponent, np.generic) else exponent
        return aten.pow.Tensor_Scalar(input, number)
    if not isinstance(input, Tensor):
        return aten.pow.Scalar(input, exponent)
    if not input.is_floating_point() or exponent.is_complex():
        return aten.pow.Tensor_Tensor(input, exponent)
    # Torch masks the derivative of x^0, which repeated differentiation reaches from these
    # exponents. That gives NaN at x = 0, and elsewhere loses the mixed derivatives.
    zero, one = exponent == 0, exponent == 1
    low = zero | one | (exponent == 2)
    whole = torch.where(zero, 1.0, input) * torch.where(zero | one, 1.0, input)
    if exponent.is_floating_point():  # a factor of 1 that carries the exponent's derivatives
        change = torch.where(low, exponent - exponent.detach(), 0.0)
        base = torch.where(low & (input > 0) & (input < math.inf), input, 1.0)
        # Close to 0 the derivatives of the logarithm overflow, and 0 times them would be NaN.
        base = torch.where(base > torch.finfo(base.dtype).tiny ** 0.25, base, base.detach())
        whole = whole * (change * base.log()).exp()
    return torch.where(low, whole, aten.pow.Tensor_Tensor(torch.where(low, 1.0, input), exponent))


def sinc(input: Tensor) -> Tensor:
    return spherical_bessel_j0(math.pi * input)


def spherical_bessel_j0(input: Tensor) -> Tensor:
    """sin(x) / x. Torch's second derivative of `sinc` is NaN at 0, and cancels close to it."""
    near, small, large = _split_at_series(input)
    return torch.where(near, _even_series(_SINC_SERIES, small), large.sin() / large)


def i1(input: Tensor) -> Tensor:
    # Torch's third derivative is wrong at 0, and cancels close to it.
    near, small, large = _split_at_series(input)
    return torch.where(near, small * _even_series(_I1_SERIES, small), aten.special_i1(large))


def _split_at_series(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the series applies, and x with harmless values elsewhere and there."""
    near = x.abs() < _SERIES_RADIUS
    return near, torch.where(near, x, 0.0), torch.where(near, 1.0, x)


def _even_series(coefficients: Sequence[float], x: Tensor) -> Tensor:
    square = x * x
    total = coefficients[-1] * square
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * square
    return total + coefficients[0]


def log_ndtr(input: Tensor) -> Tensor:
    # No batching rule.
    negative = input < 0
    left = torch.where(negative, input, 0.0) * -math.sqrt(0.5)
    right = torch.where(negative, 0.0, input) * math.sqrt(0.5)
    tail = (special.erfcx(left) / 2).log() - left * left
    return torch.where(negative, tail, (right.erfc() / -2).log1p())


def logaddexp2(input: Tensor, other: Tensor) -> Tensor:
    # Torch's higher derivatives overflow to NaN.
    return torch.logaddexp(input * math.log(2), other * math.log(2)) / math.log(2)


def logcumsumexp(input: Tensor, dim: int) -> Tensor:
    # Torch's third derivative is NaN everywhere. This takes n^2 operations for n entries.
    if input.ndim == 0:
        return input.clone()
    count = input.shape[dim]
    earlier = torch.ones(count, count, dtype=torch.bool, device=input.device).tril()
    terms = torch.where(earlier, input.movedim(dim, -1).unsqueeze(-2), -math.inf)
    return terms.logsumexp(-1).movedim(-1, dim)


def _chebyshev_step(k: int, x: Tensor, now: Tensor, before: Tensor) -> Tensor:
    return 2 * x * now - before


# The polynomial of degree 1, and that of degree k + 1 from those of degrees k and k - 1.
_RECURRENCES: dict[str, tuple[Callable[[Tensor], Tensor], Callable[..., Tensor]]] = {
    "chebyshev_polynomial_t": (lambda x: x, _chebyshev_step),
    "chebyshev_polynomial_u": (lambda x: 2 * x, _chebyshev_step),
    "chebyshev_polynomial_v": (lambda x: 2 * x - 1, _chebyshev_step),
    "chebyshev_polynomial_w": (lambda x: 2 * x + 1, _chebyshev_step),
    "hermite_polynomial_h": (lambda x: 2 * x, lambda k, x, p, q: 2 * (x * p - k * q)),
    "hermite_polynomial_he": (lambda x: x, lambda k, x, p, q: x * p - k * q),
    "laguerre_polynomial_l": (
        lambda x: 1 - x,
        lambda k, x, p, q: ((2 * k + 1 - x) * p - k * q) / (k + 1),
    ),
    "legendre_polynomial_p": (
        lambda x: x,
        lambda k, x, p, q: ((2 * k + 1) * x * p - k * q) / (k + 1),
    ),
}
_POLYNOMIALS = (*_RECURRENCES, *(f"shifted_chebyshev_polynomial_{kind}" for kind in "tuvw"))


def polynomial(name: str, x: Tensor | float, n: Tensor | int) -> Tensor:
    """An orthogonal polynomial of the constant degrees `n`, which torch takes for a constant."""
    if not isinstance(x, Tensor):
        return getattr(aten, f"special_{name}")(x, n)
    first, step = _RECURRENCES[name.removeprefix("shifted_")]
    x = 2 * x - 1 if name.startswith("shifted_") else x
    degrees = n.long() if isinstance(n, Tensor) else torch.tensor(int(n), device=x.device)
    values = [torch.ones_like(x), first(x)]
    for k in range(1, int(degrees.max())):
        values.append(step(k, x, values[-1], values[-2]))
    chosen = degrees.unsqueeze(-1) == torch.arange(len(values), device=x.device)
    return torch.where(chosen, torch.stack(values, -1), 0.0).sum(-1)


_WITHOUT_DERIVATIVE = (
    *("airy_ai", "bessel_j0", "bessel_j1", "bessel_y0", "bessel_y1"),
    *("modified_bessel_k0", "modified_bessel_k1"),
    *("scaled_modified_bessel_k0", "scaled_modified_bessel_k1"),
)


class _RefuseDerivative(torch.autograd.Function):
    """A special function whose derivative raises, where torch's is zero without any error."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, input: Tensor) -> Tensor:
        return getattr(aten, f"special_{name}")(input)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[str, Tensor], output: Tensor) -> None:
        ctx.function_name = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise NotImplementedError(
            f"torch has no derivative of torch.special.{ctx.function_name}. Apply it to inputs "
            "and constants alone, or write it with differentiable functions."
        )


def without_derivative(name: str, input: Tensor) -> Tensor:
    return _RefuseDerivative.apply(name, input.clone())  # the copy is of the adapted tensor


PLAIN: Table = {
    **dict.fromkeys((torch.pow, Tensor.pow, Tensor.__pow__), power),
    **dict.fromkeys((Tensor.pow_, Tensor.__ipow__), in_place(power)),
    **dict.fromkeys((torch.sinc, Tensor.sinc, special.sinc), sinc),
    **dict.fromkeys((torch.sinc_, Tensor.sinc_), in_place(sinc)),
    **dict.fromkeys((special.i1, special.modified_bessel_i1), i1),
    **dict.fromkeys((torch.logaddexp2, Tensor.logaddexp2), logaddexp2),
    **dict.fromkeys((torch.logcumsumexp, Tensor.logcumsumexp), logcumsumexp),
    **{getattr(special, name): functools.partial(polynomial, name) for name in _POLYNOMIALS},
    **{
        getattr(special, name): functools.partial(without_derivative, name)
        for name in _WITHOUT_DERIVATIVE
    },
    special.modified_bessel_i0: torch.i0,  # the same function, but with a derivative
    special.spherical_bessel_j0: spherical_bessel_j0,
    special.log_ndtr: log_ndtr,
}
