"""Normalisation layers.

Torch's second derivatives of these take the saved mean and scale for constants, so the third ones
are wrong without any error; for weight norm the second ones are. Group and RMS norm are right.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._runtime.torch_internals import weight_norm_kernels
from .entries import Table, opened


def native_layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The output, the mean and the reciprocal of the standard deviation."""
    count = len(normalized_shape)
    if not count or input.shape[-count:] != tuple(normalized_shape):
        raise RuntimeError(
            f"layer norm over {tuple(normalized_shape)} got an input of shape {tuple(input.shape)}"
        )
    standard, mean, scale = _standardised(input, list(range(-count, 0)), eps)
    return _affine(standard, weight, bias), mean, scale


def layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return native_layer_norm(input, normalized_shape, weight, bias, eps)[0]


def batch_norm(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
    cudnn_enabled: bool,
) -> Tensor:
    axes = [0, *range(2, input.ndim)] if training else None
    return _by_channel(input, weight, bias, running_mean, running_var, axes, eps)


def instance_norm(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    use_input_stats: bool,
    momentum: float,
    eps: float,
    cudnn_enabled: bool,
) -> Tensor:
    axes = list(range(2, input.ndim)) if use_input_stats else None
    return _by_channel(input, weight, bias, running_mean, running_var, axes, eps)


def weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """`v` with the length `g` in each slice along `dim`; for torch, -1 means all of `v`."""
    axes = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    squares = v.square().sum(axes, keepdim=True) if axes else v.square()
    return v * (g * squares.rsqrt())


def _by_channel(
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    axes: list[int] | None,
    eps: float,
) -> Tensor:
    """Normalise (N, C, ...) over `axes`, or with None by the running `mean` and `variance` (C,)."""
    given = (weight, bias, mean, variance)
    shape = (input.shape[1], *[1] * (input.ndim - 2))
    weight, bias, mean, variance = (x if x is None else x.reshape(shape) for x in given)
    if axes is not None:
        if mean is not None or variance is not None:
            raise RuntimeError("Batch norm or instance norm updates its statistics when training")
        return _affine(_standardised(input, axes, eps)[0], weight, bias)
    if mean is None or variance is None:
        raise RuntimeError("running_mean and running_var must be defined in evaluation mode")
    return _affine(input - mean, _affine((variance + eps).rsqrt(), weight, None), bias)


def _standardised(x: Tensor, axes: list[int], eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """(x - mean) * scale with unit variance over `axes`, then the mean and the scale."""
    mean = x.mean(axes, keepdim=True)
    centred = x - mean
    scale = (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    return centred * scale, mean, scale


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


PLAIN: Table = {
    **opened(F.layer_norm, F.batch_norm, F.instance_norm),
    **dict.fromkeys(weight_norm_kernels(), weight_norm),
    torch.layer_norm: layer_norm,
    torch.native_layer_norm: native_layer_norm,
    torch.batch_norm: batch_norm,
    torch.instance_norm: instance_norm,
}
