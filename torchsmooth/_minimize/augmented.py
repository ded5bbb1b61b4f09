"""The schedule for constraints: the method of multipliers, after Hestenes, Powell and Rockafellar.

It starts from any point. Its first stages are so soft that a path can slide across an obstacle to
the side that costs less. Stiffnesses are measured against the margins' own variances, so nothing
here has units.
"""

import torch
from torch import Tensor

from .._cost.limits import pull_of
from .._engines.engine import Engine
from .._engines.point import Point
from .._solvers.linalg import diagonal
from .stages import Schedule, Stage, process_spread

# A stiffness times the margin's variance, with the worst violation's square added to that.
_STRENGTHS = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e6, 1e8, 1e11)
_MOST_STIFFNESS = 1e9  # times the variance that the process noise gives it; more drowns the sweep
_MET = 1e-8  # a violation in standard deviations of the margin
_NEARLY_MET = 1e-6  # the same, once it no longer shrinks
_SHARE, _LOOSEST = (
    0.01,
    0.01,
)  # a stage's tolerance: of what its multipliers have moved, and at most


class Augmented(Schedule):
    array = "multipliers"

    def __init__(self, engine: Engine, point: Point) -> None:
        assert engine.problem.multipliers is not None
        shape = *point.x.shape[:2], *engine.problem.multipliers.shape[2:]
        self._numbers = point.x.new_zeros(shape)
        self._spread = process_spread(engine, point.x)
        cov = engine.marginals(point, "gauss_newton")[0]
        # Correlations would make some margins look far more certain than a move of them is hard.
        self._variances = diagonal(cov).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
        self._rung = torch.zeros_like(engine.problem.lengths[:, 0])
        self.violation = torch.full_like(point.x[:, 0, 0], torch.inf)

    def numbers(self) -> Tensor:
        return self._numbers.clone()

    def first(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        self._stiffen(*_margins(engine, x), mask)
        return Stage(mask, torch.zeros_like(mask), mask * x.new_full((), _LOOSEST))

    def next(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        (margin, jacobian), last = _margins(engine, x), len(_STRENGTHS) - 1
        pull, (estimate, stiffness, _) = pull_of(margin, self._numbers), self._numbers.unbind(2)
        missed = torch.where(stiffness > 0, (pull - estimate).abs() / stiffness, 0)
        moved = (missed * (pull - estimate).abs()).sum((1, 2))
        rounding = 100 * torch.finfo(x.dtype).eps * _through(jacobian.abs(), x.abs())
        deviation = _through(jacobian.square(), self._variances).sqrt()
        relative = torch.where(missed > rounding, missed / deviation, 0).amax((1, 2))
        violation = missed.amax((1, 2))
        is_stuck = (self._rung >= last) & ~(violation < self.violation / 2)
        is_met = (self._rung >= last) & (relative <= torch.where(is_stuck, _NEARLY_MET, _MET))
        goes_on = mask & ~is_met & ~is_stuck
        self.violation = torch.where(mask, violation, self.violation)
        rung = torch.where(moved > 0, self._rung + 1, last)  # nothing is active: nothing to ease in
        self._rung = torch.where(goes_on, rung.clamp_max(last), self._rung)
        estimate.copy_(torch.where(goes_on[:, None, None], pull, estimate))
        self._stiffen(margin, jacobian, goes_on)
        tolerance = torch.where(
            goes_on & (self._rung < last), (_SHARE * moved).clamp_max(_LOOSEST), 0
        )
        return Stage(goes_on, mask & is_stuck & ~is_met, tolerance)

    def _stiffen(self, margin: Tensor, jacobian: Tensor, mask: Tensor) -> None:
        squares, worst = jacobian.square(), (-margin).clamp_min(0).amax(1, keepdim=True)
        scale = _through(squares, self._variances) + worst.square()
        scale = torch.where(scale > 0, scale, torch.where(margin != 0, margin.square(), 1))
        stiffness = margin.new_tensor(_STRENGTHS)[self._rung, None, None] / scale
        stiffness = torch.minimum(stiffness, _MOST_STIFFNESS / _through(squares, self._spread))
        own = self._numbers[:, :, 1]
        own.copy_(torch.where(mask[:, None, None], stiffness.nan_to_num(0.0, 0.0), own))


def _margins(engine: Engine, x: Tensor) -> tuple[Tensor, Tensor]:
    """g (B, T, c) and its Jacobian (B, T, c, d), which is zero where it is not finite."""
    term = engine.problem.terms.constraints
    assert term is not None
    found = engine.inspect.ask("predict", (term,), x=x)
    return found["prediction"], found["jacobian"].nan_to_num(0.0, 0.0, 0.0)


def _through(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)
