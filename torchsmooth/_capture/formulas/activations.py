"""The activations, and elementwise losses, that torch cannot differentiate often or in batches."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table, aten, in_place, opened


def mish(input: Tensor, inplace: bool = False) -> Tensor:
    # Torch's derivative has no batching rule, and its own derivatives overflow to NaN.
    return in_place(mish)(input) if inplace else input * F.softplus(input, threshold=40).tanh()


def gelu(input: Tensor, approximate: str = "none") -> Tensor:
    if approximate != "tanh":
        return aten.gelu.default(input, approximate=approximate)
    # Torch's third derivative of this form overflows to NaN.
    slope = math.sqrt(8 / math.pi)
    return input * (input * (slope + 0.044715 * slope * input.square())).sigmoid()


def hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    # Torch has no second derivative.
    return in_place(hardsigmoid)(input) if inplace else F.relu6(input + 3) / 6


def prelu(input: Tensor, weight: Tensor) -> Tensor:
    # Torch's second derivative has the wrong shape under vmap.
    channels = input.shape[1] if input.ndim > 1 else 1
    if weight.ndim > 1 or weight.numel() not in (1, channels):
        return aten.prelu.default(input, weight)  # for its error
    slope = weight.view(-1, *[1] * (input.ndim - 2)) if input.ndim > 1 else weight.view(())
    above = input.relu()
    return above + slope * (input - above)


def rrelu(
    input: Tensor,
    lower: float = 1 / 8,
    upper: float = 1 / 3,
    training: bool = False,
    generator: torch.Generator | None = None,
) -> Tensor:
    # vmap refuses it even in eval mode, where it draws nothing.
    if training:
        raise RuntimeError("RReLU draws random slopes in training mode")
    return F.leaky_relu(input, (lower + upper) / 2)


def soft_margin_loss(
    input: Tensor,
    target: Tensor,
    size_average: bool | None = None,
    reduce: bool | None = None,
    reduction: str = "mean",
) -> Tensor:
    # No batching rule.
    return _reduced(-F.logsigmoid(input * target), size_average, reduce, reduction)


def kl_div(input: Tensor, target: Tensor, reduction: int = 1, log_target: bool = False) -> Tensor:
    # No batching rule.
    if log_target:
        losses = target.exp() * (target - input)
    else:
        losses = torch.xlogy(target, target) - target * input
    return _reduced(losses, None, None, ("none", "mean", "sum")[reduction])


def _reduced(
    losses: Tensor, size_average: bool | None, reduce: bool | None, reduction: str
) -> Tensor:
    """Apply a loss's `reduction`, or the two older flags that override it."""
    if size_average is not None or reduce is not None:
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    if reduction not in ("none", "mean", "sum"):
        raise ValueError(f"{reduction} is not a valid value for reduction")
    return losses if reduction == "none" else getattr(losses, reduction)()


PLAIN: Table = {
    **opened(F.rrelu, F.kl_div),
    F.mish: mish,
    F.gelu: gelu,
    F.hardsigmoid: hardsigmoid,
    **dict.fromkeys((torch.prelu, Tensor.prelu), prelu),
    torch.rrelu: rrelu,
    torch.rrelu_: in_place(rrelu),
    F.soft_margin_loss: soft_margin_loss,
    torch.kl_div: kl_div,
}
