"""Invert distribution functions, entry by entry. No entry's answer depends on another's."""

from collections.abc import Callable

import torch
from torch import Tensor

Cdf = Callable[[Tensor], Tensor]  # elementwise and rising from 0 to 1


def continuous(cdf: Cdf, probability: Tensor) -> Tensor:
    """Where `cdf` equals `probability`, with the gradient of the implicit function theorem."""
    with torch.no_grad():
        root = _bisect(cdf, probability)
    if not torch.is_grad_enabled():
        return root
    found = root.isfinite()
    at = torch.where(found, root, 1).requires_grad_()
    value = cdf(at)
    (density,) = torch.autograd.grad(value.sum(), at, retain_graph=True)
    usable = found & (density > torch.finfo(root.dtype).tiny ** 0.5) & value.isfinite()
    change = torch.where(usable, value - value.detach(), 0)
    return root - change / torch.where(usable, density, 1)


def _bisect(cdf: Cdf, probability: Tensor) -> Tensor:
    """By halving the floating-point numbers between two ends, which needs no guess and no scale."""
    dtype, limits = probability.dtype, torch.finfo(probability.dtype)
    whole = torch.int64 if dtype == torch.float64 else torch.int32

    def number(rank: Tensor) -> Tensor:
        return rank.abs().view(dtype) * rank.sign()

    high = torch.full_like(probability, limits.max**0.9).view(whole)
    low, below, above = -high, torch.zeros_like(probability), torch.ones_like(probability)
    enough = limits.eps**0.4 * torch.minimum(probability, 1 - probability)
    for _ in range(limits.bits):
        going = above - below > enough  # false once either is NaN
        if not going.any():
            break
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        value = cdf(number(middle))
        rises, falls = going & (value < probability), going & ~(value < probability)
        low, below = torch.where(rises, middle, low), torch.where(rises, value, below)
        high, above = torch.where(falls, middle, high), torch.where(falls, value, above)
    return torch.lerp(number(low), number(high), (probability - below) / (above - below))


@torch.no_grad()
def discrete(cdf: Cdf, probability: Tensor) -> Tensor:
    """The least whole number at which `cdf` reaches `probability`; inf if floats cannot hold it."""
    largest = 1 / torch.finfo(probability.dtype).eps
    low, high = torch.full_like(probability, -1), torch.zeros_like(probability)
    while (going := (cdf(low) >= probability) & (low > -largest)).any():
        low, high = torch.where(going, 2 * low, low), torch.where(going, low, high)
    while (going := ((value := cdf(high)) < probability) & (high < largest)).any():
        low, high = torch.where(going, high, low), torch.where(going, 2 * high + 1, high)
    while (going := high - low > 1).any():
        middle = ((low + high) / 2).floor()
        short = cdf(middle) < probability
        low, high = (
            torch.where(going & short, middle, low),
            torch.where(going & ~short, middle, high),
        )
    return torch.where(value.isnan(), torch.nan, torch.where(value < probability, torch.inf, high))
