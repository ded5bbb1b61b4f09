"""A way out of a stationary point that is no minimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.point import Step
from .._solvers import parallel
from .._solvers.quadratic import Quadratic
from .iterate import Iterate
from .merit import LADDER, gains


class Escape(NamedTuple):
    step: Step
    free: Tensor  # (B,): the items for which that is a way out
    trapped: Tensor  # (B,): no direction of negative curvature was found, as in a flat valley
    broken: Tensor  # (B,): the Hessian is not finite


def escape(iterate: Iterate, saddle: Tensor) -> Escape:
    """Steps along negative curvature for the masked items, which hold Gauss-Newton steps."""
    step, trapped, broken = iterate.step.blank(), torch.zeros_like(saddle), torch.zeros_like(saddle)
    weighed = iterate.point._replace(costate=iterate.step.costate)
    for items, part in iterate.engine.parts(saddle):
        quadratic = part.inspect.linearise(weighed.select(items), "newton")
        change = quadratic.own_minimiser(_negative_curvature(quadratic), weighed.costate[items])[0]
        step.change[items], step.costate[items] = change, weighed.costate[items]
        step.decrease[items] = 0.5  # its curvature is -1
        trapped[items] = ~change.isfinite().flatten(1).all(1)
        broken[items] = ~quadratic.curvature.isfinite().flatten(1).all(1)
    free = saddle & ~trapped & ~broken
    if free.any():
        _aim(iterate, free, step)
    return Escape(step, free, trapped & ~broken, broken)


def _negative_curvature(quadratic: Quadratic) -> Tensor:
    """It takes `eigh`, which Apple's MPS lacks. Saddles are rare, so only CUDA keeps the work."""
    like = quadratic.residual
    own = quadratic if like.is_cuda else quadratic.map(lambda x: x.cpu())
    return parallel.negative_curvature(own).to(like.device)


def _aim(iterate: Iterate, mask: Tensor, step: Step) -> None:
    """Turn and shorten the masked items' steps, in place, by what the cost does along them.

    Beside an inflection it falls on one side only. Off a very narrow ridge it falls by less than
    it resolves: there the longest harmless step is taken on trust.
    """
    ahead, back = (gains(iterate, mask, step, sign) for sign in (1, -1))
    turned = back.amax(1) > 2 * ahead.amax(1).clamp_min(0)
    along, rounding = torch.where(turned[:, None], back, ahead), iterate.rounding
    harmless = ((along > -rounding[:, None] / 4) * along.new_tensor(LADDER)).amax(1)
    trusted = mask & (along.amax(1) <= rounding) & (harmless > 0)
    size = torch.where(trusted, harmless, 1) * torch.where(turned, -1, 1)
    step.change[mask] *= size[mask, None, None]
    step.decrease[trusted] = rounding[trusted]
