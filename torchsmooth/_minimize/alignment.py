"""Find a first orientation that the prior leaves open.

A filter that starts half a turn off soon grows sure of itself, and spoils the other states for
thousands of rows. So the first rows are solved alone, from four orientations of which one is within
a third of a turn of any, and the starting filter sets out from the best answer.
"""

import math

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._engines.engine import Engine
from .runner import nearly_solved
from .status import has_estimate

_OPEN, _FOUND = 0.7, 0.2  # radians: a prior deviation beyond the first counts as none at all
_HEAD, _LEAST_HEAD, _LEAST_SEEN = 16, 100, 20  # the part 1 / n of the rows; rows; observed rows
_STEPS = 12
_TURNS = [[0.0] * 3, [math.pi, 0.0, 0.0], [0.0, math.pi, 0.0], [0.0, 0.0, math.pi]]


def aligned(engine: Engine) -> Engine:
    """For filters: with a narrow prior at the orientations that the first rows point to."""
    problem = engine.problem
    if not problem.space.rotations or not len(problem.y):
        return engine
    deviation = problem.prior_root.norm(dim=-1).expand(len(problem.y), -1, -1)
    is_open, turns = (
        torch.zeros_like(deviation, dtype=torch.bool),
        deviation.new_zeros(4, problem.space.size),
    )
    for first in problem.space.rotations:
        own = slice(first, first + 3)
        is_open[..., own] = deviation[..., own].amax(-1, keepdim=True) > _OPEN
        turns[:, own] = turns.new_tensor(_TURNS)
    if not is_open.any():
        return engine
    mean = problem.prior_mean.expand_as(deviation).clone()
    for items, part in engine.parts(is_open.flatten(1).any(1)):
        found = _first_states(part, is_open[items], turns)
        mean[items] = torch.where(is_open[items] & found.isfinite(), found, mean[items])
    return engine.on(_narrowed(problem, is_open, _FOUND).replace(prior_mean=mean))


def _first_states(engine: Engine, is_open: Tensor, turns: Tensor) -> Tensor:
    """(B, 1, d), from the head of the data; NaN where nothing is found."""
    problem, count = engine.problem, len(is_open)
    seen = (~problem.y.isnan()).any(-1).cumsum(1)
    lengths = 1 + (seen < _LEAST_SEEN).sum(1, keepdim=True)
    lengths = (
        lengths.maximum(problem.lengths // _HEAD).clamp_min(_LEAST_HEAD).minimum(problem.lengths)
    )
    items = torch.arange(count, device=seen.device).repeat(len(turns))
    rows = torch.arange(int(lengths.max()), device=seen.device).expand(len(items), -1)
    head = problem.window(items, rows)
    y = head.y.masked_fill((rows >= lengths[items]).unsqueeze(-1), torch.nan)
    head = head.replace(y=y, lengths=lengths[items])
    changes = turns.repeat_interleave(count, 0).unsqueeze(1) * is_open[items]
    means = head.space.plus(head.prior_mean.expand_as(changes), changes)
    turned = _narrowed(head, is_open[items], _OPEN).replace(prior_mean=means)
    found = nearly_solved(engine.on(head), engine.on(turned).filter(rough=True)[0], _STEPS)
    cost = found.cost.masked_fill(~has_estimate(found.status), math.inf).view(-1, count)
    best = cost.argmin(0) * count + items[:count]
    return found.point.x[best, :1].masked_fill(cost.amin(0).isinf()[:, None, None], torch.nan)


def _narrowed(problem: Problem, is_open: Tensor, most: float) -> Problem:
    """With at most this prior deviation for the components (B, 1, d) that are open."""
    share = (most / problem.prior_root.norm(dim=-1)).clamp_max(1)
    return problem.replace(
        prior_root=problem.prior_root * torch.where(is_open, share, 1).unsqueeze(-1)
    )
