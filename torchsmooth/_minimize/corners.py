"""A point that is exactly on a kink, where the derivatives tell of one side only.

A ReLU without a bias has no slope at a prior mean of zero, so nothing ever moves the state from
there, and the point passes for a minimum. Derivatives just beside it show the other side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._engines.point import Step
from .iterate import Iterate
from .merit import Merit

_ASIDE = 64  # times eps, of a state and of its noise
_ENTRIES = 2**18  # of the states, looked at in one go
_CLEARLY = 100  # times what the tolerance, rounding or the move aside would explain


class Corners(NamedTuple):
    step: Step  # from beside the point, for the `found` items
    found: Tensor  # (B,): their derivatives jump
    falls: Tensor  # (B,): and some of the step lowers their cost


def find(iterate: Iterate, mask: Tensor) -> Corners | None:
    """Among the masked items, which have passed as converged. None if no item is suspect."""
    engine, point, problem = iterate.engine, iterate.point, iterate.engine.problem
    if engine.is_linear() or not (suspect := _has_unmoved_state(iterate, mask)).any():
        return None
    scales = _noise_scales(iterate)
    aside = _ASIDE * torch.finfo(point.x.dtype).eps * (point.x.abs() + scales)
    aside = aside * irregular(point.x[0, 0]) * problem.live.unsqueeze(-1)
    enough = _CLEARLY * iterate.rounding.clamp_min(iterate.tolerance)
    kept, found, falls = iterate.step.blank(), torch.zeros_like(mask), torch.zeros_like(mask)
    for sign in (1, -1):
        beside, left = point._replace(x=problem.space.plus(point.x, sign * aside)), suspect & ~falls
        step = engine.propose(beside, left, "newton", iterate.step.blank())
        engine.propose(beside, left & step.decrease.isnan(), "gauss_newton", step)
        far = (step.change.abs() > _CLEARLY * aside.amax(1, keepdim=True)).flatten(1).any(1)
        if (jumps := left & far & (step.decrease > enough)).any():
            falls = falls | (jumps & (Merit(iterate, jumps).gains(jumps, step).amax(1) > enough))
            kept.copy_from(step, jumps)
            found = found | jumps
    return Corners(kept, found, falls)


def _has_unmoved_state(iterate: Iterate, mask: Tensor) -> Tensor:
    """(B,): only a state that is still zero or the prior mean is likely to hit a kink exactly."""
    problem, (count, steps, size) = iterate.engine.problem, iterate.point.x.shape
    found, mean = mask.clone(), problem.prior_mean.expand(count, -1, -1)
    reach = mean.abs() + problem.prior_root.abs().amax(-1)
    reach = _ASIDE * torch.finfo(mean.dtype).eps * reach
    for items in mask.nonzero()[:, 0].split(max(1, _ENTRIES // (steps * size))):
        x = iterate.point.x.index_select(0, items)
        distance = problem.space.minus(x, mean.index_select(0, items)).abs_()
        near = torch.minimum(distance, x.abs_(), out=x) <= reach.index_select(0, items)
        found[items] = (near & problem.live.index_select(0, items).unsqueeze(-1)).flatten(1).any(1)
    return found


def _noise_scales(iterate: Iterate) -> Tensor:
    """(B or 1, 1, d): each component's least standard deviation of noise that is not zero."""
    problem = iterate.engine.problem
    scales = torch.linalg.vector_norm(iterate.engine.inspect.root, dim=-1)
    scales = torch.where((scales > 0) & problem.live.unsqueeze(-1), scales, torch.inf)
    return scales.amin(1, keepdim=True).nan_to_num(0.0, 0.0)
