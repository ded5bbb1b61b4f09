"""The moments of one row's law, by formulas that run under `vmap`, and where it has none."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Dirichlet,
    Distribution,
    MixtureSameFamily,
    Multinomial,
    OneHotCategorical,
    StudentT,
    VonMises,
)

from .plain import declared, given_parameters, outside
from .special import von_mises_integral
from .support import unwrapped


def is_torchs(law: Distribution, kind: Any = Distribution) -> bool:
    """Whether it is of this kind, with torch's own density: a subclass may be quite another law."""
    return isinstance(law, kind) and _from_torch(type(law).log_prob)


def has_own(law: Distribution, name: str) -> bool:
    """Whether it has this property or method, and has not just inherited it from another law."""
    found = getattr(type(law), name, None)
    if found is None or found is getattr(Distribution, name, None):
        return name in vars(law)
    return is_torchs(law) or not _from_torch(found)


def _from_torch(member: Any) -> bool:
    function = getattr(member, "fget", None) or getattr(member, "wrapped", member)
    return getattr(function, "__module__", "").startswith("torch.distributions.")


def lacks(law: Distribution, name: str) -> TypeError:
    return TypeError(
        f"observation_noise: expected a distribution with `{name}` to predict y, got "
        f"{type(law).__name__}, which has none. Define it in a subclass, or pass noise=False."
    )


def _own(law: Distribution, name: str) -> Tensor:
    if not has_own(law, name):
        raise lacks(law, name)
    return getattr(law, name)


def mean_of(law: Any) -> Tensor:
    """It broadcasts to the shape of a draw, and is NaN or infinite where it does not exist."""
    law = unwrapped(law)
    if is_torchs(law, StudentT):
        return torch.where(law.df > 1, law.loc, math.nan)
    if is_torchs(law, Categorical):  # that of the class's index, which is what y holds
        return (law.probs * _classes(law)).sum(-1)
    if is_torchs(law, MixtureSameFamily):
        return _mixed(law, mean_of(law.component_distribution))
    return _own(law, "mean")


def variance_of(law: Any) -> Tensor:
    """The same for the variance of each component."""
    law = unwrapped(law)
    if is_torchs(law, StudentT):
        return student_variance(law.df, law.scale)
    if is_torchs(law, Categorical):
        return (law.probs * (_classes(law) - mean_of(law).unsqueeze(-1)).square()).sum(-1)
    if is_torchs(law, MixtureSameFamily):
        parts = law.component_distribution
        apart = mean_of(parts) - mean_of(law).unsqueeze(-1 - len(law.event_shape))
        return _mixed(law, variance_of(parts) + apart.square())
    if is_torchs(law, VonMises):  # within half a turn of the mean; torch gives the circular one
        k, half = law.concentration, torch.full_like(law.concentration, math.pi)
        return von_mises_integral(k, half, 2) / von_mises_integral(k, half, 0)
    return _own(law, "variance")


def student_variance(dof: Tensor, scale: Tensor) -> Tensor:
    """Infinite up to 2 degrees of freedom and NaN up to 1, with finite gradients."""
    exists = dof > 2
    variance = scale.square() * dof / torch.where(exists, dof - 2, 1)
    return torch.where(exists, variance, torch.where(dof > 1, math.inf, math.nan))


def covariance_of(law: Any, shape: tuple[int, ...]) -> Tensor:
    """(m, m), between the entries of a draw of this shape."""
    law = unwrapped(law)
    if not declared(law, "event_shape"):
        return torch.diag_embed(variance_of(law).expand(shape).reshape(-1))
    size = math.prod(law.event_shape)
    blocks = _within_event(law).expand(*shape[: -len(law.event_shape)], size, size)
    blocks = blocks.reshape(-1, size, size)
    same = torch.eye(len(blocks), dtype=torch.bool, device=blocks.device)[:, None, :, None]
    return torch.where(same, blocks.unsqueeze(2), 0).reshape(len(blocks) * size, -1)


def _within_event(law: Any) -> Tensor:
    """(*batch, n, n), for a law of vectors (n,)."""
    if not declared(inner := unwrapped(law), "event_shape"):
        return torch.diag_embed(variance_of(inner))
    if is_torchs(law, MixtureSameFamily):
        parts, weights = law.component_distribution, law.mixture_distribution.probs
        apart = mean_of(parts) - mean_of(law).unsqueeze(-2)
        each = _within_event(parts) + apart.unsqueeze(-1) * apart.unsqueeze(-2)
        return (weights[..., None, None] * each).sum(-3)
    if is_torchs(law, Dirichlet):
        shares, factor = law.mean, 1 / (law.concentration.sum(-1)[..., None, None] + 1)
    elif is_torchs(law, Multinomial | OneHotCategorical):
        shares, factor = law.probs, getattr(law, "total_count", 1)
    else:
        return _own(law, "covariance_matrix")
    return factor * (torch.diag_embed(shares) - shares.unsqueeze(-1) * shares.unsqueeze(-2))


def _classes(law: Categorical) -> Tensor:
    return torch.arange(law.probs.shape[-1], device=law.probs.device)


def _mixed(law: MixtureSameFamily, values: Tensor) -> Tensor:
    """The mean over a mixture's components."""
    weights, event = law.mixture_distribution.probs, len(law.event_shape)
    return (weights.reshape(*weights.shape, *[1] * event) * values).sum(-1 - event)


def is_undefined(law: Distribution, like: Tensor) -> Tensor:
    """Flags shaped as `like` (m or 1,): where a parameter is NaN or outside its range."""
    found = torch.zeros_like(like, dtype=torch.bool)
    for constraint, parameter in given_parameters(law):
        if constraint is torch.distributions.constraints.simplex:
            constraint = torch.distributions.constraints.nonnegative
        bounded = getattr(constraint, "base_constraint", constraint)
        for mask in (parameter.isnan(), *outside(bounded, parameter)):
            found = found | mask.reshape(len(like) if mask.shape[:1] == like.shape else 1, -1).any(
                1
            )
    for held in vars(law).values():
        if isinstance(held, Distribution):
            found = found | is_undefined(held, like)
    return found
