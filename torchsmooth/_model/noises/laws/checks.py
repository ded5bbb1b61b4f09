"""Check a law against `Likelihood`'s contract and against the data."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ...._capture.function import CapturedFunction
from ...._runtime.pull_backs import vjp
from .density import Survey
from .plain import declared


def check_kind(law: Any, z: Tensor) -> None:
    """A user's own law may leave its shapes empty or unset; `check_shape` then decides."""
    if not isinstance(law, Distribution):
        raise TypeError(
            "observation_noise: expected the Likelihood's fn to return a "
            f"torch.distributions.Distribution, got {type(law).__name__}"
        )
    batch, event = (tuple(declared(law, name) or ()) for name in ("batch_shape", "event_shape"))
    if event or batch not in ((), tuple(z.shape)):
        raise ValueError(
            f"observation_noise: expected an elementwise distribution of batch shape "
            f"{tuple(z.shape)}, got batch shape {batch} and event shape {event}"
        )
    if type(law).log_prob is Distribution.log_prob:
        raise TypeError(
            f"observation_noise: expected a distribution with log_prob, got {type(law).__name__}, "
            "which has none"
        )


def check_shape(density: Any, z: Tensor) -> None:
    got = tuple(density.shape) if isinstance(density, Tensor) else type(density).__name__
    if got not in (tuple(z.shape), tuple(z.squeeze().shape)):
        raise ValueError(
            "observation_noise: expected an elementwise distribution, whose log_prob has shape "
            f"{tuple(z.shape)}, got {got}"
        )


def check_elementwise(log_density: CapturedFunction, z: Tensor, y: Tensor) -> None:
    """Refuse a law whose component i moves with z[j], at or around the valid point z, y (m,).

    Any two components differ in some bit of their index, so pulling back those with a bit set,
    and those with it clear, tries every pair.
    """
    index = torch.arange(len(z), device=z.device)
    bits = torch.stack([(index >> bit) & 1 == 1 for bit in range((len(z) - 1).bit_length())])
    groups = torch.cat([bits, ~bits])
    uneven = 1 + (index + 1).to(z.dtype).sin() / 2  # equal components could hide a dependence
    offsets = (0.0, 0.03, -0.03, 0.7, -0.7, 5.0, -5.0, 40.0, -40.0)
    points = torch.stack([z + offset * uneven for offset in offsets])
    weights = (groups * uneven).repeat(len(points), 1)
    rows = points.repeat_interleave(len(groups), 0)
    with torch.no_grad():
        slopes = vjp(lambda z: log_density(z, y[None])[:, 0], rows)[1](weights)[0]
    crossed = (weights == 0) & (slopes != 0) & slopes.isfinite()
    if crossed.any():
        raise ValueError(
            "observation_noise: expected an elementwise distribution, whose component i depends "
            f"on z[i] alone, got one in which z[{int(crossed.nonzero()[0, 1])}] moves another "
            "component. Combine the state's components in `observation` instead."
        )


def support_of(law: Distribution) -> Any:
    """The support without the wrappers of mixtures and `Independent`; None if it is not known."""
    support = declared(law, "support")
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def check_support(law: Distribution, y: Tensor, survey: Survey) -> None:
    """Refuse data (B, T, m) that no z can explain. Bounds that move with z are left to the cost."""
    support = support_of(law)
    if support is None:
        return
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    wrapped = hasattr(law.support, "base_constraint")
    own_to_components = wrapped and any(isinstance(x, Tensor) for x in bounds)
    if own_to_components or any(map(survey.depends_on_z, bounds)):
        if not support.is_discrete:
            return
        support = constraints.nonnegative_integer
    outside = y.isfinite() & ~support.check(y)
    if outside.any():
        item, row, _ = place = outside.nonzero()[0].tolist()
        raise ValueError(
            f"y: expected values in the support of {type(law).__name__}, {support}, "
            f"got {y[tuple(place)].item():g} at row {row} of item {item}"
        )


def inside_support(law: Distribution, z: Tensor) -> Tensor:
    """A point (m,) that is in the support if that can be told, and otherwise 1."""
    support = support_of(law)
    if support is None:
        return torch.ones_like(z)
    lower, upper = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    if any(isinstance(x, Tensor) and x.shape not in ((), z.shape) for x in (lower, upper)):
        return torch.ones_like(z)
    zero = torch.zeros_like(z)
    if getattr(support, "is_discrete", False):
        return zero if lower is None else zero + lower
    if lower is None:
        return zero if upper is None else zero + upper - 1
    width = zero + (torch.inf if upper is None else upper) - lower
    return (lower + width.clamp_max(2) / 2).nan_to_num(0.0, 0.0, 0.0)


def harmless_point(log_density: CapturedFunction, z: Tensor, y: Tensor, seen: Tensor) -> Tensor:
    """(2, m): a y and a z with a finite density, to stand in for missing entries.

    Their cost is masked, but a NaN in it would still reach the gradients of the law's parameters.
    The example z and y of `log_density` are kept where they will do; `seen` (m,) is from the data.
    """
    good = log_density.output[0].isfinite()
    if good.all():
        return torch.stack([y, z])
    constants = [torch.full_like(z, value) for value in (1.0, 0.5, 0.0, -1.0)]
    pairs = itertools.product([y, seen, *constants], [z, *constants, seen])
    points = torch.stack([torch.stack(pair) for pair in pairs])
    with torch.no_grad():
        finite = log_density(points[:, 1], points[:, 0])[:, 0].isfinite()
    first = finite.to(torch.uint8).argmax(0)
    return points.gather(0, first.expand(1, 2, -1))[0]
