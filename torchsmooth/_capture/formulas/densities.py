"""Plain formulas for the torch functions that log densities are made of.

Each chooses its branch by one comparison, so that all its derivatives belong to the same branch,
and keeps the unused branch finite.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .entries import Table


def log_sigmoid(x: Tensor) -> Tensor:
    """log(1 / (1 + exp(-x))), without overflow in any derivative."""
    negative = x < 0
    return torch.where(negative, x, 0) - torch.where(negative, x, -x).exp().log1p()


def xlogy(input: Any, other: Any) -> Tensor:
    """input * log(other). Its derivatives at other = 0 are 0, where torch's are NaN or infinite."""
    x, y = _as_tensors(input, other)
    return _times_log(x, y == 0, torch.where((y == 0) | ((x == 0) & (y < 0)), 1, y).log())


def xlog1py(input: Any, other: Any) -> Tensor:
    """input * log(1 + other), with derivatives of 0 at other = -1."""
    x, y = _as_tensors(input, other)
    return _times_log(x, y == -1, torch.where((y == -1) | ((x == 0) & (y < -1)), 0, y).log1p())


def logaddexp(input: Tensor, other: Tensor) -> Tensor:
    """log(exp(input) + exp(other)). Torch's second derivative overflows when they are far apart."""
    first = input > other
    larger, smaller = torch.where(first, input, other), torch.where(first, other, input)
    gap = torch.where(larger.isinf() & (smaller == larger), 0, smaller - larger)
    return larger + gap.exp().log1p()


def binary_cross_entropy_with_logits(
    input: Tensor,
    target: Tensor,
    weight: Tensor | None = None,
    size_average: bool | None = None,
    reduce: bool | None = None,
    reduction: str = "mean",
    pos_weight: Tensor | None = None,
) -> Tensor:
    """Torch's derivatives go through 1 - sigmoid(input), which rounds to 0 for a large input."""
    positive = target if pos_weight is None else target * pos_weight
    loss = -positive * log_sigmoid(input) - (1 - target) * log_sigmoid(-input)
    loss = loss if weight is None else loss * weight
    if size_average is not None or reduce is not None:  # the older way to say `reduction`
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    if reduction not in ("none", "sum", "mean"):
        raise ValueError(f"reduction: expected 'none', 'sum' or 'mean', got {reduction!r}")
    return loss if reduction == "none" else loss.sum() if reduction == "sum" else loss.mean()


def _times_log(x: Tensor, at_pole: Tensor, log: Tensor) -> Tensor:
    """x * log, where `log` stands for -inf `at_pole`. The infinity stays out of the derivatives,
    so that an impossible part of a mixture does not spoil the others."""
    return torch.where(at_pole & (x != 0), x.detach() * -torch.inf, x * log)


def _as_tensors(x: Any, y: Any) -> tuple[Tensor, Tensor]:
    """One of the two may be a Python number."""
    like = x if isinstance(x, Tensor) else y
    like = like if like.is_floating_point() else like * 1.0
    x, y = (v if isinstance(v, Tensor) else torch.full_like(like, v) for v in (x, y))
    return x, y


PLAIN: Table = {
    **dict.fromkeys((torch.xlogy, Tensor.xlogy, torch.special.xlogy), xlogy),
    **dict.fromkeys((torch.logaddexp, Tensor.logaddexp), logaddexp),
    torch.special.xlog1py: xlog1py,
    functional.binary_cross_entropy_with_logits: binary_cross_entropy_with_logits,
}
