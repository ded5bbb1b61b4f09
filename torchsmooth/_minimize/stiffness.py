"""Starts for problems with a variance so small that steps can only creep.

A tiny variance on a nonlinear function makes the cost a narrow curved valley. Each function here
solves a better-behaved problem whose minimum is almost the same. It returns the new trajectories
(B, T, d), or None if no item is of its kind.
"""

from torch import Tensor

from .._cost.gaussian import Gaussian
from .._engines.engine import Engine
from .._solvers.linalg import times
from .runner import nearly_solved

_STIFF = 1e4  # mean squared whitened residual of a start
_TIGHTENING = 100.0  # of the observation noise, from one stage to the next
_MOST_STAGES = 12  # so that a wild measurement does not cost a hundred solves
_STEPS = 20


def with_exact_dynamics(engine: Engine, x: Tensor) -> Tensor | None:
    """Set negligible process noises to zero: a constraint is priced by its multiplier instead."""
    problem = engine.problem
    jumps = times(engine.inspect.whitening, engine.inspect.residual(x))[:, 1:].square().sum(1)
    negligible = (jumps > _STIFF * problem.lengths) & jumps.isfinite()
    if not negligible.any():
        return None
    root = problem.process_root * ~negligible[:, None, None]
    noiseless = engine.on(problem.replace(process_root=root, constrained=True))
    return nearly_solved(noiseless, x.clone(), _STEPS, negligible.any(1)).point.x


def with_softer_measurements(engine: Engine, x: Tensor) -> Tensor | None:
    """Widen the observation noise until it covers the residuals at x, and narrow it by stages."""
    problem, penalty = engine.problem, engine.problem.penalty
    if not isinstance(penalty, Gaussian) or problem.expected_cost is None:
        return None
    factor = engine.inspect.loss(x).sum(1) / problem.expected_cost
    factor = factor.nan_to_num(0.0, 0.0)
    if not (wanted := factor > _TIGHTENING).any():
        return None
    x, tightening = x.clone(), (factor ** (1 / _MOST_STAGES)).clamp_min(_TIGHTENING)
    while wanted.any():
        numbers = penalty.widened(problem.noise_numbers, factor.clamp_min(1)[:, None, None, None])
        softer = engine.on(problem.replace(noise_numbers=numbers))
        x = nearly_solved(softer, x, _STEPS, wanted).point.x
        wanted, factor = wanted & (factor > 1), factor / tightening
    return x
