"""A way out of a stationary point that is no minimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.point import Step
from .._solvers import parallel
from .iterate import Iterate, Proposal
from .merit import Merit


class Escape(NamedTuple):
    proposal: Proposal  # for the items that have a way out
    trapped: Tensor  # (B,): no direction of negative curvature was found, as in a flat valley
    broken: Tensor  # (B,): the Hessian is not finite


def escape(iterate: Iterate, saddle: Tensor) -> Escape:
    """Steps along negative curvature for the masked items, which hold Gauss-Newton steps."""
    step, trapped, broken = iterate.step.blank(), torch.zeros_like(saddle), torch.zeros_like(saddle)
    weighed = iterate.point._replace(costate=iterate.step.costate)
    for items, part in iterate.engine.parts(saddle):
        quadratic = part.inspect.linearise(weighed.select(items), "newton")
        change = parallel.negative_curvature(quadratic)
        step.change[items], step.costate[items] = change, weighed.costate[items]
        step.decrease[items] = 0.5  # its curvature is -1
        trapped[items] = ~change.isfinite().flatten(1).all(1)
        broken[items] = ~quadratic.curvature.isfinite().flatten(1).all(1)
    free = saddle & ~trapped & ~broken
    if free.any():
        step.change[_falls_backwards(iterate, free, step)] *= -1
    return Escape(Proposal(free, step), trapped & ~broken, broken)


def _falls_backwards(iterate: Iterate, mask: Tensor, step: Step) -> Tensor:
    """(B,): where the other side is clearly better, as beside an inflection."""
    ahead, back = (Merit(iterate, mask).best_gain(mask, step, sign) for sign in (1, -1))
    return mask & (back > 2 * ahead.clamp_min(0))
