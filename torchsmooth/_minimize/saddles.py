"""A way out of a stationary point that is no minimum."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers import parallel
from .iterate import Iterate, Proposal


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
    return Escape(Proposal(saddle & ~trapped & ~broken, step), trapped & ~broken, broken)
