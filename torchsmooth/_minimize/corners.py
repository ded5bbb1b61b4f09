"""A point that is exactly on a kink, where the derivatives tell of one side only.

A ReLU without a bias has no slope at a prior mean of zero, so nothing ever moves the state from
there, and the point passes for a minimum. Derivatives just beside it show the other side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._engines.point import Step
from .._engines.step_formulas import NEAR
from .._solvers.linalg import is_flat
from .iterate import Iterate
from .merit import gains

_CLEARLY = 100  # times what the tolerance, rounding or the move aside would explain


class Corners(NamedTuple):
    step: Step  # from beside the point, for the `found` items
    found: Tensor  # (B,): their derivatives jump
    falls: Tensor  # (B,): and some of the step lowers their cost


def find(iterate: Iterate, suspect: Tensor) -> Corners:
    """Among the masked items, which have passed as converged.

    Only a state that is still zero or the prior mean is likely to hit a kink exactly.
    """
    engine, point, problem = iterate.engine, iterate.point, iterate.engine.problem
    scales = _noise_scales(iterate)
    aside = NEAR * torch.finfo(point.x.dtype).eps * (point.x.abs() + scales)
    aside = aside * irregular(point.x[0, 0]) * problem.live.unsqueeze(-1)
    enough = _CLEARLY * iterate.rounding.clamp_min(iterate.tolerance)
    kept, found, falls = iterate.step.blank(), torch.zeros_like(suspect), torch.zeros_like(suspect)
    for sign in (1, -1):
        beside, left = point._replace(x=problem.space.plus(point.x, sign * aside)), suspect & ~falls
        step = engine.propose(beside, left, "newton", iterate.step.blank())
        engine.propose(beside, left & step.decrease.isnan(), "gauss_newton", step)
        far = (step.change.abs() > _CLEARLY * aside.amax(1, keepdim=True)).flatten(1).any(1)
        if (jumps := left & far & (step.decrease > enough)).any():
            falls = falls | (jumps & (gains(iterate, jumps, step).amax(1) > enough))
            kept.copy_from(step, jumps)
            found = found | jumps
    return Corners(kept, found, falls)


def _noise_scales(iterate: Iterate) -> Tensor:
    """(B or 1, 1, d): each component's least standard deviation of noise that is not zero."""
    problem = iterate.engine.problem
    scales = torch.linalg.vector_norm(iterate.engine.inspect.root, dim=-1)
    scales = torch.where(
        (scales > 0) & ~is_flat(scales) & problem.live.unsqueeze(-1), scales, torch.inf
    )
    return scales.amin(1, keepdim=True).nan_to_num(0.0, 0.0)
