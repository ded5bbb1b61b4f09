"""A second start for a noise that can write measurements off.

A filter that lags behind a turn takes the next good measurements for outliers, and the minimum near
it does the same. The answer for Gaussian noise believes them all, so it errs the other way.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._engines.engine import Engine
from .runner import nearly_solved
from .status import Status, has_estimate

_MOST_STEPS = 100
_SAME = 1e-4  # costs that are closer belong to one minimum


def against_gaussian(engine: Engine, start_of: Callable[[Engine], Tensor]) -> Tensor:
    """(B, T, d): the usual start, or the Gaussian answer where that leads to a lower minimum.

    It is not the minimum itself, so that the user's options and history cover the way there.
    """
    problem, x = engine.problem, start_of(engine)
    numbers = problem.penalty.without_tails(problem.noise_numbers)
    if numbers is None or problem.terms.has_network:  # a network in training is spared any race
        return x
    gaussian = engine.on(problem.replace(noise_numbers=numbers))
    other = nearly_solved(gaussian, start_of(gaussian), _MOST_STEPS).point.x
    own, rival = (nearly_solved(engine, start.clone(), _MOST_STEPS) for start in (x, other))
    # Off its constraints a trajectory can have any cost.
    counts = has_estimate(own.status) & (~own.constrained | (own.status == Status.CONVERGED))
    wins = (rival.status == Status.CONVERGED) & ~(counts & (own.cost <= rival.cost + _SAME))
    return torch.where(wins[:, None, None], other, x)
