"""Further starts for a noise that can write measurements off, or let the state jump.

A filter that lags behind a turn takes the next good measurements for outliers, and the minimum near
it does the same. The answer for Gaussian noise believes them all, so it errs the other way.

No jump ever grows out of a calm path, whose every step is a minimum of its own. A Gaussian answer
with enough process noise shows where jumps belong, and how much is enough has to be tried.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.process import HeavyTails
from .._engines.engine import Engine
from .iterate import Iterate
from .runner import nearly_solved
from .status import Status, has_estimate

_MOST_STEPS = 100
_SAME = 1e-4  # costs that are closer belong to one minimum
_WIDENING, _MOST_WIDENINGS = 10.0, 12  # of the process covariance
_OVERFITTED = 0.5  # of the expected cost: with more process noise a path only follows the errors


def against_gaussian(engine: Engine, start_of: Callable[[Engine], Tensor]) -> Tensor:
    """(B, T, d): the usual start, or a Gaussian answer where that leads to a lower minimum.

    It is not the minimum itself, so that the user's options and history cover the way there.
    """
    x, gaussian = start_of(engine), _without_tails(engine.problem)
    if gaussian is None or gaussian.terms.has_network:  # a network in training is spared any race
        return x
    own = nearly_solved(engine, x.clone(), _MOST_STEPS)
    # Off its constraints a trajectory can have any cost.
    counts = has_estimate(own.status) & (~own.constrained | _is_minimum(own))
    best, has_jumps = own.cost.masked_fill(~counts, torch.inf), _has_jumps(engine.problem)
    for other, wanted in _answers(engine.on(gaussian), start_of, _MOST_WIDENINGS * has_jumps):
        rival = nearly_solved(engine, other.clone(), _MOST_STEPS, wanted)
        wins = wanted & _is_minimum(rival) & ~(best <= rival.cost + _SAME)
        x, best = torch.where(wins[:, None, None], other, x), torch.where(wins, rival.cost, best)
    return x


def has_tails(problem: Problem) -> bool:
    """Whether `against_gaussian` has anything to try."""
    return _without_tails(problem) is not None and not problem.terms.has_network


def _answers(
    gaussian: Engine, start_of: Callable[[Engine], Tensor], widenings: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Those (B, T, d) for more and more process noise, each with the items (B,) that it is for."""
    x, wanted = start_of(gaussian), torch.ones_like(gaussian.problem.live[:, 0])
    expected = gaussian.problem.expected_cost
    for count in range(1 + widenings):
        wide = gaussian.on(gaussian.problem.with_noise_scaled(_WIDENING**count))
        found = nearly_solved(wide, x.clone(), _MOST_STEPS, wanted)
        yield (x := found.point.x), wanted
        wanted = wanted & has_estimate(found.status)
        if expected is not None:
            wanted &= found.cost > _OVERFITTED * expected
        if not wanted.any():
            return


def _without_tails(problem: Problem) -> Problem | None:
    """None unless some noise makes the cost have minima of its own."""
    changes = {"noise_numbers": problem.penalty.without_tails(problem.noise_numbers)}
    if isinstance(noise := problem.terms.process_noise, HeavyTails):
        assert problem.process_numbers is not None
        changes["process_numbers"] = noise.penalty.without_tails(problem.process_numbers)
    changes = {name: numbers for name, numbers in changes.items() if numbers is not None}
    return problem.replace(**changes) if changes else None


def _has_jumps(problem: Problem) -> bool:
    noise, numbers = problem.terms.process_noise, problem.process_numbers
    if not isinstance(noise, HeavyTails) or numbers is None:
        return False
    return noise.penalty.without_tails(numbers) is not None


def _is_minimum(found: Iterate) -> Tensor:
    """(B,). Steps without a barrier can only stall at a bound."""
    status = found.status
    if not found.engine.problem.space.bounds:
        return status == Status.CONVERGED
    return (status == Status.CONVERGED) | (has_estimate(status) & ~found.constrained)
