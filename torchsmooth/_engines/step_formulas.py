"""What a stepper computes beside the engine's work. One calls these, the other traces them."""

import torch
from torch import Tensor

from .._cost.manifold import Manifold
from .._solvers.linalg import is_flat

NEAR = 64  # times eps, of a state and of its noise


def curved(change: Tensor, bend: Tensor, bent: Tensor) -> Tensor:
    """The change (..., d) with `bent` (...) of its bend, which need not be finite if that is 0."""
    share = bent.unsqueeze(-1)
    return torch.where(share == 0, change, change + share * bend)


def reach(change: Tensor, bend: Tensor) -> Tensor:
    """The longest step size (...) for which a bend is a correction; 0 if it is not finite.

    The arguments (..., d) are sums of squares over the rows. A bend that outweighs the step in
    every component is no correction any more.
    """
    ratio = change / bend
    longest = torch.where(ratio.isnan(), 0, ratio).amax(-1).sqrt() / 2
    return torch.where(bend.sum(-1) < torch.inf, longest, 0)


def is_unmoved(space: Manifold, x: Tensor, prior_mean: Tensor, prior_root: Tensor) -> Tensor:
    """(...): whether some component of the state is still zero, or the prior mean."""
    deviation = prior_root.abs().amax(-1)
    deviation = torch.where(is_flat(deviation), 0, deviation)
    near = NEAR * torch.finfo(x.dtype).eps * (prior_mean.abs() + deviation)
    return (torch.minimum(space.minus(x, prior_mean).abs(), x.abs()) <= near).any(-1)
