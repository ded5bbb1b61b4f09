"""Decide which items are done. Only an undamped Newton step can certify a minimum."""

import torch
from torch import Tensor

from .._kernels import parallel
from .._paths.engine import Point
from .directions import Direction
from .run import Merit, Run
from .status import Status

_HARMLESS = 1e-3  # a decrease that moves no state by over a twentieth of its standard deviation


def settle(run: Run, direction: Direction, may_move: bool) -> None:
    """Stop the items that have converged or failed, given a fresh step for each active one."""
    far = run.step.decrease > run.noise.clamp_min(run.tolerance)
    if not (run.active & ~far).any():
        return
    near = _is_small(run)
    if direction.finds_map:
        if not run.engine.problem.singular:  # only rounding makes a prediction negative
            near = near | (run.active & (run.step.decrease < 0))
        unchecked = near & ~run.is_newton
        # Near a solution any step's costate is the right weight for the curvature.
        run.engine.propose(Point(run.point.x, run.step.costate), run.step, unchecked, exact=True)
        converged = near & _is_final(run)
        if (doubtful := unchecked & ~converged).any():
            _reconsider(run, direction, doubtful)
    else:
        converged = near & _is_final(run)
    run.last_check = torch.where(near, run.step.decrease, run.last_check)
    if may_move and converged.any():
        _polish(run, converged, direction.finds_map)
    run.stop(converged, Status.CONVERGED)
    _stop_broken(run)


def _is_small(run: Run) -> Tensor:
    feasible = run.step.violation <= torch.finfo(run.cost.dtype).eps ** 0.6
    return run.active & feasible & (run.step.decrease.abs() <= run.noise.clamp_min(run.tolerance))


def _is_final(run: Run) -> Tensor:
    """Below the tolerance, or as far as the dtype goes: within rounding and no longer shrinking."""
    decrease = run.step.decrease.abs()
    reached = decrease <= run.step.floor.clamp_max(_HARMLESS).clamp_min(run.tolerance)
    return reached | ((decrease <= run.noise) & (2 * decrease >= run.last_check))


def _reconsider(run: Run, direction: Direction, doubtful: Tensor) -> None:
    """The method's own step was small, but Newton's is not, or does not exist."""
    indefinite = doubtful & run.step.decrease.isnan()
    # Damping may be all that made the step small.
    run.engine.propose(run.point, run.step, indefinite, exact=False)
    stationary = indefinite & _is_small(run)
    # Beside a tiny noise even a negligible residual bends the Hessian, so step once and look again.
    saddle = stationary & run.looked_indefinite
    run.looked_indefinite = run.looked_indefinite | stationary
    if direction.leaves_saddles:
        run.is_newton = run.is_newton | (doubtful & ~indefinite)
        saddle = _leave_saddle(run, saddle)
    else:
        # Once its own steps are lost in rounding, a method may finish by Newton's.
        direction.propose(doubtful & ~saddle & ~(run.step.decrease.abs() <= _HARMLESS))
    run.stop(saddle, Status.SADDLE)


def _leave_saddle(run: Run, saddle: Tensor) -> Tensor:
    """Propose a step along negative curvature; return the items that have none."""
    stuck, broken = run.nobody.clone(), run.nobody.clone()
    for items, part in run.engine.parts(saddle):
        quadratic, _ = part.linearise(run.point.x[items], run.step.costate[items])
        change = parallel.negative_curvature(quadratic)
        run.step.change[items], run.step.decrease[items] = change, 0.5
        stuck[items] = ~change.isfinite().flatten(1).all(1)
        broken[items] = ~quadratic.curvature.isfinite().flatten(1).all(1)
    run.stop(broken, Status.NON_FINITE)
    return stuck & ~broken


def _polish(run: Run, converged: Tensor, downhill_only: bool) -> None:
    """Take the certifying step too: it is paid for, and it squares the error."""
    gain, cost = Merit(run, converged).gain(run.ones, converged)
    taken = converged & (gain >= -run.noise if downhill_only else gain.isfinite())
    run.move(run.ones, cost, taken)
    run.take_costate(converged & ~taken)


def _stop_broken(run: Run) -> None:
    """No damping makes a step out of derivatives that are not finite."""
    suspect = run.active & ~run.step.decrease.isfinite()
    if suspect.any():
        decrease = run.step.decrease.clone()
        run.engine.propose(run.point, run.step, suspect, exact=False)
        run.stop(suspect & ~run.step.decrease.isfinite(), Status.NON_FINITE)
        run.step.decrease.copy_(decrease)
