"""Kinks that are rounded off. Each is first written with `maximum`, which is then the only one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .elementwise import Elementwise, Partials
from .network import SPARE, Network

_MAXIMUM = torch.ops.aten.maximum.default


def rounded(network: Network) -> Network | None:
    """The same with max(a, b) as (a + b + sqrt((a - b)^2 + width^2)) / 2; None if it has none.

    It must have been recorded with `AS_MAXIMA`. The spare row (N, 2) holds the width, and
    whether a concave kink has curvature within that width of it. Further off it never has any.
    """
    calls = list(network.calls)
    for i, (layer, arguments, _, moves) in enumerate(calls):
        if moves and isinstance(layer, Elementwise) and layer.operation is _MAXIMUM:
            own = _RoundedMaximum(_maximum, [*layer.arguments, None], {}, [*layer.positions, 2])
            calls[i] = calls[i]._replace(layer=own, arguments=(*arguments, SPARE))
    found = any(isinstance(call.layer, _RoundedMaximum) for call in calls)
    return network._replace(calls=calls) if found else None


def _maximum(a: Tensor, b: Tensor, settings: Tensor) -> Tensor:
    gap = a - b
    return torch.maximum(a, b) + (_radius(gap, settings) - gap.abs()).nan_to_num(0.0) / 2


def _radius(gap: Tensor, settings: Tensor) -> Tensor:
    squares = settings[:, :1].square() + torch.finfo(gap.dtype).tiny
    return torch.addcmul(squares, gap, gap).sqrt()


class _RoundedMaximum(Elementwise):
    def partials(self, output: Tensor, arguments: list[Any], moving: list[int]) -> Partials:
        a, b, settings = arguments
        gap = a - b
        radius = _radius(gap, settings)
        share = (gap / radius).nan_to_num(0.0).where(gap.isfinite(), gap.sign()) / 2

        def second(weights: Tensor) -> list[tuple[int, int, Tensor]]:
            # A tangent lies above a concave kink, so without that curvature a step is still safe.
            on_ridge = settings[:, 1:] * (gap.abs() < settings[:, :1])
            weights = torch.maximum(weights, weights * on_ridge)
            bent = weights * (settings[:, :1] / radius).square() / (2 * radius)
            pairs = [(i, j) for i in moving for j in moving if i <= j]
            return [(i, j, bent if i == j else -bent) for i, j in pairs]

        return Partials({i: 0.5 - share if i else 0.5 + share for i in moving}, second)


def _larger(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.maximum(a, b if isinstance(b, Tensor) else a.new_full((), b))


def _smaller(a: Tensor, b: Tensor | float) -> Tensor:
    return -_larger(-a, -b)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    """The lower bound comes last, since it often guards a root or a logarithm."""
    x = x if max is None else _smaller(x, max)
    return x if min is None else _larger(x, min)


def _leaky(x: Tensor, slope: Tensor | float = 0.01) -> Tensor:
    return slope * x + (1 - slope) * _larger(x, 0)


def _elu(x: Tensor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    """The smooth unit, plus the kink that another slope on the left adds to it."""
    slope = alpha * input_scale
    smooth = alpha * torch.where(x > 0, input_scale * x, (input_scale * x.where(x <= 0, 0)).expm1())
    return scale * (smooth if slope == 1 else smooth + (1 - slope) * _larger(x, 0))


def _largest(x: Tensor, dim: Sequence[int] = (), keepdim: bool = False) -> Tensor:
    axes = sorted({axis % x.ndim for axis in dim} or range(x.ndim), reverse=True)
    for axis in axes:
        while (size := x.shape[axis]) > 1:
            first, second, odd = x.split([size // 2, size // 2, size % 2], axis)
            x = torch.cat([torch.maximum(first, second), odd], axis)
        x = x if keepdim else x.squeeze(axis)
    return x


def _max(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    return _largest(x) if dim is None else (_largest(x, [dim], keepdim), x.argmax(dim, keepdim))


def _min(x: Tensor, *settings: Any) -> Any:
    found = _max(-x, *settings)
    return (-found[0], found[1]) if settings else -found


def _pool(
    x: Tensor,
    kernel: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (),
    dilation: Sequence[int] = (1,),
    ceil_mode: bool = False,
) -> Any:
    if any(padding) or set(dilation) != {1} or ceil_mode:
        raise KeyError("it pools with padding or dilation")
    kernel, stride = ([*sizes, *sizes][:2] for sizes in (kernel, stride or kernel))
    windows = x.unfold(-2, kernel[0], stride[0]).unfold(-2, kernel[1], stride[1])
    values = _largest(windows, [-2, -1])
    return values, torch.zeros_like(values, dtype=torch.int64)  # only a backward pass reads these


# By the name of an ATen operation, with its arguments.
AS_MAXIMA: dict[str, Callable[..., Any]] = {
    "relu": lambda x: _larger(x, 0),
    "abs": lambda x: _larger(x, -x),
    "minimum": _smaller,
    "clamp": _clamp,
    "clamp_min": _larger,
    "clamp_max": _smaller,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "hardswish": lambda x: x * _clamp(x + 3, 0, 6) / 6,
    "softshrink": lambda x, gap=0.5: _larger(x - gap, 0) + _smaller(x + gap, 0),
    **dict.fromkeys(("leaky_relu", "_prelu_kernel"), _leaky),
    "elu": _elu,
    "amax": _largest,
    "amin": lambda x, *settings: -_largest(-x, *settings),
    "max": _max,
    "min": _min,
    "max_pool2d_with_indices": _pool,
}
