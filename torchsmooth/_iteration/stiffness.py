"""Starts for problems with a variance so small that steps can only creep.

A tiny variance on a nonlinear function makes the cost a narrow curved valley. Each function here
solves a better-behaved problem whose minimum is almost the same. It returns the new trajectories
(B, T, d), or None if no item is of its kind.
"""

import torch
from torch import Tensor

from .._kernels.linalg import times
from .._paths.engine import Engine
from .._problem.noise.gaussian import Gaussian
from .loop import iterate
from .methods import METHODS
from .run import Run

_STIFF = 1e4  # mean squared whitened residual of a start
_TIGHTENING = 100.0  # of the observation noise, from one stage to the next
_STEPS = 20


def with_exact_dynamics(engine: Engine, x: Tensor) -> Tensor | None:
    """Set negligible process noises to zero: a constraint is priced by its multiplier instead."""
    problem = engine.problem
    jumps = times(engine.whitening, engine.residual(x))[:, 1:].square().sum(1)
    negligible = (jumps > _STIFF * problem.lengths) & jumps.isfinite()
    if not negligible.any():
        return None
    root = problem.process_root * ~negligible[:, None, None]
    exact = engine.on(problem.replace(process_root=root, singular=True))
    return _improve(exact, x.clone(), negligible.any(1))


def with_softer_measurements(engine: Engine, x: Tensor) -> Tensor | None:
    """Widen the observation noise until it covers the residuals at x, and narrow it by stages."""
    problem, penalty = engine.problem, engine.problem.terms.penalty
    if not isinstance(penalty, Gaussian) or problem.expected_cost is None:
        return None
    factor = engine.at_observations("loss", x)[0].sum(1) / problem.expected_cost
    factor = factor.nan_to_num(0.0, 0.0)
    if not (wanted := factor > _TIGHTENING).any():
        return None
    x = x.clone()
    while wanted.any():
        noise = penalty.widened(problem.noise, factor.clamp_min(1)[:, None, None, None])
        x = _improve(engine.on(problem.replace(noise=noise)), x, wanted)
        wanted, factor = wanted & (factor > 1), factor / _TIGHTENING
    return x


def _improve(engine: Engine, x: Tensor, mask: Tensor) -> Tensor:
    run = Run(engine, x, torch.finfo(x.dtype).eps ** 0.5)
    run.active = run.active & mask
    iterate(run, METHODS["auto"], _STEPS)
    return run.point.x
