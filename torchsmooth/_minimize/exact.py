"""Go from the minimum of a softened problem to that with exact measurements."""

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.exact import spread_of
from .._engines.point import Point, Step
from .._solvers.conditions import UNSEEN, Folded, floor_for
from .._solvers.linalg import diagonal, times
from .certificate import Verdict
from .drowning import verdict_on
from .ending import Ending, Gauge
from .multistart import Minimum, MultiStart, Settings
from .status import Status, has_estimate

_MOST_STEPS = 12
_SETTLED, _HARMLESS = 1e-14, 1e-7  # predicted decreases for each row
_MOST_VIOLATION = 1e-9
_UNSTABLE = 1e9  # what the later rows know of a state, times its spread


class ExactSolve(MultiStart):
    """A `MultiStart` of the softened problem, which finishes on the `exact` engine."""

    def __init__(
        self, whole: Engine, shortened: Engine, x: Tensor, settings: Settings, exact: Engine
    ) -> None:
        # Any dtype is coarser than an exact value, so that is no failure here.
        super().__init__(whole, shortened, x, settings._replace(dtype=torch.float64))
        self._exact, self._dtype = exact, settings.dtype

    def finish(self) -> Minimum:
        soft = super().finish()
        point, cost, ending = _restore(self._exact, soft.point, soft.ending)
        ending = ending.not_finite(
            ~cost.to(self._dtype).isfinite(), Gauge.COST, cost.to(self._dtype).to(cost)
        )
        return Minimum(point, cost, ending, soft.iterations, None, None)

    def _with_drowned(self, point: Point, ending: Ending) -> Ending:
        """The softened problem's posterior is never used."""
        return ending


def _restore(engine: Engine, point: Point, ending: Ending) -> tuple[Point, Tensor, Ending]:
    """The point with its duals, the cost (B,) and the ending.

    Only a point at which Newton's steps die out, with a definite Hessian, counts as converged. A
    stiff problem may stall just short of its minimum, so stalled items are tried too.
    """
    problem, status = engine.problem, ending.status
    duals = torch.zeros_like(problem.y), torch.zeros_like(problem.y)
    ratio = torch.zeros_like(point.x[:, 0, 0])
    start = Point(point.x.contiguous(), point.costate.contiguous(), duals)
    for items, part in engine.parts(has_estimate(status)):
        duals[1][items], ratio[items] = _floor(part, start.select(items))
    point = start.select(torch.arange(len(status), device=status.device))
    tried = (status == Status.CONVERGED) | (status == Status.STALLED)
    settled, step = _descend(engine, point, tried)
    for own, first in zip(point.tensors(), start.tensors(), strict=True):
        own[~settled] = first[~settled]

    limit = torch.full_like(step.violation, _MOST_VIOLATION)
    was_right = status == Status.CONVERGED
    ending = ending._replace(status=status.masked_fill(settled, Status.CONVERGED))
    steps = Verdict(
        settled | ~was_right, step.decrease, _HARMLESS * problem.lengths[:, 0].to(limit)
    )
    held = Verdict(~settled | (step.violation <= limit), step.violation, limit)
    ending = ending.failing(Status.STALLED, Gauge.DECREASE, steps)
    ending = ending.failing(Status.INFEASIBLE, Gauge.VIOLATION, held)
    ending = ending.failing(Status.PRECISION, Gauge.RATIO, verdict_on(ratio))
    drawn = (engine.inspect.root.mT @ point.costate.unsqueeze(-1)).square().sum((1, 2, 3))
    seen = (problem.noise_numbers[:, :, 0] * point.duals[0].square()).sum((1, 2))
    cost = (drawn + seen) / 2  # the multipliers have digits that the residuals lack
    for items, part in engine.parts(~settled):
        cost[items] = _cost_of_residuals(part, point.select(items))
    return point, cost, ending


def _cost_of_residuals(engine: Engine, point: Point) -> Tensor:
    """(B,), without the constraints, at a point whose multipliers are zero."""
    problem, inspect = engine.problem, engine.inspect
    total = inspect.ask("cost", problem.terms.all, x=point.x, dual=point.duals[0])
    whitened = times(inspect.whitening, total["residual"]) * (diagonal(inspect.root) != 0)
    variance = problem.noise_numbers[:, :, 0]
    seen = torch.where(variance > 0, total["misfit"].square() / variance, 0)
    return (whitened.square().sum((1, 2)) + seen.sum((1, 2))) / 2


def _descend(engine: Engine, point: Point, pending: Tensor) -> tuple[Tensor, Step]:
    """Move the masked items in place. Returns those (B,) that have settled, and the last step."""
    step, rows = Step(point), engine.problem.lengths[:, 0].to(point.x.dtype)
    settled, whole, before = torch.zeros_like(pending), torch.ones_like(rows), torch.inf * rows
    missed = before
    for number in range(_MOST_STEPS):
        # The first step finds the multipliers, by which the others weigh the curvature.
        engine.propose(point, pending, "newton" if number else "gauss_newton", step)
        pending = pending & step.decrease.isfinite()
        engine.advance(point, pending, step, whole)
        size = step.decrease / rows
        # With a floor, each step closes only a share of the misfit.
        closing = (step.violation > _MOST_VIOLATION) & (2 * step.violation < missed)
        if number:
            is_small = (size <= _SETTLED) | ((size <= _HARMLESS) & (2 * size > before))
            settled |= pending & is_small & ~closing
        pending, before, missed = pending & ~settled, size, step.violation.clone()
        if not pending.any():
            break
    return settled, step


def _floor(engine: Engine, point: Point) -> tuple[Tensor, Tensor]:
    """The floor (B, T, m) for the variances, and the ratio (B,) that `drowning` judges.

    An item gets one if its states follow from the data by an unstable recursion, as those of a
    moving average that is not invertible do. What later rows know of a state then grows without
    bound, or a condition does on its way back, and the least noise stops that.
    """
    quadratic = engine.inspect.linearise(point, "gauss_newton")
    conditions = quadratic.conditions
    assert conditions is not None
    spread = spread_of(engine.problem, quadratic.jacobian)

    def chain_with(floor: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """For each item: the log-determinant, what the later rows know, and the ratio."""
        own = conditions._replace(variance=conditions.variance + floor)
        folded = Folded(quadratic._replace(conditions=own))
        chain = engine.solver.chain(folded.matrices)
        known = diagonal(chain.precision).abs() * spread
        ratio = diagonal(folded.matrices.curvature) * diagonal(chain.cov)
        log_determinant = folded.restored(chain).log_determinant
        known = torch.maximum(known.flatten(1).amax(1), folded.growth())
        return log_determinant, known, ratio.sum(1).amax(1)

    log_determinant, known, ratio = chain_with(0.0)
    unstable = ~((known <= _UNSTABLE) & log_determinant.isfinite())
    floor = floor_for(conditions.jacobian, spread) * unstable[:, None, None]
    if not unstable.any():
        return floor, ratio
    # The floor must not show in the likelihood, as it would beside a true variance that is smaller.
    (once, _, floored), twice = chain_with(floor), chain_with(2 * floor)[0]
    helps = unstable & ((twice - once).abs() <= UNSEEN * engine.problem.lengths[:, 0])
    ratio = torch.where(log_determinant.isfinite(), ratio, torch.inf)
    return floor * helps[:, None, None], torch.where(helps, floored, ratio)
