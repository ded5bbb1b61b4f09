"""How far the weight of each barrier may fall: a high one moves the minimum, a low one is stiff."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.linalg import times

LAST_WEIGHT = 1e-10  # that of the last stage, as a cost
_MOST_STIFFNESS = 1e10  # times the margin's variance; more drowns the sweep
_LEAST_MARGIN = 100  # times its rounding, or the multiplier would be all error
_NEAR = 0.01  # in deviations of the margin
_VAGUE = 10.0  # times the margin's least variance in the series
_CLEAR = 1e-3  # in least deviations: a state so far from a limit is not resting on it


class Weights(NamedTuple):
    """(N, n) each."""

    last: Tensor  # to aim for in the last stage
    least: Tensor  # that the dtype bears


def weights_for(
    margin: Tensor,
    jacobian: Tensor,
    multiplier: Tensor,
    size: Tensor,
    spread: Tensor,
    least_spread: Tensor,
) -> Weights:
    """`size` (N, n) is that of the numbers which cancel in a margin. The spreads are (N, d)."""
    variance, least_variance = (times(jacobian.square(), x) for x in (spread, least_spread))
    # A barrier moves a state by up to sqrt(weight) of its deviation. After a long gap that can be
    # more than the whole range between its limits, so there the series' least deviation counts.
    is_near, is_vague = margin.square() < _NEAR**2 * variance, variance > _VAGUE * least_variance
    last = LAST_WEIGHT * torch.where(is_near & is_vague, least_variance / variance, 1)

    # In such a range the barriers mostly push each other, and get softer as their weights fall.
    net = times(jacobian, spread * times(jacobian.mT, multiplier)) / variance
    is_opposed = (net < multiplier) & (margin > _CLEAR * least_variance.sqrt())
    force = torch.where(is_opposed, net.clamp_min(0), multiplier)
    rounded = multiplier * size * (_LEAST_MARGIN * torch.finfo(size.dtype).eps)
    return Weights(last, (force.square() * variance / _MOST_STIFFNESS).maximum(rounded))
