"""The distribution function of each component of a law, where torch has none or a poor one.

A `Marginal` is taken from one row's law under `vmap`. Its function then runs on plain tensors, and
so may loop until it has converged.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as known

from .formulas import logits_of
from .moments import is_torchs
from .plain import plain
from .special import incomplete_beta, incomplete_gamma, von_mises_integral
from .support import inside_support, support_of, unwrapped


class Marginal(NamedTuple):
    """P(component <= y) is `cdf(y, *parameters)`, for any real y, or any whole one if discrete."""

    cdf: Callable[..., Tensor]
    parameters: tuple[Tensor, ...]  # each starts with the shape of a draw


def marginal_of(law: Any, shape: tuple[int, ...]) -> Marginal | None:
    """For a law whose draws have this shape; None if there is no formula here."""
    law = unwrapped(law)
    if is_torchs(law, known.Categorical):
        return Marginal(_categorical, (law.probs.expand(*shape, -1),))
    if is_torchs(law, known.MixtureSameFamily) and not law.event_shape:
        weights = law.mixture_distribution.probs.expand(*shape, -1)
        if (parts := marginal_of(law.component_distribution, weights.shape)) is None:
            return None
        return Marginal(
            lambda y, weights, *rest: (weights * parts.cdf(y.unsqueeze(-1), *rest)).sum(-1),
            (weights, *parts.parameters),
        )
    for kinds, cdf, parameters in _FORMULAS:
        if is_torchs(law, kinds):
            return Marginal(cdf, tuple(x.expand(shape) for x in parameters(law)))
    return None


def own_cdf(law: Any, y: Tensor) -> Tensor:
    """`law.cdf` at any y of the shape of a draw, also outside the support."""
    law, support = unwrapped(law), support_of(law)
    below, above = torch.zeros_like(y, dtype=torch.bool), torch.zeros_like(y, dtype=torch.bool)
    if (lower := getattr(support, "lower_bound", None)) is not None:
        below = y < lower if support.is_discrete else y <= lower
    if (upper := getattr(support, "upper_bound", None)) is not None:
        above = y >= upper
    value = plain(law).cdf(torch.where(below | above, inside_support(law, y), y))
    return torch.where(below, 0, torch.where(above, 1, value.clamp(0, 1)))


def _normal(y: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
    return torch.special.ndtr((y - mean) / deviation)


def _student(y: Tensor, dof: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    t = (y - centre) / scale
    size = t.abs().clamp_min(torch.finfo(t.dtype).tiny ** 0.25)
    tail = incomplete_beta(dof / 2, torch.full_like(dof, 0.5), dof.log() - 2 * size.log()) / 2
    return torch.where(t < 0, tail, 1 - tail)


def _gamma(y: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    return torch.where(y > 0, incomplete_gamma(shape, rate * torch.where(y > 0, y, 1)), 0)


def _beta(y: Tensor, a: Tensor, b: Tensor) -> Tensor:
    inside = (y > 0) & (y < 1)
    value = incomplete_beta(a, b, torch.where(inside, y, 0.5).logit())
    return torch.where(inside, value, (y >= 1).to(y))


def _fisher(y: Tensor, first: Tensor, second: Tensor) -> Tensor:
    logit = (torch.where(y > 0, y, 1) * first / second).log()
    return torch.where(y > 0, incomplete_beta(first / 2, second / 2, logit), 0)


def _von_mises(y: Tensor, centre: Tensor, concentration: Tensor) -> Tensor:
    """Of the angle on the turn that is centred on the mean."""
    half = von_mises_integral(concentration, torch.full_like(centre, math.pi), 0)
    return 0.5 + von_mises_integral(concentration, y - centre, 0) / (2 * half)


def _poisson(y: Tensor, rate: Tensor) -> Tensor:
    return torch.where(y < 0, 0, torch.special.gammaincc(y.clamp_min(0) + 1, rate))


def _binomial(y: Tensor, trials: Tensor, logit: Tensor) -> Tensor:
    inside = (y >= 0) & (y < trials)
    a, b = torch.where(inside, trials - y, 1), torch.where(inside, y + 1, 1)
    value = incomplete_beta(a, b, torch.where(inside, -logit, math.inf))
    return torch.where(y < 0, 0, value)


def _bernoulli(y: Tensor, probability: Tensor) -> Tensor:
    return torch.where(y < 0, 0, torch.where(y < 1, 1 - probability, 1))


def _negative_binomial(y: Tensor, failures: Tensor, logit: Tensor) -> Tensor:
    value = incomplete_beta(torch.where(failures > 0, failures, 1), y.clamp_min(0) + 1, -logit)
    return torch.where(y < 0, 0, torch.where(failures > 0, value, 1))


def _categorical(y: Tensor, probabilities: Tensor) -> Tensor:
    classes = torch.arange(probabilities.shape[-1], device=y.device)
    return (probabilities * (classes <= y.unsqueeze(-1))).sum(-1)


def _trials(law: known.Multinomial) -> tuple[Tensor, Tensor]:
    return torch.full_like(law.probs, law.total_count), law.probs.logit()


def _shares(law: known.Dirichlet) -> tuple[Tensor, Tensor]:
    return law.concentration, law.concentration.sum(-1, keepdim=True) - law.concentration


_NORMALS = known.Normal, known.MultivariateNormal, known.LowRankMultivariateNormal
_FORMULAS: list[tuple[Any, Callable[..., Tensor], Callable[[Any], tuple[Tensor, ...]]]] = [
    (_NORMALS, _normal, lambda law: (law.mean, law.stddev)),
    (known.StudentT, _student, lambda law: (law.df, law.loc, law.scale)),
    (known.Gamma, _gamma, lambda law: (law.concentration, law.rate)),
    (known.Beta, _beta, lambda law: (law.concentration1, law.concentration0)),
    (known.Dirichlet, _beta, _shares),
    (known.FisherSnedecor, _fisher, lambda law: (law.df1, law.df2)),
    (known.VonMises, _von_mises, lambda law: (law.loc, law.concentration)),
    (known.Poisson, _poisson, lambda law: (law.rate,)),
    (known.Binomial, _binomial, lambda law: (law.total_count, logits_of(law))),
    (known.Multinomial, _binomial, _trials),
    ((known.Bernoulli, known.OneHotCategorical), _bernoulli, lambda law: (law.probs,)),
    (known.NegativeBinomial, _negative_binomial, lambda law: (law.total_count, logits_of(law))),
    (known.Geometric, _negative_binomial, lambda law: (torch.ones_like(x := -logits_of(law)), x)),
]
