"""Integrals that torch lacks, or cannot differentiate in all their arguments."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_MOST_ROUNDS = 20_000  # the fraction takes about the root of its larger parameter in terms


@functools.cache
def legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def von_mises_integral(concentration: Tensor, end: Tensor, power: int) -> Tensor:
    """That of t^power exp(concentration (cos t - 1)) from 0 to `end`, cut at half a turn."""
    nodes, weights = (end.new_tensor(x) for x in legendre(32))
    reach = (10 * concentration.detach().rsqrt()).clamp_max(torch.pi)  # nothing lies beyond
    reach = torch.where(concentration < 25, torch.pi, reach)
    end = torch.minimum(torch.maximum(end, -reach), reach)
    t = end.unsqueeze(-1) * nodes
    density = (-2 * concentration.unsqueeze(-1) * (t / 2).sin().square()).exp()
    return end * (weights * t**power * density).sum(-1)


def incomplete_beta(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    """The distribution function of Beta(a, b) at sigmoid(logit), with first derivatives."""
    return _differenced(lambda a, b, t: _beta(a.exp(), b.exp(), t), a.log(), b.log(), logit)


def incomplete_gamma(a: Tensor, x: Tensor) -> Tensor:
    """The distribution function of Gamma(a, 1) at x > 0, with first derivatives."""
    return _differenced(lambda a, x: torch.special.gammainc(a.exp(), x.exp()), a.log(), x.log())


def _differenced(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """`function(*arguments)`, elementwise, with central differences for its gradient."""
    fixed = [x.detach() for x in torch.broadcast_tensors(*arguments)]
    value, step = function(*fixed), torch.finfo(fixed[0].dtype).eps ** (1 / 3)
    for i, argument in enumerate(arguments):
        if argument.requires_grad and torch.is_grad_enabled():
            ahead, behind = (
                function(*fixed[:i], fixed[i] + change, *fixed[i + 1 :]) for change in (step, -step)
            )
            slope = ((ahead - behind) / (2 * step)).nan_to_num(0.0)
            finite = torch.where(argument.isfinite(), argument, 0)
            value = value + slope * (finite - finite.detach())
    return value


def _beta(a: Tensor, b: Tensor, logit: Tensor) -> Tensor:
    flipped = logit > ((a + 1) / (b + 1)).log()  # to the side on which the fraction converges
    a, b, logit = a.where(~flipped, b), b.where(~flipped, a), logit.where(~flipped, -logit)
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    front = (a * logsigmoid(logit) + b * logsigmoid(-logit) - log_beta).exp() / a
    needed = front > torch.finfo(a.dtype).eps ** 2
    fraction = torch.ones_like(front)
    fraction[needed] = _beta_fraction(a[needed], b[needed], logit[needed].sigmoid())
    return torch.where(flipped, 1 - front * fraction, front * fraction)


def _beta_fraction(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The continued fraction, by Lentz's method, for vectors. Entries leave as they converge."""
    result, place = torch.full_like(x, torch.nan), torch.arange(len(x), device=x.device)
    tolerance = 64 * torch.finfo(x.dtype).eps
    c, d = torch.ones_like(x), 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for n in range(1, _MOST_ROUNDS):
        middle = a + 2 * n
        even = n * (b - n) * x / ((middle - 1) * middle)
        odd = -(a + n) * (a + b + n) * x / (middle * (middle + 1))
        for term in (even, odd):
            c, d = 1 + term / c, 1 / (1 + term * d)
            value = value * c * d
        if n % 4 == 0:
            going = (c * d - 1).abs() > tolerance
            result[place[~going]] = value[~going]
            kept = going.nonzero()[:, 0]
            if not len(kept):
                break
            a, b, x, c, d, value, place = (v[kept] for v in (a, b, x, c, d, value, place))
    return result
