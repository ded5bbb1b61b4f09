"""The schedule for bounds: a primal-dual interior-point method, after Fiacco and McCormick.

The barrier's weight is a cost, so nothing here has units. At the end a state that presses on its
bound lies the weight over its multiplier away from it.
"""

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._engines.engine import Engine
from .._engines.point import Point
from .._solvers.linalg import diagonal, is_flat
from .stages import Schedule, Stage, process_spread

_FIRST, _LAST = 0.1, 1e-10  # weights
_SLOWEST, _FASTEST = 0.1, 0.004  # factors from one weight to the next
_ROWS_A_WEIGHT = 20  # a stage is solved once a step predicts one weight for so many margins
_KEPT = 1e-3  # the least share of a multiplier that a step leaves
_BLOCKED = 1e-8  # of its first margin: what three steps that stop short leave
_MOST_STIFFNESS = 1e10  # a bound's curvature times the process variance; more drowns the sweep
_LEAST_MARGIN = 1e4  # times the rounding of the bound, or the multiplier would be all error
_CENTRED, _MOST_CENTRINGS = 1e-3, 8  # the last multipliers' relative error, and steps to get there
_ASIDE = (
    0.1  # how far a start keeps from its bounds: in deviations of noise, or a share of the range
)


class Barrier(Schedule):
    array = "barrier"

    def __init__(self, engine: Engine, point: Point) -> None:
        problem = engine.problem
        assert problem.terms.bounds is not None
        self._term, self._live = problem.terms.bounds, problem.live.unsqueeze(-1)
        self._level = torch.full_like(point.x[:, 0, 0], _FIRST)
        self._centrings, self.violation = (
            torch.zeros_like(self._level),
            torch.zeros_like(self._level),
        )
        self._spread = self._term.along(process_spread(engine, point.x)).abs()
        margin = self._margin(problem, point.x)
        self._weight, self._first_margin = torch.full_like(margin, _FIRST), margin
        if problem.constrained:  # a state that is known may lie on its bound, where a barrier is inf
            variances = diagonal(engine.marginals(point, "gauss_newton")[0]).nan_to_num(1.0, 1.0, 1.0)
            self._weight *= self._term.along(variances) != 0
        self._estimate = self._weight / margin

    def numbers(self) -> Tensor:
        return torch.stack([self._weight, self._estimate, torch.zeros_like(self._weight)], 2)

    def first(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        return self._stage(engine.problem, mask, mask)

    def follow(self, engine: Engine, x: Tensor, change: Tensor, mask: Tensor) -> bool:
        """The multipliers take the whole step, also where the states stop short."""
        estimate, margin = self._estimate, self._margin(engine.problem, x)
        target = (self._weight - estimate * self._term.along(change)) / margin
        moved = mask[:, None, None] & self._live & target.isfinite()
        self._estimate = torch.where(moved, torch.maximum(target, _KEPT * estimate), estimate)
        return True

    def next(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        problem, level, estimate = engine.problem, self._level, self._estimate
        assert problem.bound_values is not None
        pull = torch.where(self._weight > 0, self._weight / self._margin(problem, x), 0)
        lowered = mask & (level > _LAST)
        error = torch.where(self._live & (pull > 0), (estimate / pull - 1).abs(), 0).amax((1, 2))
        self._centrings += mask & ~lowered
        goes_on = lowered | (mask & (error > _CENTRED) & (self._centrings < _MOST_CENTRINGS))
        factor = level.sqrt().clamp(_FASTEST, _SLOWEST)
        self._level = torch.where(lowered, (level * factor).clamp_min(_LAST), level)
        rounding = _LEAST_MARGIN * torch.finfo(x.dtype).eps * problem.bound_values.abs()
        least = torch.maximum(
            estimate.square() * self._spread / _MOST_STIFFNESS, estimate * rounding
        )
        weight = torch.minimum(self._weight, torch.maximum(least, self._level[:, None, None]))
        self._weight = torch.where(lowered[:, None, None], weight, self._weight)
        # The gradients and the posterior need the barrier's own curvature.
        self._estimate = torch.where((mask & ~goes_on)[:, None, None], pull, estimate)
        return self._stage(problem, mask, goes_on)

    def blocked(self, engine: Engine, x: Tensor) -> Tensor:
        return (self._margin(engine.problem, x) < _BLOCKED * self._first_margin).flatten(1).any(1)

    def _stage(self, problem: Problem, mask: Tensor, goes_on: Tensor) -> Stage:
        share = (problem.lengths[:, 0] * self._weight.shape[2] / _ROWS_A_WEIGHT).clamp_min(1)
        tolerance = torch.where(mask & (self._level > _LAST), self._level * share, 0)
        return Stage(goes_on, torch.zeros_like(mask), tolerance)

    def _margin(self, problem: Problem, x: Tensor) -> Tensor:
        assert problem.bound_values is not None
        return torch.where(self._live, self._term.along(x) - problem.bound_values, 1)


def within_bounds(problem: Problem, x: Tensor) -> Tensor:
    """The states (B or 1, T or 1, d), moved clear of the bounds. What is not finite stays so."""
    if not problem.space.bounds:
        return x
    lower, upper = map(x.new_tensor, problem.space.bounds)
    roots = problem.process_root.expand(-1, problem.shape[1], -1, -1), problem.prior_root
    process, prior = (diagonal(root @ root.mT).sqrt() for root in roots)
    moving = problem.live.unsqueeze(-1).clone()
    moving[:, 0] = False
    process = (process * moving).amax(1, keepdim=True)
    scale = torch.where(process > 0, process, prior.masked_fill(is_flat(prior), 0))
    aside = _ASIDE * torch.minimum(torch.where(scale > 0, scale, 1), upper - lower)
    size = torch.maximum(*(end.abs().nan_to_num(0.0, 0.0) for end in (lower, upper)))
    aside = torch.maximum(aside, (1e-8 * size).minimum((upper - lower) / 4))
    return torch.where(x.isfinite(), x.clamp(lower + aside, upper - aside), x)
